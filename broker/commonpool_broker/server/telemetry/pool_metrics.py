"""Pools' metrics. Every replica reports the same gauges, and only the counts that it made.

So `max` over replicas is right for a gauge and `sum` for a counter, with one replica or five.
The few gauges that need `min` say so.
"""

import math
from collections.abc import Iterable
from typing import TypeVar

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from commonpool._model.key_limits import keyed_resources
from commonpool._protocol.outcomes import WAIT_BOUNDS
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.replica.counters import overshoot
from commonpool_broker.replica.outcomes import NAMED_TENANTS, OTHER_TENANTS, OutcomeSeries
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.admin.status import describe

_POOL, _RESOURCE = ("pool",), ("pool", "resource")
_TENANT = ("pool", "resource", "tenant")
_CALLERS = ("pool", "tenant")
_QUOTA = (*_TENANT, "window")
_GAUGES = {
    "capacity": (_RESOURCE, "The capacity in force, or +Inf if unlimited. Rates are per second."),
    "capacity_overridden": (_RESOURCE, "1 while an operator's override is in force."),
    "capacity_learned_ratio": (_RESOURCE, "The part of the capacity that refusals leave in force."),
    "paused": (_POOL, "1 while a pool that learns pauses after a provider's refusal."),
    "backoff_timestamp_seconds": (_POOL, "When a provider's refusal last lowered the capacity."),
    "want": (_RESOURCE, "What members could use. A tenant counts for at most the capacity."),
    "asked": (_RESOURCE, "What the policy has members ask for."),
    "granted": (_RESOURCE, "What members may be holding."),
    "unmet_want": (_RESOURCE, "Want that is not granted, summed over tenants."),
    "utilization_ratio": (
        _RESOURCE,
        "Use as a fraction of capacity. Limiters use what they spend.",
    ),
    "overshoot_ratio": (_RESOURCE, "Use above capacity, as a fraction of it."),
    "overshoot_peak_ratio": (_RESOURCE, "The highest overshoot of the last two minutes."),
    "members": (_POOL, "Connected members."),
    "agents": (_POOL, "Agents behind the connected members."),
    "replicas": (_POOL, "Replicas that serve the pool."),
    "pool_writable": (_POOL, "1 if this replica can write the pool's books. Take its min."),
    "hard": (_POOL, "1 if the pool's enforce is hard."),
    "recovering": (_POOL, "1 while capacity is kept back because the books may have lost writes."),
    "round_lag_seconds": (_POOL, "How late the latest round began, on the replica that ran it."),
    "signal": (_TENANT, "The level, which is +Inf when every want fits; for aimd, the event bit."),
    "tenant_want": (_TENANT, "What a tenant could use, up to the capacity."),
    "tenant_granted": (_TENANT, "What a tenant may be holding."),
    "tenant_members": (_CALLERS, "A tenant's connected members."),
    "keys": (_POOL, "About how many keys have counts in Redis."),
    "max_keys": (
        _POOL,
        "The most keys that may have counts in Redis. Past it, new ones are refused.",
    ),
    "key_overrides": (_POOL, "Keys whose limits an operator has overridden."),
    "quota_amount": (_QUOTA, "What a quota allows in its window. The pool's own has no tenant."),
    "quota_spent": (_QUOTA, "What counts against a quota."),
    "quota_left": (_QUOTA, "What is left of a quota. Take its min."),
    "quota_reset_timestamp_seconds": (_QUOTA, "When more of a quota will be left. Take its min."),
    "quota_clear_timestamp_seconds": (_QUOTA, "When all that is now spent has stopped counting."),
}
_COUNTERS = {
    "rounds": (_POOL, "Rounds that have ended."),
    "capacity_events": (_RESOURCE, "Rounds that ended with asks above capacity times target."),
    "overshoot_rounds": (_RESOURCE, "Rounds in which use was above capacity."),
    "pool_restarts": (_POOL, "Times that a fault in the broker has restarted the pool."),
    "expired_leases": (_POOL, "Leases that ran out with no leave and no move."),
    "admitted": (_TENANT, "What admitted requests took: permits, or slots."),
    "admitted_requests": (_CALLERS, "Requests that limiters and slots admitted."),
    "refused_requests": (_CALLERS, "Requests that were turned away, or whose wait timed out."),
    "refusals": (
        (*_CALLERS, "reason", "resource", "limit"),
        "The same, by the limit that refused.",
    ),
    "shadow_refusals": (
        (*_CALLERS, "resource", "limit"),
        "Admitted requests that a shadow limit would have refused.",
    ),
    "spent": (_TENANT, "Permits that were admitted or charged. A bill is this less refunded."),
    "refunded": (_TENANT, "Permits that callers gave back after they were admitted."),
    "held_seconds": (_TENANT, "Slots or shares held, times the seconds for which they were."),
}
_Family = TypeVar("_Family", GaugeMetricFamily, CounterMetricFamily)


