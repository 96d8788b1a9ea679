"""Names limits as a pools file has them: the one that refused a request, and those in use."""

from collections.abc import Sequence

from commonpool._model.quota_text import format_max_keys, format_quota, format_rate
from commonpool._model.spec import PoolSpec, QuotaSpec
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.keys import KeyVerdict
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.shortage import Shortage

UNAVAILABLE = wire.Cause(reason="unavailable")


class Causes:
    """Keep `spec` the definition in force."""

    def __init__(self, spec: PoolSpec) -> None:
        self.spec = spec

    def of_key(self, verdict: KeyVerdict, amounts: Sequence[float]) -> wire.Cause:
        """For a verdict that refuses those amounts, or that a shadow would have refused."""
        if verdict.limit is None:
            index = next(each.resource for each in verdict.counts if amounts[each.resource])
            limit = format_max_keys(self.spec.max_keys)
        else:
            index, limit = verdict.limit.resource, format_quota(verdict.limit.quota)
        name = self.spec.names[index]
        return wire.Cause(reason="key", resource=name, limit=limit, retry_after=verdict.retry_after)

    def add_usage_of_key(self, answer: wire.Answer, verdict: KeyVerdict) -> None:
        """Adds the limits that can refuse the key."""
        for (index, quota, applies), used, resets_in in verdict.usage():
            if applies and not quota.shadow:
                self._add_usage(answer, index, quota, used, resets_in)

    def add_usage_of_quotas(
        self, answer: wire.Answer, allotment: Allotment, tenant: str, now: float
    ) -> None:
        """Adds the quotas of the pool and of a tenant."""
        time = allotment.earliest(now)
        for quota in allotment.of(tenant):
            used = quota.spent(time)
            resets_in = (quota.resets_at(time) - time) * bool(used or quota.spec.resets)
            self._add_usage(answer, quota.resource, quota.spec, used, resets_in)

    def of_shortage(self, tenant: str, short: Shortage) -> wire.Cause:
        """For a refusal by the reserve."""
        if short.reason == UNAVAILABLE.reason:
            return UNAVAILABLE
        resource, reason = self.spec.resources[short.resource], short.reason
        most = self.spec.tenant(tenant).max.get(resource.name)
        if short.quota is not None:
            limit = format_quota(short.quota.spec)
        elif reason == "max" and most is not None:
            limit = format_rate(most, resource.period)
        else:
            # A tenant with no max waits out a debt at the pool's rate.
            reason, limit = "rate", format_rate(resource.capacity, resource.period)
        return wire.Cause(
            reason=reason, resource=resource.name, limit=limit, retry_after=short.seconds
        )

    def _add_usage(
        self, answer: wire.Answer, index: int, quota: QuotaSpec, used: float, resets_in: float
    ) -> None:
        answer.usage.add(
            resource=self.spec.names[index],
            limit=format_quota(quota),
            amount=quota.amount,
            period=quota.period,
            used=used,
            resets_in=resets_in,
        )
