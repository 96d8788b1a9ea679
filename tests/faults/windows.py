"""The check of quotas, made on what callers were admitted, by the books' clock."""

import math

from tests.faults.promise import BrokenPromiseError

_ROUNDING = 1e-6


class Windows:
    """No window may admit more than the amount, less refunds.

    A calendar's windows begin at multiples of the period. A refund may reach the count up to `late`
    seconds after it was made.
    """

    def __init__(self, name, amount, period, *, slides=True, late=0.0):
        self._name, self._amount, self._period = name, amount, period
        self._slides, self._late = slides, late
        self._admitted, self._refunded = [], []

    def refund(self, amount, now):
        self._refunded.append((now, amount))

    def admit(self, amount, now):
        began = (
            now - self._period if self._slides else math.floor(now / self._period) * self._period
        )
        self._admitted = [*(each for each in self._admitted if each[0] > began), (now, amount)]
        self._refunded = [each for each in self._refunded if each[0] > began - self._late]
        total = sum(n for _, n in self._admitted) - sum(n for _, n in self._refunded)
        if total > self._amount + _ROUNDING:
            raise BrokenPromiseError(
                f"{total:g} were admitted in one window of {self._name}, above {self._amount:g}"
            )