class PoolMetrics:
    """One scrape's samples. Add pools on the event loop; collect from any thread afterwards.

    `in_touch` says whether the replica can use Redis.
    """

    def __init__(self, *, in_touch: bool) -> None:
        self._in_touch = in_touch
        self._gauges = _families(GaugeMetricFamily, _GAUGES)
        self._counters = _families(CounterMetricFamily, _COUNTERS)
        text = "How long admitted requests waited."
        self._waits = HistogramMetricFamily("commonpool_wait_seconds", text, labels=_CALLERS)

    def collect(self) -> Iterable[Metric]:
        """The families, as a Prometheus collector gives them."""
        return [*self._gauges.values(), *self._counters.values(), self._waits]

    def add(self, pool: Pool, now: float) -> None:
        """Takes one pool's samples."""
        name, counters, families = pool.spec.name, pool.counters, self._counters
        families["rounds"].add_metric([name], counters.rounds)
        families["expired_leases"].add_metric([name], counters.expired_leases)
        families["pool_restarts"].add_metric([name], counters.restarts)
        self._set([name], pool_writable=pool.health.outage is None)
        for index, resource in enumerate(pool.rules.names):
            families["capacity_events"].add_metric(
                [name, resource], counters.capacity_events[index]
            )
            families["overshoot_rounds"].add_metric(
                [name, resource], counters.overshoot_rounds[index]
            )
        counters.outcomes.tidy(pool.ledger.seats.tenants, now)
        counters.outcomes.hold(counters.outcomes.holdings, pool.rules.spec.tenants, now)
        for label, series in counters.outcomes.series.items():
            if series.has_callers:
                self._add_outcomes(pool, label, series)
            for each, held in zip(pool.rules.spec.resources, series.held, strict=True):
                if not each.rate:
                    families["held_seconds"].add_metric([name, each.name, label], held)
        # Out of touch with the books, this replica's gauges could hide the others' under `max`.
        if counters.totals is None or not self._in_touch:
            return
        status = describe(pool, now, counters.totals)
        if status.stale:
            return
        self._set(
            [name],
            members=status.members,
            agents=status.agents,
            replicas=status.replicas,
            hard=pool.rules.hard,
            recovering=status.recovering,
            round_lag_seconds=counters.round_lag if pool.roster.members else 0.0,
        )
        overs, peaks = overshoot(pool.rules, counters.totals), counters.peak(now)
        for index in range(len(status.resources)):
            self._add_resource(status, index, overs[index], peaks[index])
        self._add_tenants(pool, status)
        for quota in status.quotas:
            self._add_quota(name, quota)
        if keyed_resources(pool.rules.spec):
            self._set([name], key_overrides=len(pool.overrides.in_force(now)))
        self._set(
            [name], **{n: getattr(status, n) for n in ("keys", "max_keys") if status.HasField(n)}
        )
        if pool.rules.spec.learn:
            self._set([name], paused=status.HasField("paused_until"))
            if learned := pool.definition.agreement.learned:
                self._set([name], backoff_timestamp_seconds=learned.at)

    def _add_outcomes(self, pool: Pool, tenant: str, series: OutcomeSeries) -> None:
        name, families = pool.spec.name, self._counters
        families["admitted_requests"].add_metric([name, tenant], series.admitted)
        families["refused_requests"].add_metric([name, tenant], series.refused)
        for cause, count in series.refusals.items():
            families["refusals"].add_metric([name, tenant, *cause], count)
        for cause, count in series.shadowed.items():
            families["shadow_refusals"].add_metric([name, tenant, *cause[1:]], count)
        for index, resource in enumerate(pool.rules.spec.resources):
            labels, amount = [name, resource.name, tenant], series.amounts[index]
            if resource.rate or pool.rules.in_slots:
                families["admitted"].add_metric(labels, amount)
            if resource.rate:
                families["spent"].add_metric(labels, amount + series.charged[index])
                families["refunded"].add_metric(labels, series.refunded[index])
        buckets = [
            (str(bound), series.admitted - sum(series.waits[index:]))
            for index, bound in enumerate(WAIT_BOUNDS)
        ]
        self._waits.add_metric([name, tenant], [*buckets, ("+Inf", series.admitted)], series.waited)

    def _add_resource(self, status: admin.PoolStatus, index: int, over: float, peak: float) -> None:
        resource = status.resources[index]
        capacity, granted = resource.capacity, resource.granted
        use = 1 + over if over else resource.used / capacity if capacity else 0.0
        parts = [tenant.resources[index] for tenant in status.tenants]
        self._set(
            [status.name, resource.name],
            capacity=math.inf if resource.unlimited else capacity,
            capacity_overridden=resource.HasField("override"),
            want=resource.want,
            asked=resource.asked,
            granted=granted,
            unmet_want=sum(max(part.want - part.granted, 0.0) for part in parts),
            utilization_ratio=use,
            overshoot_ratio=over,
            overshoot_peak_ratio=max(peak, over),
        )
        if resource.HasField("learned_fraction"):
            labels = [status.name, resource.name]
            self._set(labels, capacity_learned_ratio=resource.learned_fraction)

    def _add_quota(self, pool: str, quota: admin.QuotaStatus) -> None:
        labels = [pool, quota.resource, quota.tenant, quota.window]
        self._set(labels, quota_amount=quota.amount)
        if quota.HasField("spent"):
            self._set(labels, quota_spent=quota.spent, quota_left=quota.left)
        if quota.HasField("resets_at"):
            self._set(labels, quota_reset_timestamp_seconds=quota.resets_at)
            self._set(labels, quota_clear_timestamp_seconds=quota.clears_at)

    def _add_tenants(self, pool: Pool, status: admin.PoolStatus) -> None:
        # Tenants in the config come first. The order must be the same on every replica.
        listed = pool.rules.spec.tenants
        groups: dict[str, list[admin.TenantStatus]] = {}
        for rank, tenant in enumerate(sorted(status.tenants, key=lambda t: t.name not in listed)):
            label = tenant.name if rank < NAMED_TENANTS else OTHER_TENANTS
            groups.setdefault(label, []).append(tenant)
        for label, tenants in groups.items():
            self._set([status.name, label], tenant_members=sum(t.members for t in tenants))
            controls = pool.rounds.controls(pool.rules, label)
            for index, resource in enumerate(pool.rules.names):
                labels = [status.name, resource, label]
                parts = [tenant.resources[index] for tenant in tenants]
                self._set(labels, tenant_want=sum(part.want for part in parts))
                self._set(labels, tenant_granted=sum(part.granted for part in parts))
                if [tenant.name for tenant in tenants] == [label]:
                    self._set(labels, signal=controls[index].signal)

    def _set(self, labels: list[str], **values: float) -> None:
        for name, value in values.items():
            self._gauges[name].add_metric(labels, float(value))


def _families(
    kind: type[_Family], table: dict[str, tuple[tuple[str, ...], str]]
) -> dict[str, _Family]:
    return {
        name: kind(f"commonpool_{name}", text, labels=labels)
        for name, (labels, text) in table.items()
    }
