"""The counts of a fake pool's keys."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from commonpool._fake.counts import Count, Log
from commonpool._model.key_limits import limits_of
from commonpool._model.spec import PoolSpec
from commonpool._model.windows import window_of


class KeyCounts(NamedTuple):
    """One key's counts under one plan."""

    #: The limits that can refuse it, its shadows, and the windows that only other plans limit.
    limits: Sequence[Count] = ()
    shadows: Sequence[Count] = ()
    others: Sequence[Count] = ()

    def take(self, amounts: Sequence[float], now: float) -> Count | None:
        """Counts an admitted request, and gives the shadow that would have refused it, if any."""
        waits = {c: c.wait(amounts[c.resource], 0.0, now, of_key=True) for c in self.shadows}
        refuser = max(waits, key=waits.__getitem__) if any(waits.values()) else None
        for count in (*self.limits, *self.others, *(() if refuser else self.shadows)):
            count.add(amounts[count.resource], now)
        return refuser

    def correct(self, amounts: Sequence[float], now: float, at: float) -> list[float]:
        """Charges or refunds the key, and gives the change in its debt of each resource."""
        debts = [0.0] * len(amounts)
        for count in (*self.shadows, *self.others):
            count.add(amounts[count.resource], now, None, at)
        for count in self.limits:
            debt = count.add(amounts[count.resource], now, None, at)
            debts[count.resource] = max(debts[count.resource], debt, key=abs)
        return debts


class FakeKeys:
    """It forgets no key, and has no `max_keys`."""

    def __init__(self, spec: PoolSpec) -> None:
        self._limits = {plan: limits_of(spec, plan) for plan in ("", *spec.plans)}
        self._logs: defaultdict[object, Log] = defaultdict(Log)

    def of(self, key: str, plan: str) -> KeyCounts:
        """An empty key has no counts."""
        limits, shadows, others = list[Count](), list[Count](), list[Count]()
        for index, quota, applies in self._limits[plan].counts if key else ():
            count = Count(index, quota, self._logs[key, index, window_of(quota)])
            (others if not applies else shadows if quota.shadow else limits).append(count)
        return KeyCounts(limits, shadows, others)
