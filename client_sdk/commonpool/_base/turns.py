"""One tenant's waiting calls. The highest priority goes first, and within it keys take turns.

This is start-time fair queueing (Goyal, Vin and Cheng, 1996). A key's turn moves on by what each of
its calls costs, and the earliest turn goes first. A key that has been away comes back at the
present turn, so it goes before one that has just been served. Calls with no key share one turn.
"""

import itertools
from bisect import bisect_left, insort
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

Item = TypeVar("Item", bound=Hashable)
Key = TypeVar("Key", bound=Hashable)

# Turns that have passed are forgotten once this many keys have one. At most half as many are kept.
_MOST_TURNS = 2048
# A smaller cost would be lost in rounding.
_LEAST_COST = 1e-6


class _Entry(NamedTuple, Generic[Item]):
    since: float
    number: int
    item: Item


class _Lane(Generic[Item, Key]):
    """The calls of one key at one priority, first come first."""

    __slots__ = ("entries", "key", "priority", "turn")

    def __init__(self, priority: int, key: Key, turn: float) -> None:
        self.priority, self.key, self.turn = priority, key, turn
        self.entries: list[_Entry[Item]] = []

    def place(self) -> tuple[int, float, float, int]:
        return -self.priority, self.turn, *self.entries[0][:2]


class Turns(Generic[Item, Key]):
    """It iterates key by key, from the key that goes next."""

    def __init__(self) -> None:
        #: The turn of a key that comes now.
        self.present = 0.0
        # The turn of the latest call that was served. No key has credit from before it.
        self._served = 0.0
        self._turns: dict[Key, float] = {}
        self._lanes: dict[tuple[int, Key], _Lane[Item, Key]] = {}
        self._order: list[_Lane[Item, Key]] = []
        self._items: dict[Item, tuple[_Lane[Item, Key], _Entry[Item]]] = {}
        self._numbers = itertools.count()

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, item: Item) -> bool:
        return item in self._items

    def __iter__(self) -> Iterator[Item]:
        return (entry.item for lane in self._order for entry in lane.entries)

    @property
    def first(self) -> Item | None:
        """The call that goes next."""
        return self._order[0].entries[0].item if self._order else None

    @property
    def priorities(self) -> tuple[int, ...]:
        """The highest and the lowest that wait."""
        return (self._order[0].priority, self._order[-1].priority) if self._order else ()

    def turn(self, key: Key) -> float:
        """A key's next turn."""
        return max(self._turns.get(key, 0.0), self.present)

    def add(self, item: Item, priority: int, key: Key, since: float) -> None:
        """Puts a call in its place. It has waited since that time."""
        if lane := self._lanes.get((priority, key)):
            self._lift(lane)
        else:
            lane = self._lanes[priority, key] = _Lane(priority, key, self.turn(key))
        entry = _Entry(since, next(self._numbers), item)
        self._items[item] = lane, entry
        insort(lane.entries, entry)
        insort(self._order, lane, key=_Lane.place)

    def remove(self, item: Item, cost: float | None = None) -> None:
        """Takes a call out. Give its cost if it was served."""
        lane, entry = self._items.pop(item)
        self._lift(lane)
        del lane.entries[bisect_left(lane.entries, entry)]
        if cost is not None:
            start = self._served = max(self._turns.get(lane.key, 0.0), lane.turn, self._served)
            cost = max(cost, _LEAST_COST)
            # The present moves on too, or a stream of new keys would pass this one for ever.
            self.present = max(self.present, start + cost / (len(self._lanes) + 1))
            self._set_turn(lane.key, start + cost)
            lane.turn = start + cost
        if lane.entries:
            insort(self._order, lane, key=_Lane.place)
        else:
            del self._lanes[lane.priority, lane.key]

    def merge(self, present: float, turns: Iterable[tuple[Key, float]]) -> None:
        """Takes the turns of keys that another queue of the same tenant has served."""
        self.present = max(self.present, present)
        for key, turn in turns:
            if turn > self._turns.get(key, 0.0):
                self._set_turn(key, turn)
                for priority in {0, *self.priorities}:
                    if lane := self._lanes.get((priority, key)):
                        self._lift(lane)
                        lane.turn = turn
                        insort(self._order, lane, key=_Lane.place)

    def _lift(self, lane: _Lane[Item, Key]) -> None:
        del self._order[bisect_left(self._order, lane.place(), key=_Lane.place)]

    def _set_turn(self, key: Key, turn: float) -> None:
        self._turns[key] = turn
        if len(self._turns) > _MOST_TURNS:
            ahead = [each for each in self._turns.items() if each[1] > self.present]
            self._turns = dict(sorted(ahead, key=lambda each: -each[1])[: _MOST_TURNS // 2])
