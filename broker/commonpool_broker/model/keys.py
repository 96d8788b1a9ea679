"""What is asked of the counts that `per_key` keeps, and what they answer."""

from typing import NamedTuple


class KeyCount(NamedTuple):
    """Takes all of the amounts under every `per_key` quota, or takes nothing."""

    key: str
    #: One for each resource, in the spec's order.
    amounts: list[float]
    #: Makes it a correction, which is never refused: a charge above zero, and a refund below.
    force: bool = False
    #: The `at` of the verdict that a refund undoes, so that it cannot credit a later window.
    #: Without it, a refund comes off the newest spending.
    spent_at: float | None = None
    #: Only asks whether the amounts would be allowed.
    check_only: bool = False


class KeyVerdict(NamedTuple):
    """The answer to one count."""

    allowed: bool
    #: Zero if allowed, and infinity if the amounts can never fit.
    retry_after: float
    #: By resource, after the count. Never below zero, and infinity where there is no `per_key`.
    remaining: list[float]
    #: By the books' clock.
    at: float
