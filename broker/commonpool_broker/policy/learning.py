"""Follows what a provider really allows, by the paper's rule for divisible resources.

A refusal is the capacity event. The pool backs off by a factor, and then grows by a step at a time.
Unlike the paper's event, a refusal also costs a pause, so steps are small near the last one.

Replicas work from the same `Learned`, so they agree on the capacity. Times are by the books' clock.
docs/guides/learning.md has the reasons for the constants.
"""

import math

from commonpool_broker.model.documents import Learned

#: The longest that one refusal pauses the pool.
LONGEST_PAUSE = 300.0
# The factor is between these two, and the pool keeps at least this fraction of its capacity.
_BACK_OFF, _DEEPEST_BACK_OFF, _LEAST = 0.9, 0.65, 0.01
# The seconds between steps.
_TICK = 1.0
# Steps as fractions of the capacity that was refused. Quick ones undo a deep back-off as far as
# `_BACK_OFF`, and then come this many careful ones.
_QUICK_STEP, _CAREFUL_STEP, _CAREFUL_STEPS = 0.03, 0.004, 30
# The step after those, as a fraction of the whole capacity.
_BOLD_STEP = 0.0125
# A refusal is part of the last event if it comes within this many seconds of that event's first,
# or within this many of the end of its pause.
_SAME_EVENT, _AFTER_PAUSE = 0.5, 0.1
# A pause is extended only by more than this many seconds, since each extension is a write.
_LONGER = 0.2


def fraction(learned: Learned | None, time: float) -> float:
    """The part of the capacity that is in force."""
    if learned is None:
        return 1.0
    steps, refused = _steps(learned, time), learned.refused
    undone = max(refused * _BACK_OFF - learned.fraction, 0.0)
    quick = min(steps, undone / (refused * _QUICK_STEP))
    careful = min(steps - quick, _CAREFUL_STEPS)
    grown = refused * (quick * _QUICK_STEP + careful * _CAREFUL_STEP)
    return min(learned.fraction + grown + (steps - quick - careful) * _BOLD_STEP, 1.0)


def next_step(learned: Learned | None, time: float) -> float:
    """When `fraction` next grows."""
    if learned is None or fraction(learned, time) >= 1:
        return math.inf
    return learned.paused_until + _TICK * (_steps(learned, time) + 1)


def after_refusal(learned: Learned | None, retry_after: float, time: float) -> Learned:
    """What the pool knows after a refusal. That is `learned` itself if it is nothing new."""
    until, rank = time + min(retry_after, LONGEST_PAUSE), int(time * 1000)
    if learned is None:
        return Learned(rank, time, until, _BACK_OFF, 1.0)
    if time < max(learned.at + _SAME_EVENT, learned.paused_until + _AFTER_PAUSE):
        return _extend(learned, until) if until > time + _LONGER else learned
    # Since its last event the pool has run for only this part of the time, and that was too much.
    running = (time - learned.paused_until) / (time - learned.at)
    refused = fraction(learned, time)
    lower = refused * min(max(running, _DEEPEST_BACK_OFF), _BACK_OFF)
    return Learned(max(rank, learned.rank + 1), time, until, max(lower, _LEAST), refused)


def merge(known: Learned | None, stored: Learned) -> Learned:
    """The later of two replicas' lessons, with the longer of their pauses."""
    if known is None:
        return stored
    later, earlier = (known, stored) if known.rank > stored.rank else (stored, known)
    return _extend(later, min(earlier.paused_until, later.at + LONGEST_PAUSE))


def _extend(learned: Learned, until: float) -> Learned:
    if until <= learned.paused_until + _LONGER:
        return learned
    return learned._replace(rank=learned.rank + 1, paused_until=until)


def _steps(learned: Learned, time: float) -> int:
    return math.floor(max(time - learned.paused_until, 0.0) / _TICK)
