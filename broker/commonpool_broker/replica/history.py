"""A pool's use and capacity over the last few minutes, for the web page."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals

#: The seconds that are remembered.
SPAN = 300.0
_STEP = 2.0


class Point(NamedTuple):
    """How the pool stood from this time until the next point. The lists are by resource."""

    at: float
    use: list[float]
    capacity: list[float]


class UseHistory:
    """Keeps the last state in each step of two seconds. A pool at rest adds nothing."""

    def __init__(self) -> None:
        self._points: deque[Point] = deque(maxlen=int(SPAN / _STEP) + 2)
        self._latest: tuple[float, Rules, Totals] | None = None
        self._step_ends = -math.inf

    def observe(self, rules: Rules, totals: Totals, now: float) -> None:
        """Notes the books as they stand after a write."""
        if now >= self._step_ends:
            self._points.extend(self._last_point())
            self._step_ends = now + _STEP
        self._latest = (now, rules, totals)

    def inherit(self, earlier: "UseHistory", before: Sequence[str], names: Sequence[str]) -> None:
        """Takes the points of a pool whose resources were `before`. A new one has zero in them."""

        def by_name(amounts: list[float]) -> list[float]:
            known = dict(zip(before, amounts, strict=True))
            return [known.get(name, 0.0) for name in names]

        for point in (*earlier._points, *earlier._last_point()):
            self._points.append(Point(point.at, by_name(point.use), by_name(point.capacity)))

    def points(self, now: float) -> list[Point]:
        """Oldest first. The first may be from before the span, if it still held at its start."""
        points = [*self._points, *self._last_point()]
        older = sum(point.at <= now - SPAN for point in points)
        return points[max(older - 1, 0) :]

    def _last_point(self) -> list[Point]:
        if self._latest is None:
            return []
        at, rules, totals = self._latest
        return [Point(at, totals.in_use.clip(min=0).tolist(), rules.capacity.tolist())]
