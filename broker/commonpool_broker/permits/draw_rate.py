"""How fast permits have lately been drawn."""

from collections import deque

from commonpool_broker.model.amounts import Amounts, at_least_zero, plus

_SLICES = 20


class DrawRate:
    """The average over a sliding window."""

    def __init__(self, resources: int) -> None:
        self.window = 1.0
        self._nothing = [0.0] * resources
        self._slices: deque[tuple[float, Amounts]] = deque()

    @property
    def is_running(self) -> bool:
        """Whether the last reading, or one that is still to come, is above zero."""
        return bool(self._slices)

    def add(self, amounts: Amounts, now: float) -> None:
        """Counts permits, or a refund."""
        slices = self._slices
        if slices and now < slices[-1][0] + self.window / _SLICES:
            slices[-1] = (slices[-1][0], plus(slices[-1][1], amounts))
        else:
            slices.append((now, amounts))
            self._trim(now)

    def rates(self, now: float) -> Amounts:
        """Permits a second."""
        self._trim(now)
        total = self._nothing
        for _, amounts in self._slices:
            total = plus(total, amounts)
        return at_least_zero(amount / self.window for amount in total)

    def _trim(self, now: float) -> None:
        while self._slices and self._slices[0][0] + self.window * (1 + 0.5 / _SLICES) < now:
            self._slices.popleft()
