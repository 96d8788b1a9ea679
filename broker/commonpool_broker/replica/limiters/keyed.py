"""Counts one limiter's draws for their keys, and takes a count back if its draw is not spent."""

from dataclasses import dataclass
from functools import partial

from commonpool._inputs import limits
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict
from commonpool_broker.permits.keys import KeyQueue, OnVerdict, undoing


@dataclass(eq=False, slots=True)
class _Count:
    asked: KeyCount
    #: When the books counted it, once they have.
    at: float | None = None
    wanted: bool = True


class KeyedDraws:
    """Draws are named by their ids."""

    def __init__(self, queue: KeyQueue) -> None:
        self._queue = queue
        self._open: dict[int, _Count] = {}
        self._unwanted = self._checks = 0

    def __len__(self) -> int:
        return len(self._open)

    @property
    def is_backed_up(self) -> bool:
        """Whether many counts whose draws have ended are still on their way to the books."""
        return max(self._unwanted, self._checks / 2) >= limits.DRAWS_PER_MEMBER

    def count(self, number: int, asked: KeyCount, on_verdict: OnVerdict) -> None:
        """Asks the books. If the draw ends before they answer, `on_verdict` gets None."""
        count = self._open[number] = _Count(asked)
        self._queue.ask(count.asked, partial(self._hear, number, count, on_verdict))

    def check(self, asked: KeyCount, on_verdict: OnVerdict) -> None:
        """Asks the books whether the key has the amounts, and takes nothing."""

        def hear(verdict: KeyVerdict | None, now: float) -> None:
            self._checks -= 1
            on_verdict(verdict, now)

        self._checks += 1
        self._queue.ask(asked._replace(action=Action.CHECK), hear)

    def end(self, number: int, *, spent: bool) -> None:
        """A draw is over. One that ends before its verdict cannot have been spent."""
        if (count := self._open.pop(number, None)) is None:
            return
        if count.at is None:
            count.wanted = False
            self._unwanted += 1
        elif not spent:
            self._refund(count)

    def close(self) -> None:
        """The member has gone. What it was granted may have been spent."""
        for number in list(self._open):
            self.end(number, spent=True)

    def _hear(
        self,
        number: int,
        count: _Count,
        on_verdict: OnVerdict,
        verdict: KeyVerdict | None,
        now: float,
    ) -> None:
        if verdict and verdict.allowed:
            count.at = verdict.at
        else:
            self._open.pop(number, None)
        if not count.wanted:
            self._unwanted -= 1
            self._refund(count)
        on_verdict(verdict if count.wanted else None, now)

    def _refund(self, count: _Count) -> None:
        if count.at is not None:
            self._queue.correct(undoing(count.asked, count.at))
