"""Which of a resource's limits to tell a caller about: the rate, a quota, or its key's quota."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.spec import QuotaSpec
from commonpool_broker.model.windows import counts_until
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.local.limiters import Verdict

#: The seconds that stand for a wait with no end in sight, such as for a capacity of 0.
NO_END = 3600


class LimitStanding(NamedTuple):
    """A limit of `amount` in `period` seconds, and the whole permits that are left of it."""

    amount: float
    period: float
    remaining: int
    #: Whole seconds until a refused request could go. Otherwise, until more is left.
    reset: int


def whole_seconds(retry_after: float) -> int:
    """A refusal's delay, as headers have it."""
    return max(math.ceil(retry_after), 1) if retry_after < math.inf else NO_END


def tightest(pool: Pool, tenant: str, resource: str, verdict: Verdict) -> LimitStanding:
    """The limit that refused the request, or else the one with the least left."""
    index = pool.spec.names.index(resource)
    left, of_key = verdict.remaining.get(resource, 0.0), verdict.key_remaining.get(resource)
    if (
        of_key is not None
        and (verdict.limit == wire.LIMIT_KEY or of_key <= left)
        and (of_key < math.inf)
    ):
        return _of_key(pool, pool.rules.spec.resources[index].per_key, of_key, verdict)
    wait = 0 if verdict.allowed else whole_seconds(verdict.retry_after)
    allotment = pool.quotas
    if quotas := [quota for quota in allotment.of(tenant) if quota.resource == index]:
        time = allotment.earliest(monotonic())
        quota = min(quotas, key=lambda quota: quota.left(time))
        if verdict.limit == wire.LIMIT_QUOTA or quota.left(time) - quota.out <= left:
            reset = wait or math.ceil(quota.resets_at(time) - time)
            return LimitStanding(quota.spec.amount, quota.spec.period, int(left), reset)
    rate, period = float(pool.rules.capacity[index]), pool.rules.spec.resources[index].period
    lacking = max(min(int(left) + 1, rate * pool.rules.bursts[index]) - left, 0.0)
    reset = wait or (math.ceil(lacking / rate) if rate else 0)
    return LimitStanding(rate * period, period, int(left), reset)


def _of_key(
    pool: Pool, quotas: Sequence[QuotaSpec], left: float, verdict: Verdict
) -> LimitStanding:
    """The books say only what the key has left, so this finds the smallest quota that fits that."""
    wait = verdict.retry_after * (verdict.limit == wire.LIMIT_KEY and not verdict.allowed)
    fitting = [quota for quota in quotas if quota.amount >= left and quota.period * 1.01 >= wait]
    quota = min(fitting or quotas or [QuotaSpec(left, 1.0)], key=lambda quota: quota.amount)
    if wait:
        reset = whole_seconds(wait)
    elif quota.resets:
        time = pool.books_time(monotonic())
        reset = math.ceil(counts_until(quota, time) - time)
    else:
        reset = math.ceil(quota.period)
    return LimitStanding(quota.amount, quota.period, int(left), reset)
