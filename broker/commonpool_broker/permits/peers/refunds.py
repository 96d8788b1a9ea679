"""Puts a refund where the reserve has space for it."""

import math
from collections.abc import Callable

from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.permits.part import Part
from commonpool_broker.permits.peers.loans import Peers

# Space that is kept for a loan between parts, or is moving between them, is back within this time.
_KEPT, _RETRY = 0.25, 0.01


class Refunds:
    """`credit` puts permits in our own part."""

    def __init__(self, part: Part, peers: Peers, credit: Callable[[Amounts], object]) -> None:
        self._part, self._peers, self._credit = part, peers, credit
        self._kept: Amounts | None = None
        self._until = -math.inf

    def add(self, amounts: Amounts, space: Amounts, now: float) -> None:
        """Takes a refund. What is beyond `space`, that of the whole reserve, overflows at once."""
        if self._kept:
            amounts = plus(amounts, self._kept)
        left = self._place(amounts, now)
        kept = list(map(min, left, at_least_zero(minus(space, minus(amounts, left)))))
        if any(overflow := minus(left, kept)):
            self._credit(overflow)
        self._kept, self._until = kept if any(kept) else None, now + _KEPT

    def retry(self, now: float) -> float:
        """Places what is kept, and says when to try again."""
        if self._kept:
            left = self._place(self._kept, now)
            self._kept = left if any(left) and now < self._until else None
            if any(left) and self._kept is None:
                self._credit(left)
        return now + _RETRY if self._kept else math.inf

    def _place(self, amounts: Amounts, now: float) -> Amounts:
        if any(own := list(map(min, amounts, self._part.space))):
            self._credit(own)
        return self._peers.pass_on(minus(amounts, own), now)
