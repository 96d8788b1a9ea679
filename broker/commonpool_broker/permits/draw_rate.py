"""How fast permits have lately been drawn."""

import math
from collections import deque

from commonpool_broker.model.amounts import Amounts, plus

# Draws are averaged over the time that the pool takes to earn this many of the largest, within
# these seconds. The last window is remembered in this many slices.
_REQUESTS, _SHORTEST, _LONGEST, _SLICES = 10.0, 5.0, 300.0, 20


class DrawRate:
    """A large draw counts bit by bit, as fast as the pool earns it, so that use does not jump."""

    def __init__(self, capacity: Amounts) -> None:
        self.capacity = capacity
        # All that has been drawn, and the part of it that had been counted at `_stamp`.
        self._drawn = self._counted = [0.0] * len(capacity)
        self._stamp = self._ends = -math.inf
        self._window, self._window_until = _SHORTEST, -math.inf
        # What had been counted at earlier times.
        self._past: deque[tuple[float, Amounts]] = deque()

    @property
    def is_running(self) -> bool:
        """Whether the last reading, or one that is still to come, is above zero."""
        return bool(self._past)

    def add(self, amounts: Amounts, now: float) -> None:
        """Counts permits, or a refund."""
        self._advance(now)
        if not self._past or now >= self._past[-1][0] + self._window / _SLICES:
            self._past.append((now, self._counted))
        pairs = zip(amounts, self.capacity, strict=True)
        seconds = min(max((n / rate for n, rate in pairs if rate), default=0.0), _LONGEST)
        window = min(max(_REQUESTS * seconds, _SHORTEST), _LONGEST)
        if window >= self._window or now >= self._window_until:
            self._window, self._window_until = window, now + window
        # A charge may be far more than anyone will pay.
        most = (
            had + rate * _LONGEST for had, rate in zip(self._counted, self.capacity, strict=True)
        )
        self._drawn = list(map(min, plus(self._drawn, amounts), most))

    def rates(self, now: float) -> Amounts:
        """Permits a second."""
        self._advance(now)
        past = self._past
        if past and now >= self._ends + self._window:
            past.clear()
        if not past:
            return [0.0] * len(self._drawn)
        if now >= past[-1][0] + self._window / _SLICES:
            past.append((now, self._counted))
        since, before = past[0]
        seconds = max(now - since, _SHORTEST)
        return [max(n - had, 0.0) / seconds for n, had in zip(self._counted, before, strict=True)]

    def _advance(self, now: float) -> None:
        if self._counted != self._drawn:
            each = zip(self._drawn, self._counted, self.capacity, strict=True)
            elapsed, self._ends = max(now - self._stamp, 0.0), now
            self._counted = [min(n, had + rate * elapsed) for n, had, rate in each]
        self._stamp = now
        while len(self._past) > 1 and self._past[1][0] <= now - self._window:
            self._past.popleft()
