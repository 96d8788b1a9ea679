"""The counts for keys that wait for a trip to the books. A replica keeps nothing else of a key."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import zip_longest

from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict

#: Gets the books' verdict, or None if they gave none, and the time.
OnVerdict = Callable[[KeyVerdict | None, float], object]

# The most counts in one trip, and the most corrections that may wait.
_BATCH, _MOST_WAITING = 200, 20_000
# More than this many go in two trips, so that callers get on while the second is being counted.
_UNSPLIT = 16
# Counts come in a crowd once this many trips in a row have had one that was not alone.
_CROWD = 3

_Entry = tuple[KeyCount, OnVerdict | None]


class KeyQueue:
    """The driver takes a `batch`, and answers it with `counted`. One is on its way at a time."""

    def __init__(self) -> None:
        self._waiting: deque[_Entry] = deque()
        self._sent: list[_Entry] = []
        self._crowding = 0

    @property
    def is_due(self) -> bool:
        """Whether there is a batch to take."""
        return bool(self._waiting and not self._sent)

    @property
    def is_crowded(self) -> bool:
        """Whether counts come so fast that gathering them for a moment would save most trips."""
        return self._crowding >= _CROWD

    def ask(self, count: KeyCount, on_verdict: OnVerdict) -> None:
        """Queues a count that the books may refuse. Ask at once for all that go together."""
        self._waiting.append((count, on_verdict))

    def correct(self, count: KeyCount, on_verdict: OnVerdict | None = None) -> bool:
        """Queues a charge or a refund, if there is room. A repeat could count twice, so none is."""
        if has_room := len(self._waiting) < _MOST_WAITING:
            self._waiting.append((count, on_verdict))
        return has_room

    def batch(self) -> list[KeyCount]:
        """The counts to send now."""
        waiting = len(self._waiting) * self.is_due
        size = min(waiting, max(waiting // 2, _UNSPLIT), _BATCH)
        taken: list[_Entry] = []
        while len(taken) < size:
            taken += [self._waiting.popleft() for _ in range(self._waiting[0][0].together)]
        self._sent += taken
        return [count for count, _ in taken]

    def give_up(self, now: float) -> None:
        """The books are slow or gone, so whoever waits for a verdict gets none."""
        asked = [e for e in (*self._sent, *self._waiting) if not _corrects(e)]
        self._sent = [entry if _corrects(entry) else (entry[0], None) for entry in self._sent]
        self._waiting = deque(entry for entry in self._waiting if _corrects(entry))
        for _, on_verdict in asked:
            if on_verdict:
                on_verdict(None, now)

    def counted(
        self, verdicts: Sequence[KeyVerdict], now: float
    ) -> list[tuple[KeyCount, KeyVerdict]]:
        """Takes the verdicts on the batch. With none, those that wait behind it fail too.

        Gives the counts that were admitted.
        """
        self._crowding = self._crowding + 1 if len(self._sent) + len(self._waiting) > 1 else 0
        if not verdicts:
            self.give_up(now)
        sent, self._sent, admitted = self._sent, [], []
        for (count, on_verdict), verdict in zip_longest(sent, verdicts):
            if on_verdict:
                on_verdict(verdict, now)
            if verdict and verdict.allowed and count.action is Action.TAKE:
                if on_verdict:
                    admitted.append((count, verdict))
                else:
                    # It came too late. Its caller's next try must not find it counted.
                    self._waiting.appendleft((undoing(count, verdict.at), None))
        return admitted


def undoing(count: KeyCount, at: float) -> KeyCount:
    """The refund of a count that the books made at that time."""
    refund = [-amount for amount in count.amounts]
    return count._replace(amounts=refund, action=Action.CORRECT, spent_at=at, together=1)


def _corrects(entry: _Entry) -> bool:
    return entry[0].action is Action.CORRECT
