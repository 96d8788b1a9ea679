"""Checks what callers were admitted against a rate's bound, over every stretch of time at once.

In any T seconds a pool admits at most capacity × (T + burst), and one larger request besides. Only
the clock readings before and after a call are known, so a stretch counts the calls that lie wholly
inside it. A slow caller can therefore hide an excess, but can never make one up.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

_ROUNDING = 1e-6


class AdmittedSpan(NamedTuple):
    """A stretch of time, and what was admitted in it."""

    began: float
    ended: float
    admitted: float
    #: What was admitted beyond capacity × T, over what the bound allows beyond it.
    burst_used: float

    @property
    def is_over(self) -> bool:
        """Whether the bound was broken."""
        return self.burst_used > 1 + _ROUNDING


def fullest_stretch(
    calls: Iterable[tuple[float, float, float]], capacity: float, burst: float
) -> AdmittedSpan:
    """The stretch that is nearest to the bound, or furthest past it.

    Each call was admitted, and is the time before it, the time after it and its amount.
    """
    by_end = sorted(calls, key=lambda call: call[1])
    if not by_end:
        return AdmittedSpan(0.0, 0.0, 0.0, 0.0)
    beginnings = sorted((call[0] for call in by_end), reverse=True)
    origin = beginnings[-1]
    # A start's score is capacity × its time, plus the calls so far that began at or after it. A
    # call that counts for one start counts for all earlier ones, so a start is worth keeping only
    # while it leads the one before. The last has the top score.
    starts, leads, top = [origin], [math.inf], 0.0
    most, began, ended = -math.inf, origin, origin
    for before, after, amount in by_end:
        while beginnings and beginnings[-1] <= after:
            start = beginnings.pop()
            if (score := capacity * (start - origin)) > top:
                starts.append(start)
                leads.append(score - top)
                top = score
        later, left = bisect_right(starts, before), amount
        while later < len(starts) and leads[later] <= left:
            left -= leads[later]
            del starts[later], leads[later]
        if later < len(starts):
            leads[later] -= left
        else:
            top += left
        if (beyond := top - capacity * (after - origin)) > most:
            most, began, ended = beyond, starts[-1], after
    allowed, largest = capacity * burst, max(call[2] for call in by_end)
    if largest > allowed:
        allowed += largest
    return AdmittedSpan(began, ended, most + capacity * (ended - began), max(most, 0.0) / allowed)
