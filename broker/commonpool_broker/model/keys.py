"""What is asked of the counts for keys, and what they answer."""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from commonpool._model.key_limits import Count, KeyLimits
from commonpool._model.windows import counts_until


class Action(IntEnum):
    """What to do with a key's amounts."""

    #: Takes all of them under every quota, or takes nothing.
    TAKE = 0
    #: Never refused: a charge above zero, and a refund below.
    CORRECT = 1
    #: Only asks whether they would be allowed.
    CHECK = 2
    #: Forgets all that the key has spent.
    RESET = 3


class KeyCount(NamedTuple):
    """One step on one key's counts."""

    key: str
    #: One for each resource, in the spec's order.
    amounts: Sequence[float]
    limits: KeyLimits
    #: A refund cancels only what was counted for the same tenant.
    tenant: str = ""
    action: Action = Action.TAKE
    #: When the spending that a refund undoes was counted, or a little later. The refund then leaves
    #: later spending alone. Without it, a refund comes off the newest.
    spent_at: float | None = None
    #: Whether the key may have counts even in a pool that is at its `max_keys`.
    is_exempt: bool = False
    #: How many counts go together, from this one on. If any is refused, none of them is taken.
    together: int = 1


class KeyVerdict(NamedTuple):
    """The answer to one count."""

    allowed: bool
    #: Infinity if the amounts can never fit. Zero if they were allowed, or were only left untaken
    #: because a count that goes together with this one was refused.
    retry_after: float
    #: By resource, after the count. Never below zero, and infinity where the key has no limit.
    remaining: list[float]
    #: By the books' clock.
    at: float
    counts: Sequence[Count]
    #: For each of those: what is used, and when more will be left or 0 if nothing is used.
    used: Sequence[float]
    ends: Sequence[float]
    #: For a refusal, the count that refuses for longest. None if the pool is at its `max_keys`.
    #: Otherwise the shadow that would have refused, if any.
    limit: Count | None = None
    #: For a correction, by resource: by how much it changed what the key has had beyond its quotas.
    debt: Sequence[float] = ()
    #: About how many keys the pool has in the books.
    keys: int = 0

    def usage(self) -> Iterator[tuple[Count, float, float]]:
        """Each count, what is used of it, and the seconds until more is left."""
        for count, used, end in zip(self.counts, self.used, self.ends, strict=True):
            if not used and count.quota.resets:
                end = counts_until(count.quota, self.at)
            seconds = max(math.ceil((end - self.at) * 1000 - 1e-3) / 1000, 0.0)
            # The books count spending for a millisecond more, which must not read as a second.
            yield count, used, seconds if count.quota.resets else min(seconds, count.quota.period)
