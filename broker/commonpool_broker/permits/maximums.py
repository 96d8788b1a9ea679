"""Holds a tenant's draws to what its grants leave of its `max`.

Each replica keeps its own copy of a tenant's bucket, and takes out what any replica draws. Draws
that cross on their way leave a debt, which the tenant then waits out. So does a request that is
larger than the bucket.
"""

import math
import operator
from dataclasses import dataclass

from commonpool_broker.model.amounts import Amounts, minus, plus, time_to_cover
from commonpool_broker.permits.view import View

# A debt is deep if the whole max takes this many seconds to pay it, or `burst` if that is longer.
_LONG_DEBT = 3.0


@dataclass(slots=True)
class _Bucket:
    rate: Amounts
    top: Amounts
    permits: Amounts
    stamp: float
    #: Permits below this are a deep debt.
    deep: Amounts

    def fill(self, now: float) -> None:
        elapsed, self.stamp = max(now - self.stamp, 0.0), now
        self.permits = [
            top if top == math.inf else min(have + rate * elapsed, top)
            for have, rate, top in zip(self.permits, self.rate, self.top, strict=True)
        ]


class Maximums:
    """A bucket for each tenant that has a max."""

    def __init__(self) -> None:
        #: What has been drawn here since the last gossip message.
        self.untold: dict[str, Amounts] = {}
        #: The tenants that have yet to pay off a deep debt. Their limiters may hold no rates, which
        #: would leave all of the paying to those that draw.
        self.overdrawn: frozenset[str] = frozenset()
        self._buckets: dict[str, _Bucket] = {}

    def define(self, view: View, now: float) -> None:
        """Sets the rates. A tenant's first bucket is full."""
        buckets, burst = {}, view.burst
        for tenant, rate in view.maximums.items():
            top = [r if r == math.inf else r * b for r, b in zip(rate, burst, strict=True)]
            pairs = zip(view.full_maximums[tenant], burst, strict=True)
            deep = [-most * max(seconds, _LONG_DEBT) for most, seconds in pairs]
            bucket = self._buckets.get(tenant) or _Bucket(rate, top, top, now, deep)
            bucket.fill(now)
            bucket.rate, bucket.top, bucket.deep = rate, top, deep
            buckets[tenant] = bucket
            self._note_debt(tenant, bucket)
        self._buckets = buckets
        self.overdrawn = self.overdrawn.intersection(buckets)

    def review(self, now: float) -> float:
        """Takes those that have paid out of `overdrawn`, and says when the next will have."""
        soonest = math.inf
        for tenant in self.overdrawn:
            bucket = self._buckets[tenant]
            bucket.fill(now)
            debts = [max(-have, 0.0) for have in bucket.permits]
            if any(debts):
                seconds = time_to_cover([0.0] * len(debts), bucket.rate, debts)
                soonest = min(soonest, now + seconds + 1e-6)
            else:
                self.overdrawn -= {tenant}
        return soonest

    def wait(self, tenant: str, amounts: Amounts, now: float) -> float:
        """Seconds until the tenant may draw this. A request larger than its bucket overdraws."""
        if (bucket := self._buckets.get(tenant)) is None:
            return 0.0
        bucket.fill(now)
        needs = [min(n, top) if top else n for n, top in zip(amounts, bucket.top, strict=True)]
        return time_to_cover(bucket.permits, bucket.rate, needs)

    def left(self, tenant: str, permits: Amounts) -> Amounts:
        """How many of those permits the tenant may have."""
        bucket = self._buckets.get(tenant)
        return permits if bucket is None else list(map(min, permits, bucket.permits))

    def take(self, tenant: str, amounts: Amounts, now: float, *, tell: bool = True) -> None:
        """Takes permits out of the tenant's bucket, or with amounts below zero puts them back."""
        if bucket := self._buckets.get(tenant):
            bucket.fill(now)
            bucket.permits = minus(bucket.permits, amounts)
            self._note_debt(tenant, bucket)
            if tell:
                earlier = self.untold.get(tenant)
                self.untold[tenant] = plus(earlier, amounts) if earlier else amounts

    def _note_debt(self, tenant: str, bucket: _Bucket) -> None:
        if any(map(operator.lt, bucket.permits, bucket.deep)):
            self.overdrawn |= {tenant}
