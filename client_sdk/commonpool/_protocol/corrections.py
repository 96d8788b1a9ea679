"""A limiter's charges and refunds, until a note takes them to its replica."""

from collections.abc import Callable, MutableSequence
from itertools import islice
from typing import NamedTuple

from commonpool.v1 import broker_pb2 as wire

# The most corrections that go in one note, and that may wait for a stream.
_PER_NOTE, _MOST = 16, 10_000


class Subject(NamedTuple):
    """What a correction of counts is for."""

    key: str = ""
    #: When its request was admitted, if that is known.
    admitted_at: float | None = None
    plan: str = ""


class Corrections:
    """Amounts below zero are refunds. Use it under the limiter's lock."""

    def __init__(self) -> None:
        #: Whether the replica reads `Draws.corrections`, and which resources have `per_key`.
        self.are_read = False
        self.keyed: list[bool] = []
        self._of_rate: list[float] = []
        self._of_counts: dict[Subject, list[float]] = {}

    def __bool__(self) -> bool:
        return bool(self._of_rate or self._of_counts)

    def to_rate(self, amounts: list[float]) -> None:
        """Adds one for the reserve."""
        add_to(self._of_rate, amounts)

    def to_counts(self, subject: Subject, amounts: list[float]) -> None:
        """Adds one as `Correction` in the protocol describes."""
        if subject in self._of_counts or len(self._of_counts) < _MOST:
            add_to(self._of_counts.setdefault(subject, []), amounts)

    def reorder(self, in_new_order: Callable[[list[float]], list[float]]) -> None:
        """The pool's resources have changed."""
        self._of_rate = self._of_rate and in_new_order(self._of_rate)
        self._of_counts = {each: in_new_order(n) for each, n in self._of_counts.items()}

    def write(self, draws: wire.Draws, now: float) -> None:
        """Moves as many as fit into a message."""
        add_to(draws.adjust, self._of_rate)
        self._of_rate = []
        for subject in list(islice(self._of_counts, _PER_NOTE)):
            (key, admitted_at, plan), amounts = subject, self._of_counts.pop(subject)
            if self.are_read:
                age = None if admitted_at is None else max(now - admitted_at, 0.0)
                draws.corrections.add(amounts=amounts, key=key, age=age, plan=plan)
                continue
            add_to(draws.allowance.corrected, amounts)
            if key:
                draws.keys.add(key=key, amounts=amounts)
                pairs = zip(amounts, self.keyed, strict=True)
                add_to(draws.adjust, [max(amount, 0.0) * keyed for amount, keyed in pairs])


def add_to(sums: MutableSequence[float], amounts: list[float]) -> None:
    """An empty list stands for zeros."""
    if amounts:
        sums[:] = [a + b for a, b in zip(sums, amounts, strict=True)] if sums else amounts
