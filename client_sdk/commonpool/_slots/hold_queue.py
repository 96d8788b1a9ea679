"""A member's part of the pool's queue: its waiting holds of several slots."""

import heapq
from bisect import bisect_left, insort
from collections.abc import Sequence

from commonpool._slots.holds import Hold
from commonpool.v1 import broker_pb2 as wire

_LISTED = 32


def _order(hold: Hold) -> tuple[float, int]:
    return hold.turn, hold.number


class HoldQueue:
    """Keeps the holds of each size in order, so that finding the next few never reads them all."""

    def __init__(self) -> None:
        self.by_number: dict[int, Hold] = {}
        self._by_size: dict[tuple[tuple[str, int], ...], list[Hold]] = {}
        self._listed: list[wire.Waiter] | None = None

    def add(self, hold: Hold) -> None:
        """Puts a hold in its place. Its turn must not change until it is removed."""
        self.by_number[hold.number] = hold
        insort(self._by_size.setdefault(tuple(hold.amounts.items()), []), hold, key=_order)
        self._listed = None

    def remove(self, hold: Hold) -> None:
        """Takes a hold out."""
        del self.by_number[hold.number]
        size = tuple(hold.amounts.items())
        holds = self._by_size[size]
        del holds[bisect_left(holds, _order(hold), key=_order)]
        if not holds:
            del self._by_size[size]
        self._listed = None

    def rename(self) -> None:
        """The pool's resources have changed, so the list must be laid out again."""
        self._listed = None

    def listed(self, names: Sequence[str]) -> list[wire.Waiter]:
        """The holds to report.

        The first of every size comes before the second of any, so that the broker has a choice of
        sizes to fill a gap with. The hold with the earliest turn is always among them.
        """
        if self._listed is None:
            places = (
                (place, _order(hold))
                for holds in self._by_size.values()
                for place, hold in enumerate(holds[:_LISTED])
            )
            chosen = sorted(order for _, order in heapq.nsmallest(_LISTED, places))
            self._listed = [
                wire.Waiter(
                    id=number,
                    amounts=[self.by_number[number].amounts.get(name, 0) for name in names],
                    turn=turn,
                )
                for turn, number in chosen
            ]
        return self._listed
