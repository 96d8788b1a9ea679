"""Which of a resource's limits to tell a caller about: the rate, its max, a quota or its key's."""

import math
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._limiter.decision import tightest_usage
from commonpool._model.quota_text import format_quota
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


def tightest(pool: Pool, tenant: str, resource: str, verdict: Verdict) -> LimitStanding | None:
    """The limit that refused the request, or else the one with the least left, if it has any."""
    index = pool.spec.names.index(resource)
    spec, left = pool.rules.spec, verdict.remaining.get(resource, 0.0)
    of_key = verdict.key_remaining.get(resource, math.inf)
    reason, limit = verdict.cause[::2] if verdict.cause[1] == resource else ("", "")
    wait = 0 if verdict.allowed else whole_seconds(verdict.retry_after)
    if reason == "key" or (not reason and of_key <= left):
        usage = tightest_usage(verdict.usage, resource, limit)
        if usage is None or (reason and usage.limit != limit):
            return None
        reset = wait or math.ceil(usage.resets_in or usage.period)
        return LimitStanding(usage.amount, usage.period, int(min(of_key, usage.amount)), reset)
    if reason:
        # Whatever else the pool has is kept for others, or is on its way to them.
        left = min(left, max(math.ceil(verdict.amounts.get(resource, 0.0)) - 1, 0))
    left, allotment = min(left, of_key), pool.quotas
    if reason in ("quota", "") and (quotas := allotment.counting((tenant, index))):
        time = allotment.earliest(monotonic())
        quota = min(quotas, key=lambda quota: (format_quota(quota.spec) != limit, quota.left(time)))
        if reason or quota.left(time) - quota.out <= left:
            reset = wait or math.ceil(quota.resets_at(time) - time)
            return LimitStanding(quota.spec.amount, quota.spec.period, int(left), reset)
    rate, period = float(pool.rules.capacity[index]), spec.resources[index].period
    if reason != "rate":
        rate = min(rate, spec.tenant(tenant).max.get(resource, rate))
    lacking = max(min(int(left) + 1, rate * pool.rules.bursts[index]) - left, 0.0)
    reset = wait or (math.ceil(lacking / rate) if rate else 0)
    return LimitStanding(rate * period, period, int(left), reset)
