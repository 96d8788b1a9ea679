"""Keeps the reserve's debts and those in the books the same."""

import math
from collections.abc import Sequence
from urllib.parse import quote, unquote

from commonpool_broker.model.documents import DEBT, Debt
from commonpool_broker.permits.reserve import Reserve
from commonpool_broker.replica.kept import Kept

# A debt stays in the books this long after it is paid, so that it replaces an older one everywhere.
_LINGER = 60.0
# A rate that is this many times the stored one is higher by more than rounding.
_RISE = 1.001
# A debt can end early, so its recall is for this many seconds at a time. Each write renews it.
_RECALL = 60.0


class KeptDebts(Kept[Debt]):
    """`names` are the pool's resources."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(Debt)
        self._names = names

    def take_from(self, reserve: Reserve, now: float) -> None:
        """Notes the debts that have changed here, for the next write."""
        debts, time = reserve.debts, reserve.allotment.earliest(now)
        while debts.changed:
            tenant = debts.changed.pop()
            name = DEBT + quote(tenant, safe="")
            each = zip(self._names, debts.paid_at[tenant], debts.rates(tenant), strict=True)
            paid_at = {resource: (time + at - now, rate) for resource, at, rate in each if at > now}
            rank = max(math.ceil(time * 1000), self.each[name].rank + 1 if name in self.each else 0)
            until = max([time, *(at for at, _ in paid_at.values())]) + _LINGER
            self.each[name] = Debt(rank, until, paid_at)

    def give_to(self, reserve: Reserve, now: float) -> None:
        """Has the reserve go by the debts as they were last read."""
        self.take_from(reserve, now)
        debts, time = reserve.debts, reserve.allotment.earliest(now)
        debts.paid_at = {}
        for name, debt in self.each.items():
            tenant, times = unquote(name.removeprefix(DEBT)), []
            for resource, rate in zip(self._names, debts.rates(tenant), strict=True):
                at, stored_rate = debt.paid_at.get(resource, (-math.inf, rate))
                left = at - time
                if left > 0 and rate > stored_rate * _RISE and tenant in reserve.view.shares:
                    # Its limit has been raised, so the rest is paid sooner.
                    left *= stored_rate / rate
                    debts.changed.add(tenant)
                times.append(now + left)
            debts.paid_at[tenant] = times
            if max(times) > now:
                # Limiters with rates would not pay it.
                reserve.recalls.recall_tenant(tenant, min(max(times), now + _RECALL))
