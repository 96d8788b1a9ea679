"""Who has which slots, so that a caller that waits for its own can be told."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from types import FrameType

from commonpool._slots.holds import Hold


class Owners:
    """Running holds, added up by owner."""

    def __init__(self) -> None:
        self._owners: dict[Hold, object] = {}
        self._sums: dict[object, Counter[str]] = {}

    def __bool__(self) -> bool:
        return bool(self._owners)

    def add(self, hold: Hold, owner: object) -> None:
        """Notes who has a hold, in place of whoever had it."""
        self.remove(hold)
        if not hold.over:
            self._owners[hold] = owner
            self._sums.setdefault(owner, Counter()).update(hold.amounts)

    def remove(self, hold: Hold) -> None:
        """Forgets a hold."""
        if hold in self._owners:
            owner = self._owners.pop(hold)
            self._sums[owner] -= Counter(hold.amounts)
            if not self._sums[owner]:
                del self._sums[owner]

    def held_by(self, owners: Iterable[object]) -> Counter[str]:
        """The slots that these owners have together, by resource."""
        return sum((self._sums[owner] for owner in owners if owner in self._sums), Counter())


def stack() -> Iterator[FrameType]:
    """The frames of the application's running calls, innermost first."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if not str(frame.f_globals.get("__name__")).startswith("commonpool."):
            yield frame
        frame = frame.f_back
