"""Decides a gateway's call. The domain is the pool, and docs/guides/envoy.md has the rest.

Envoy lets a request through when its call fails. So whatever its own callers can choose, such as
a key or a tenant, is answered and never fails the call.
"""

import logging

from commonpool._base.clock import monotonic
from commonpool._base.errors import DeniedError, UsageError
from commonpool._inputs.text import quote
from commonpool_broker.server.access.tokens import Identity
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.descriptors import GatewayCall
from commonpool_broker.server.envoy.items import Item, items_of
from commonpool_broker.server.envoy.statuses import Status, response_to, status_of
from commonpool_broker.server.envoy.tally import KeyPart, Tally
from commonpool_broker.server.local.entry import tenant_of
from commonpool_broker.server.local.errors import FullError
from commonpool_broker.server.local.limiters import LocalLimiter
from commonpool_broker.server.local.members import LocalMembers
from commonpool_broker.server.telemetry.logs import Quiet
from commonpool_broker.server.telemetry.meters import BrokerMeters

_log = logging.getLogger(__name__)
_EFFECTS = {"tenant": "refused", "plan": "limited as if they had no plan"}


class RuleDecider:
    """Answers from the same limiters as the HTTP API."""

    def __init__(self, members: LocalMembers, meters: BrokerMeters) -> None:
        self._members, self._meters = members, meters
        self._quiet = Quiet()

    async def decide(self, call: GatewayCall, caller: Identity | None) -> envoy.Response:
        """Raises the SDK's errors if the broker cannot decide."""
        if call.has_costs:
            # A charge must count even if Envoy has stopped waiting.
            return await self._members.tasks.run_to_its_end(self._decide(call, caller))
        return await self._decide(call, caller)

    def note_unmatched(self, reason: str, pool: str, detail: str, who: str = "Envoy") -> None:
        """Counts a call that names something which the broker lacks, and now and then logs it."""
        self._meters.envoy_unmatched.labels(reason).inc()
        if self._quiet.is_due(f"{reason} {quote(pool)}"):
            effect = _EFFECTS.get(reason, "not limited")
            _log.warning("%s's calls for domain %s are %s: %s", who, quote(pool), effect, detail)

    def note_unreadable(self, error: UsageError) -> None:
        """The same for a call that cannot be read."""
        self._meters.refused.labels("invalid").inc()
        self._meters.envoy_unmatched.labels("request").inc()
        if self._quiet.is_due("request"):
            _log.warning("a gateway's call failed, so its request may go unlimited: %s", error)

    def note_bad_token(self) -> None:
        """A proxy shows the refusal only to its own caller, who cannot mend it."""
        if self._quiet.is_due("token"):
            _log.warning("a proxy was refused at the gate; check its header Commonpool-Token")

    async def _decide(self, call: GatewayCall, caller: Identity | None) -> envoy.Response:
        pool = self._members.pools.replica.pools.get(call.domain)

        def has_override(key: str) -> bool:
            return pool is not None and pool.overrides.has(key, monotonic())

        items = items_of(call, pool.spec if pool else None, has_override)
        placed = [
            Status() if item is None else await self._limiter(call, item, caller) for item in items
        ]
        limiter = next((each for each in placed if isinstance(each, LocalLimiter)), None)
        went = not any(isinstance(each, Status) and each.is_over for each in placed)
        statuses = [each if isinstance(each, Status) else Status() for each in placed]
        if limiter is not None:
            tally = Tally(limiter.pool, self._members.keys)
            counted: list[tuple[int, LocalLimiter, Item, KeyPart | None]] = []
            for place, (each, item) in enumerate(zip(placed, items, strict=True)):
                if item and isinstance(each, LocalLimiter):
                    part = tally.add(each, item, (item.resource,) if item.resource else each.rates)
                    counted.append((place, each, item, part))
            try:
                went = await tally.take(may_go=went)
            except BaseException:
                tally.settle(False, is_decided=False)
                raise
            for place, each, item, part in counted:
                statuses[place] = status_of(tally, each, item, part, went)
            tally.settle(went)
            tally.count(went)
        if pool and pool.spec.descriptors:
            self._count_hits(call, items, statuses)
        return response_to(call, items, statuses, went)

    async def _limiter(
        self, call: GatewayCall, item: Item, caller: Identity | None
    ) -> LocalLimiter | Status:
        """That of the item's tenant, or else the item's status."""
        pool, limiters = call.domain, self._members.limiters
        try:
            tenant = tenant_of(caller, item.tenant)
        except (DeniedError, UsageError) as error:
            return self._unmatched("tenant", pool, str(error))
        try:
            limiter = await limiters.get(pool, tenant)
            if not limiter.member.seated and call.has_costs:
                limiter = await limiters.seated(pool, tenant)
        except (DeniedError, FullError) as error:
            return self._unmatched("tenant", pool, str(error))
        except UsageError as error:
            return self._unmatched("domain", pool, str(error))
        if item.resource and item.resource not in limiter.rates:
            return self._unmatched("resource", pool, f"it has no rate {quote(item.resource)}")
        if item.plan and item.plan not in limiter.pool.rules.spec.plans:
            self.note_unmatched("plan", pool, f"it has no plan {quote(item.plan)}")
        return limiter

    def _unmatched(self, reason: str, pool: str, detail: str) -> Status:
        self.note_unmatched(reason, pool, detail)
        # A caller may choose the tenant, so a wrong one must not be a way around the limit.
        return Status(is_over=reason == "tenant")

    def _count_hits(
        self, call: GatewayCall, items: list[Item | None], statuses: list[Status]
    ) -> None:
        for descriptor, item, status in zip(call.descriptors, items, statuses, strict=True):
            outcome = "over" if status.is_over else "shadowed" if status.is_shadowed else "within"
            hits = max(item.use.takes, item.use.always) if item else 1.0
            path, outcome = (item.path, outcome) if item else ((), "unmatched")
            self._meters.rule_hits.add(call.domain, path, descriptor.entries, outcome, hits)
