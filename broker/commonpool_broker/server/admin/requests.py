"""Adds up what callers were told on all replicas, and names the limit that refuses each tenant."""

from collections.abc import Iterable

from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.replica.outcomes import as_count

_LIMITS = {"rate": "capacity", "paused": "pause"}
# What a tenant's grant shows of the way in which the rate is shared out.
_WAYS = ("capacity", "weight", "min", "minimums", "recovery")


def add_requests(status: admin.PoolStatus, parts: Iterable[admin.PoolStatus]) -> None:
    """Fills in `requests` from each replica's part, and corrects `limited_by` with it."""
    sums: dict[str, admin.TenantRequests] = {}
    for each in (each for part in parts for each in part.requests):
        _add(sums.setdefault(each.tenant, admin.TenantRequests(tenant=each.tenant)), each)
    for _, total in sorted(sums.items()):
        total.refused_by.sort(key=lambda each: (-each.count, each.reason, each.resource))
        status.requests.append(total)
    for tenant in status.tenants:
        refusals = sums[tenant.name].refused_by if tenant.name in sums else ()
        for part in tenant.resources:
            lately = [each for each in refusals if each.lately and each.resource in (part.name, "")]
            most = max(lately, key=lambda each: each.lately, default=None)
            # A limiter's want follows what it gets, so it does not show a refused caller.
            if most and not (most.reason == "rate" and part.limited_by in _WAYS):
                part.limited_by = _LIMITS.get(most.reason, most.reason)


def _add(total: admin.TenantRequests, part: admin.TenantRequests) -> None:
    total.admitted = as_count(total.admitted + part.admitted)
    total.refused = as_count(total.refused + part.refused)
    total.waited += part.waited
    total.seconds = max(total.seconds, part.seconds)
    for name, amount in part.spent.items():
        total.spent[name] += amount
    for sums, more in ((total.refused_by, part.refused_by), (total.shadowed_by, part.shadowed_by)):
        known = {(each.reason, each.resource, each.limit): each for each in sums}
        for each in more:
            if same := known.get((each.reason, each.resource, each.limit)):
                same.count = as_count(same.count + each.count)
                same.lately = as_count(same.lately + each.lately)
            else:
                sums.append(each)
