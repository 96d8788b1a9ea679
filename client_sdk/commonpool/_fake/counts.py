"""What has been spent of a fake pool's quotas."""

import math
from collections import deque
from dataclasses import dataclass

from commonpool._model.spec import QuotaSpec
from commonpool._model.windows import counts_until

#: Rounding may take a sum this far past its limit.
SLACK = 1 + 1e-10


@dataclass(slots=True)
class _Spending:
    at: float
    ends: float
    amount: float
    spender: object


class Log:
    """The spending in one window, by the pool or by one key. It outlives a change of amount."""

    def __init__(self) -> None:
        self.total = 0.0
        #: Oldest first.
        self.spent: deque[_Spending] = deque()


@dataclass(frozen=True, slots=True)
class Count:
    """One quota of one resource, and its log."""

    resource: int
    quota: QuotaSpec
    log: Log

    def used(self, now: float) -> float:
        """What counts against the quota."""
        log = self.log
        while log.spent and log.spent[0].ends <= now:
            log.total -= log.spent.popleft().amount
        return log.total if log.spent else 0.0

    def left(self, now: float) -> float:
        """How much may still be spent."""
        return max(self.quota.amount - self.used(now), 0.0)

    def wait(self, amount: float, ahead: float, now: float, *, of_key: bool = False) -> float:
        """Seconds until the amount fits beside the `ahead` that earlier callers wait for.

        It is infinite for more than the whole quota. A key's debt stops even an amount of 0.
        """
        most = self.quota.amount * SLACK
        if amount > most:
            return math.inf
        over = self.used(now) + min(amount + ahead, self.quota.amount) - most
        return self._time_to_free(over, now) if over > 0 and (amount or of_key) else 0.0

    def resets_in(self, now: float) -> float:
        """Seconds until more is left."""
        if used := self.used(now):
            return self._time_to_free(max(used - self.quota.amount, 0.0) + 1e-9, now)
        return counts_until(self.quota, now) - now if self.quota.resets else 0.0

    def add(self, amount: float, now: float, spender: object = None, at: float = math.inf) -> float:
        """Counts spending, or with an amount below zero cancels that spender's latest up to `at`.

        Gives the change in what is counted beyond the quota.
        """
        log, quota = self.log, self.quota
        debt = max(self.used(now), quota.amount)
        if amount > 0:
            ends = counts_until(quota, now) if quota.resets else now + quota.period
            log.spent.append(_Spending(now, ends, amount, spender))
            log.total += amount
        for spending in reversed(log.spent):
            if amount >= 0:
                break
            if spending.spender is spender and spending.at <= at:
                part = min(-amount, spending.amount)
                spending.amount -= part
                log.total, amount = log.total - part, amount + part
        return max(log.total, quota.amount) - debt

    def _time_to_free(self, amount: float, now: float) -> float:
        ends = now
        for spending in self.log.spent:
            ends = spending.ends if spending.amount else ends
            if (amount := amount - spending.amount) <= 0:
                break
        return ends - now
