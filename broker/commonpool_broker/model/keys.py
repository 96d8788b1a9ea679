"""What is asked of the counts that `per_key` keeps, and what they answer."""

from collections.abc import Sequence
from typing import NamedTuple

from commonpool._model.spec import QuotaSpec


class KeyCount(NamedTuple):
    """Takes all of the amounts under every `per_key` quota, or takes nothing."""

    key: str
    #: One for each resource, in the spec's order.
    amounts: list[float]
    #: Makes it a correction, which is never refused: a charge above zero, and a refund below.
    force: bool = False
    #: When the spending that a refund undoes was counted, or a little later. The refund then leaves
    #: later spending alone. Without it, a refund comes off the newest.
    spent_at: float | None = None
    #: Only asks whether the amounts would be allowed.
    check_only: bool = False
    #: A refund cancels only what was counted for the same tenant.
    tenant: str = ""


class KeyVerdict(NamedTuple):
    """The answer to one count."""

    allowed: bool
    #: Zero if allowed, and infinity if the amounts can never fit.
    retry_after: float
    #: By resource, after the count. Never below zero, and infinity where there is no `per_key`.
    remaining: list[float]
    #: By the books' clock.
    at: float
    #: For a refusal: the resource and the quota that refuse for longest.
    limit: tuple[int, QuotaSpec] | None = None
    #: For a correction, by resource: by how much it changed what the key has had beyond its quotas.
    debt: Sequence[float] = ()
