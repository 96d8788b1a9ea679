"""The debts of tenants that must outlive this replica's accounts, and so go to the books.

One is a request beyond the tenant's max. Another is a charge that was unpaid when a part of the
reserve was given up. Either way the tenant draws nothing until its rate has made up for it.
"""

import math

from commonpool_broker.model.amounts import Amounts, plus
from commonpool_broker.permits.view import View

# A debt of fewer seconds than this is not worth a write.
_SHORT = 1.0


class Debts:
    """Times are on this replica's clock."""

    def __init__(self, view: View) -> None:
        self.view = view
        #: For each tenant in debt and each resource: when it is paid.
        self.paid_at: dict[str, Amounts] = {}
        #: The tenants for which the books have something else.
        self.changed: set[str] = set()

    def note(self, tenant: str, seconds: Amounts, now: float) -> None:
        """A tenant is in debt for at least that long."""
        if max(seconds) >= _SHORT:
            times = [now + each if each else -math.inf for each in seconds]
            self.paid_at[tenant] = list(map(max, times, self.paid_at.get(tenant, times)))
            self.changed.add(tenant)

    def add(self, tenant: str, owed: Amounts, now: float) -> None:
        """A tenant owes this much more."""
        before = self.paid_at.get(tenant, [now] * len(owed))
        each = zip(before, owed, self.rates(tenant), strict=True)
        seconds = [max(at - now, 0.0) + n / rate if n and rate else 0.0 for at, n, rate in each]
        self.note(tenant, seconds, now)

    def repay(self, tenant: str, refund: Amounts, now: float) -> None:
        """Takes amounts below zero."""
        if (times := self.paid_at.get(tenant)) and max(times) > now:
            each = zip(times, refund, self.rates(tenant), strict=True)
            self.paid_at[tenant] = [at + min(n, 0.0) / (rate or math.inf) for at, n, rate in each]
            self.changed.add(tenant)

    def wait(self, tenant: str, amounts: Amounts, now: float) -> float:
        """Seconds until the debt is paid, and the tenant's max has earned the amounts since."""
        if (times := self.paid_at.get(tenant)) is None:
            return 0.0
        most = self.view.full_maximums.get(tenant) or [math.inf] * len(amounts)
        each = zip(times, amounts, most, self.view.burst, strict=True)
        waits = (at - now + min(n / rate, burst) for at, n, rate, burst in each if n and rate)
        return max([0.0, *waits])

    def rates(self, tenant: str) -> Amounts:
        """How fast a tenant pays: at its max, or else at the capacity."""
        view = self.view
        capacity = plus(view.whole_rate, view.outside) if view.outside else view.whole_rate
        return list(map(min, capacity, view.full_maximums.get(tenant, capacity)))
