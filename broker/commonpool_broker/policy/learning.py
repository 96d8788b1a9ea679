"""Follows what a provider really allows, by the paper's rule for divisible resources.

A refusal is the capacity event. The pool backs off by a factor, and then grows by a step at a time.
Replicas work from the same `Learned`, so they agree on the capacity. Times are by the books' clock.
"""

import math

from commonpool_broker.model.documents import Learned

#: The longest that one refusal pauses the pool.
LONGEST_PAUSE = 300.0
# The fraction of the capacity that is added after each tick of this many seconds.
_STEP, _TICK = 0.0125, 2.0
# The factor after a refusal. One that comes within `_SOON` seconds of the last pause shows that the
# pool is still far above what is allowed, and gets the second.
_BACK_OFF, _FAR_BACK_OFF, _SOON = 0.9, 0.7, 2.0
# Refusals up to this long after a pause answer calls that were made before it.
_SAME_MOMENT = 0.1
_LEAST = 0.01


def fraction(learned: Learned | None, time: float) -> float:
    """The part of the capacity that is in force."""
    if learned is None:
        return 1.0
    return min(learned.fraction + _STEP * _ticks(learned, time), 1.0)


def next_step(learned: Learned | None, time: float) -> float:
    """When `fraction` next grows."""
    if learned is None or fraction(learned, time) >= 1:
        return math.inf
    return learned.paused_until + _TICK * (_ticks(learned, time) + 1)


def after_refusal(learned: Learned | None, retry_after: float, time: float) -> Learned | None:
    """What the pool knows after a refusal, or None if that is nothing new."""
    until = time + min(retry_after, LONGEST_PAUSE)
    rank = max(int(time * 1000), learned.rank + 1 if learned else 0)
    if learned and time < learned.paused_until + _SAME_MOMENT:
        is_longer = until > learned.paused_until + 2 * _SAME_MOMENT
        return learned._replace(rank=rank, paused_until=until) if is_longer else None
    is_far = learned and time < learned.paused_until + _SOON
    lower = fraction(learned, time) * (_FAR_BACK_OFF if is_far else _BACK_OFF)
    return Learned(rank, time, until, max(lower, _LEAST))


def _ticks(learned: Learned, time: float) -> int:
    return math.floor(max(time - learned.paused_until, 0.0) / _TICK)
