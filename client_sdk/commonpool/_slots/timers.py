"""When each running hold next needs attention, under `max_hold` or `shrink_time`."""

import heapq
import math
from collections.abc import Iterator

from commonpool._slots.holds import Hold


class Timers:
    """A hold has at most one."""

    def __init__(self) -> None:
        self._times: dict[Hold, float] = {}
        # It may also have timers that were replaced or cancelled.
        self._heap: list[tuple[float, int, Hold]] = []

    @property
    def next_at(self) -> float:
        """When `pop_due` is next worth calling."""
        heap = self._heap
        while heap and self._times.get(heap[0][2]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def set(self, hold: Hold, at: float) -> None:
        """Replaces the hold's timer."""
        if self._times.get(hold) != at:
            self._times[hold] = at
            heapq.heappush(self._heap, (at, hold.number, hold))

    def cancel(self, hold: Hold) -> None:
        """Does nothing if it has none."""
        if self._times.pop(hold, None) is not None and len(self._heap) > 2 * len(self._times):
            self._heap = sorted((at, each.number, each) for each, at in self._times.items())

    def pop_due(self, now: float) -> Iterator[Hold]:
        """Takes out the timers that have run out, and gives their holds."""
        while self.next_at <= now:
            hold = heapq.heappop(self._heap)[2]
            del self._times[hold]
            yield hold
