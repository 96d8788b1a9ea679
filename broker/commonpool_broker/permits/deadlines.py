"""The times at which the requests in the queue stop waiting."""

import heapq
import itertools
import math

from commonpool_broker.permits.queue import Request


class Deadlines:
    """A request that has left the queue is passed over."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Request]] = []
        self._order = itertools.count()
        self._tidy_at = 0

    @property
    def next_at(self) -> float:
        """The earliest, or a time before it."""
        return self._heap[0][0] if self._heap else math.inf

    def add(self, draw: Request) -> None:
        """Takes a request that has just joined the queue."""
        if len(self._heap) > self._tidy_at:
            self._heap = sorted(entry for entry in self._heap if entry[2].in_queue)
            self._tidy_at = 2 * len(self._heap) + 64
        if draw.deadline < math.inf:
            heapq.heappush(self._heap, (draw.deadline, next(self._order), draw))

    def pop_due(self, now: float) -> Request | None:
        """A request whose time is over."""
        heap = self._heap
        while heap and (heap[0][0] <= now or not heap[0][2].in_queue):
            if (draw := heapq.heappop(heap)[2]).in_queue:
                return draw
        return None
