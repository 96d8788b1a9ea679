"""ShouldRateLimit. The domain is the pool, and docs/guides/envoy.md has the rest of the rules.

Envoy lets a request through when this call fails. So whatever its own callers can choose, such as
a key or a tenant, is answered and never fails the call.
"""

import logging
import math
from functools import lru_cache
from typing import NamedTuple

import grpc
from google.protobuf.message import DecodeError

from commonpool._base.errors import CommonpoolError, DeniedError, UsageError
from commonpool._inputs.text import quote
from commonpool._model.spec import MONTH
from commonpool_broker.server.access.callers import BAD_TOKEN
from commonpool_broker.server.access.gate import GrpcGate
from commonpool_broker.server.access.tokens import Identity
from commonpool_broker.server.envoy import descriptors
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.descriptors import Item
from commonpool_broker.server.envoy.tally import DescriptorTally
from commonpool_broker.server.local.entry import tenant_of
from commonpool_broker.server.local.errors import FullError
from commonpool_broker.server.local.members import LocalMembers
from commonpool_broker.server.local.standing import tightest, whole_seconds
from commonpool_broker.server.telemetry.logs import Quiet
from commonpool_broker.server.telemetry.meters import BrokerMeters

_log = logging.getLogger(__name__)
_SERVICE = "envoy.service.ratelimit.v3.RateLimitService"
_Context = grpc.aio.ServicerContext[bytes, envoy.Response]
_UNITS = {
    1.0: envoy.UNIT_SECOND,
    60.0: envoy.UNIT_MINUTE,
    3600.0: envoy.UNIT_HOUR,
    86400.0: envoy.UNIT_DAY,
    7 * 86400.0: envoy.UNIT_WEEK,
    MONTH: envoy.UNIT_MONTH,
}
_LARGEST = 2**32 - 1


class _Counted(NamedTuple):
    """A descriptor that has a limiter, and the resources that it is for."""

    item: Item
    tally: DescriptorTally
    resources: tuple[str, ...]


class RateLimitService:
    """Answers from the same limiters as the HTTP API."""

    def __init__(self, members: LocalMembers, gate: GrpcGate, meters: BrokerMeters) -> None:
        self._members, self._gate, self._meters = members, gate, meters
        self._quiet = Quiet()

    def add_to(self, server: grpc.aio.Server) -> None:
        """Registers the service. It parses requests itself, so a bad one gets a clear status."""
        handler: grpc.RpcMethodHandler[bytes, envoy.Response] = grpc.unary_unary_rpc_method_handler(
            self._should_rate_limit, response_serializer=envoy.Response.SerializeToString
        )
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(_SERVICE, {"ShouldRateLimit": handler})]
        )

    async def _should_rate_limit(self, data: bytes, context: _Context) -> envoy.Response:
        caller = None
        if not self._gate.callers.unchecked:
            caller = self._gate.identify(context)
            if caller is None or not caller.may("use"):
                await context.abort(grpc.StatusCode.UNAUTHENTICATED, BAD_TOKEN)
        try:
            domain, items, has_charge = descriptors.read_request(data)
        except DecodeError as error:
            self._meters.refused.labels("invalid").inc()
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"bad request: {error}")
        deciding = self._decide(domain, items, caller)
        try:
            if has_charge:
                # A charge must count even if Envoy has stopped waiting.
                return await self._members.tasks.run_to_its_end(deciding)
            return await deciding
        except CommonpoolError as error:
            await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))

    async def _decide(
        self, pool: str, items: tuple[Item, ...], caller: Identity | None
    ) -> envoy.Response:
        tallies: dict[str, DescriptorTally] = {}
        entries = [await self._place(pool, item, caller, tallies) for item in items]
        allowed = envoy.CODE_OVER_LIMIT not in entries
        went = False
        try:
            for tally in tallies.values():
                allowed = allowed and await tally.take()
            went = allowed
        finally:
            for tally in tallies.values():
                tally.settle(went)
        cause = next((each.cause for each in tallies.values() if each.cause), ("", "", ""))
        for tally in tallies.values():
            tally.count(None if allowed else cause)
        response = envoy.Response(overall_code=envoy.CODE_OK if allowed else envoy.CODE_OVER_LIMIT)
        wait = 0
        for entry in entries:
            if isinstance(entry, _Counted):
                wait = max(wait, _add_status(response, entry, allowed))
            else:
                response.statuses.add(code=entry)
        if wait:
            response.response_headers_to_add.add(key="retry-after", value=str(wait))
        return response

    async def _place(
        self, pool: str, item: Item, caller: Identity | None, tallies: dict[str, DescriptorTally]
    ) -> _Counted | envoy.Code.ValueType:
        """Adds a descriptor to its tenant's tally, or else gives its code."""
        try:
            tenant = tenant_of(caller, item.tenant)
        except (DeniedError, UsageError) as error:
            return self._unmatched("tenant", pool, str(error))
        if (tally := tallies.get(tenant)) is None:
            try:
                tally = tallies[tenant] = DescriptorTally(
                    await self._members.limiters.get(pool, tenant)
                )
            except (DeniedError, FullError) as error:
                return self._unmatched("tenant", pool, str(error))
            except UsageError as error:
                return self._unmatched("domain", pool, str(error))
        resources = tally.limiter.rates
        if item.resource:
            if item.resource not in resources:
                return self._unmatched("resource", pool, f"it has no rate {quote(item.resource)}")
            resources = (item.resource,)
        tally.add(item, resources)
        return _Counted(item, tally, resources)

    def _unmatched(self, reason: str, pool: str, detail: str) -> envoy.Code.ValueType:
        self._meters.envoy_unmatched.labels(reason).inc()
        # A caller may choose the tenant, so a wrong one must not be a way around the limit.
        is_refused = reason == "tenant"
        if self._quiet.is_due(f"{reason} {quote(pool)}"):
            effect = "refused" if is_refused else "not limited"
            _log.warning("Envoy's calls for domain %s are %s: %s", quote(pool), effect, detail)
        return envoy.CODE_OVER_LIMIT if is_refused else envoy.CODE_OK


def _add_status(response: envoy.Response, entry: _Counted, allowed: bool) -> int:
    """Describes the descriptor's tightest resource. Gives the seconds to wait if it is over."""
    item, tally, resources = entry
    limiter = tally.limiter
    each = []
    for name in resources:
        verdict = tally.outcome(item, name, allowed)
        each.append((verdict, tightest(limiter.pool, limiter.tenant, name, verdict)))
    verdict, standing = min(
        each, key=lambda x: (x[0].allowed, x[1].remaining if x[1] else math.inf)
    )
    status = response.statuses.add(code=envoy.CODE_OK if verdict.allowed else envoy.CODE_OVER_LIMIT)
    if standing:
        status.current_limit.CopyFrom(_limit(standing.amount, standing.period))
        status.limit_remaining = min(standing.remaining, _LARGEST)
        status.duration_until_reset.seconds = min(standing.reset, _LARGEST)
    return 0 if verdict.allowed else whole_seconds(verdict.retry_after)


@lru_cache(maxsize=1024)
def _limit(amount: float, period: float) -> envoy.Limit:
    # Envoy has only these units, so another period is given in the next longer one.
    unit = next((seconds for seconds in _UNITS if seconds >= period), MONTH)
    count = min(round(amount * unit / period), _LARGEST)
    return envoy.Limit(requests_per_unit=count, unit=_UNITS[unit])
