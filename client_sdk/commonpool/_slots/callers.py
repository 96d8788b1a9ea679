"""Which thread or task has which slots, so that one that waits for its own can be told."""

from collections import Counter

from commonpool._slots.holds import Hold


class Callers:
    """A caller may pass a slot on, so having asked for one does not prove that it still has it.

    A caller that has entered the slot's `with` block does have it, until it leaves the block.
    """

    def __init__(self) -> None:
        self._owners: dict[Hold, tuple[object, bool]] = {}
        self._sums: dict[tuple[object, bool], Counter[str]] = {}

    def add(self, hold: Hold, caller: object, *, entered: bool = False) -> None:
        """Notes who has a hold that has started, in place of whoever had it."""
        self.remove(hold)
        if not hold.over:
            owner = self._owners[hold] = (caller, entered)
            self._sums.setdefault(owner, Counter()).update(hold.amounts)

    def remove(self, hold: Hold) -> None:
        """Forgets a hold."""
        if owner := self._owners.pop(hold, None):
            self._sums[owner] -= Counter(hold.amounts)
            if not self._sums[owner]:
                del self._sums[owner]

    def held_by(self, caller: object, *, entered: bool) -> Counter[str]:
        """A caller's slots by resource. With `entered`, only those of its open `with` blocks."""
        inside = self._sums.get((caller, True), Counter())
        return inside if entered else inside + self._sums.get((caller, False), Counter())
