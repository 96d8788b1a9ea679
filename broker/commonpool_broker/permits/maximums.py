"""Holds a tenant's draws to what its grants leave of its `max`.

Each replica keeps its own copy of a tenant's bucket, and takes out what any replica draws. Draws
that cross on their way leave a debt, which the tenant then waits out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from commonpool_broker.model.bulletin import Amounts
from commonpool_broker.permits.amounts import minus, plus, time_to_cover


@dataclass(slots=True)
class _Bucket:
    rate: Amounts
    top: Amounts
    permits: Amounts
    stamp: float

    def fill(self, now: float) -> None:
        elapsed, self.stamp = max(now - self.stamp, 0.0), now
        self.permits = [
            top if top == math.inf else min(have + rate * elapsed, top)
            for have, rate, top in zip(self.permits, self.rate, self.top, strict=True)
        ]


class Maximums:
    """A bucket for each tenant that has a max."""

    def __init__(self) -> None:
        #: What has been drawn here since the last bulletin.
        self.untold: dict[str, Amounts] = {}
        self._buckets: dict[str, _Bucket] = {}

    def define(self, rates: Mapping[str, Amounts], burst: Amounts, now: float) -> None:
        """Sets the rates. A tenant's first bucket is full."""
        buckets = {}
        for tenant, rate in rates.items():
            top = [r if r == math.inf else r * b for r, b in zip(rate, burst, strict=True)]
            bucket = buckets[tenant] = self._buckets.get(tenant) or _Bucket(rate, top, top, now)
            bucket.fill(now)
            bucket.rate, bucket.top = rate, top
        self._buckets = buckets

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
            if tell:
                earlier = self.untold.get(tenant)
                self.untold[tenant] = plus(earlier, amounts) if earlier else amounts
