"""The admin RPCs."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from typing import Any

import grpc

from commonpool._base.clock import monotonic
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1.admin_pb2_grpc import AdminServiceServicer
from commonpool_broker.inputs import limits
from commonpool_broker.inputs.text import quote, suggest
from commonpool_broker.inputs.units import format_amount
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.access.gate import Gate
from commonpool_broker.server.driver import Driver
from commonpool_broker.server.status import describe
from commonpool_broker.server.watch import Watched

_log = logging.getLogger(__name__)
_Context = grpc.aio.ServicerContext[Any, Any]
_INVALID = grpc.StatusCode.INVALID_ARGUMENT
_PATIENCE = 3.0


class AdminService(AdminServiceServicer):
    """The gate has already checked the caller."""

    def __init__(self, driver: Driver, config: Watched[Any, Any], gate: Gate) -> None:
        self._config = config
        self._driver = driver
        self._gate = gate
        self._pools = driver.replica.pools

    async def ListPools(
        self, request: admin.ListPoolsRequest, context: _Context
    ) -> admin.ListPoolsResponse:
        if request.pool:
            pools = [await self._pool(request.pool, (), context)]
        else:
            pools = [pool for _, pool in sorted(self._pools.items())]
        return admin.ListPoolsResponse(pools=map(self._describe, pools))

    async def SetCapacity(
        self, request: admin.SetCapacityRequest, context: _Context
    ) -> admin.SetCapacityResponse:
        pool = await self._pool(request.pool, request.capacities, context)
        if not request.capacities:
            await context.abort(_INVALID, "name at least one resource and its capacity")
        for name, capacity in request.capacities.items():
            if not 0 <= capacity <= limits.AMOUNT:
                detail = f"the capacity of {quote(name)} must be from 0 to {limits.AMOUNT:g}"
                await context.abort(_INVALID, detail)
            if pool.rules.in_slots and not capacity.is_integer():
                await context.abort(_INVALID, f"{quote(name)} comes in slots; give a whole number")
        await self._override(pool, dict(request.capacities), request.by, context)
        return admin.SetCapacityResponse(pool=self._describe(pool))

    async def ResetCapacity(
        self, request: admin.ResetCapacityRequest, context: _Context
    ) -> admin.ResetCapacityResponse:
        pool = await self._pool(request.pool, request.resources, context)
        resets = dict.fromkeys(request.resources or pool.rules.names)
        await self._override(pool, resets, request.by, context)
        return admin.ResetCapacityResponse(pool=self._describe(pool))

    def _describe(self, pool: Pool) -> admin.PoolStatus:
        status = describe(pool, monotonic())
        status.config_refused = not self._config.valid
        return status

    async def _pool(self, name: str, resources: Iterable[str], context: _Context) -> Pool:
        if name not in self._pools:
            detail = f"the broker has no pool {quote(name)}; {suggest(name, self._pools)}"
            await context.abort(grpc.StatusCode.NOT_FOUND, detail)
        pool = self._pools[name]
        for resource in resources:
            if resource not in pool.rules.names:
                remedy = suggest(resource, pool.rules.names)
                detail = f"pool {quote(name)} has no resource {quote(resource)}; {remedy}"
                await context.abort(grpc.StatusCode.NOT_FOUND, detail)
        return pool

    async def _override(
        self, pool: Pool, capacities: Mapping[str, float | None], by: str, context: _Context
    ) -> None:
        if by and (fault := limits.name_fault(by)):
            await context.abort(_INVALID, f"the name of who made the change {fault}")
        if self._driver.heartbeat.fault is not None or describe(pool, monotonic()).stale:
            detail = "nothing was changed, because this replica cannot reach its books in Redis"
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, detail)
        by = by or "an unnamed admin"
        at = pool.override(capacities, by, monotonic())
        self._driver.replica.on_change(pool)
        rates = {resource.name: resource.rate for resource in pool.spec.resources}
        caller, origin = {"peer": context.peer()}, context.peer()
        if (identity := self._gate.identify(context)) and identity.certificate:
            caller["certificate"] = identity.certificate
            origin += f" with certificate {identity.certificate!r}"
        for name, capacity in capacities.items():
            change = "reset"
            if capacity is not None:
                change = f"set to {format_amount(capacity, rates[name])}"
            fields = {"pool": pool.spec.name, "resource": name, "capacity": capacity, "by": by}
            _log.warning(
                "capacity of %r in pool %r %s by %r from %s",
                *(name, pool.spec.name, change, by, origin),
                extra={"fields": fields | caller},
            )
        deadline = monotonic() + _PATIENCE
        while not all(_is_stored(pool, name, at) for name in capacities):
            if monotonic() > deadline:
                detail = (
                    "Redis has not confirmed the change. It is in force on this replica, which "
                    "will store it when Redis answers; check with `commonpool pool show`"
                )
                await context.abort(grpc.StatusCode.ABORTED, detail)
            await asyncio.sleep(0.005)


def _is_stored(pool: Pool, resource: str, at: float) -> bool:
    return resource in pool.agreement.stored and pool.agreement.stored[resource].at >= at
