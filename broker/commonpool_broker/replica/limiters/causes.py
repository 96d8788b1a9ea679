"""Names the limit that refused a request, as a pools file has it."""

from commonpool._model.quota_text import format_quota, format_rate
from commonpool._model.spec import PoolSpec
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.keys import KeyVerdict
from commonpool_broker.permits.shortage import Shortage

UNAVAILABLE = wire.Cause(reason="unavailable")


class Causes:
    """Keep `spec` the definition in force."""

    def __init__(self, spec: PoolSpec) -> None:
        self.spec = spec

    def of_key(self, verdict: KeyVerdict) -> wire.Cause:
        """For a verdict that refuses."""
        assert verdict.limit is not None
        name, limit = self.spec.names[verdict.limit[0]], format_quota(verdict.limit[1])
        return wire.Cause(reason="key", resource=name, limit=limit, retry_after=verdict.retry_after)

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
