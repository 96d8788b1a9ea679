"""The admin RPCs."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import grpc

from commonpool._base.clock import monotonic
from commonpool._inputs import limits
from commonpool._inputs.text import quote, suggest
from commonpool._inputs.units import format_amount, format_in
from commonpool._model.quota_text import format_quota, window_name
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1.admin_pb2_grpc import AdminServiceServicer
from commonpool_broker.model.inquiries import Selection
from commonpool_broker.permits.quotas.quota import Quota
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.access.gate import GrpcGate
from commonpool_broker.server.admin.quota_status import find_quota
from commonpool_broker.server.admin.status import describe
from commonpool_broker.server.admin.survey import Survey
from commonpool_broker.server.driver import Driver

_log = logging.getLogger(__name__)
_Context = grpc.aio.ServicerContext[Any, Any]
_INVALID = grpc.StatusCode.INVALID_ARGUMENT
_PATIENCE, _BRIEF = 3.0, 0.25
_UNNAMED = "an unnamed admin"
_OUT_OF_TOUCH = "nothing was changed, because this replica cannot reach its books in Redis"
_UNCONFIRMED = (
    "Redis has not confirmed the change. It is in force on this replica, which "
    "will store it when Redis answers; check with `commonpool pool show`"
)


class AdminService(AdminServiceServicer):
    """The gate has already checked the caller."""

    def __init__(self, driver: Driver, survey: Survey, gate: GrpcGate) -> None:
        self._survey = survey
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
        return admin.ListPoolsResponse(pools=await self._survey.statuses(pools))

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
        return admin.SetCapacityResponse(pool=await self._describe(pool))

    async def ResetCapacity(
        self, request: admin.ResetCapacityRequest, context: _Context
    ) -> admin.ResetCapacityResponse:
        pool = await self._pool(request.pool, request.resources, context)
        resets = dict.fromkeys(request.resources or pool.rules.names)
        await self._override(pool, resets, request.by, context)
        return admin.ResetCapacityResponse(pool=await self._describe(pool))

    async def SetSpent(
        self, request: admin.SetSpentRequest, context: _Context
    ) -> admin.SetSpentResponse:
        pool = await self._pool(request.pool, request.spent, context)
        if not request.spent:
            await context.abort(_INVALID, "name at least one resource and what is spent of it")
        for name, amount in request.spent.items():
            if not 0 <= amount <= limits.AMOUNT:
                detail = f"what is spent of {quote(name)} must be from 0 to {limits.AMOUNT:g}"
                await context.abort(_INVALID, detail)
        await self._quotas(pool, request, context)
        await self._check_change(pool, request.by, context)
        allotment, deadline = pool.quotas, monotonic() + _PATIENCE
        # The books take the difference from the count, and a quiet replica's can be seconds old.
        if not (await self._exchange(pool, deadline) and allotment.is_known):
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, _OUT_OF_TOUCH)
        # A reload may have changed the quotas meanwhile.
        for name, quota in (await self._quotas(pool, request, context)).items():
            now, amount = monotonic(), request.spent[name]
            was = quota.spent(allotment.earliest(now))
            pool.set_spent(quota, amount, now)
            whose = f" for tenant {quota.tenant!r}" if quota.tenant else ""
            what = (
                f"spending of {name!r} against {format_quota(quota.spec)}{whose} in pool "
                f"{request.pool!r} set from {format_amount(was)} to {format_amount(amount)}"
            )
            fields = {"pool": request.pool, "resource": name, "tenant": quota.tenant}
            counts = {"window": window_name(quota.spec), "spent": amount, "was": was}
            self._log_change(what, {**fields, **counts}, request.by or _UNNAMED, context)
        # A busy replica always has newer spending to store. The first write may have been on its
        # way already, but the second has the change.
        for _ in range(2):
            if not allotment.is_stored and not await self._exchange(pool, deadline):
                await context.abort(grpc.StatusCode.ABORTED, _UNCONFIRMED)
        return admin.SetSpentResponse(pool=await self._describe(pool))

    async def ListMembers(
        self, request: admin.ListMembersRequest, context: _Context
    ) -> admin.ListMembersResponse:
        pool = await self._pool(request.pool, (), context)
        if len(request.page_token) > limits.NAME_LENGTH:
            await context.abort(_INVALID, "this page token is not from a page of members")
        most = min(request.page_size or limits.MEMBERS_PER_PAGE, limits.MEMBERS_PER_PAGE)
        return await self._members(pool, Selection(most, request.page_token))

    async def EvictMember(
        self, request: admin.EvictMemberRequest, context: _Context
    ) -> admin.EvictMemberResponse:
        pool = await self._pool(request.pool, (), context)
        await self._check_change(pool, request.by, context)
        member, evictions = await self._member(pool, request.member, context), pool.roster.evictions
        if len(evictions) >= limits.EVICTIONS_PER_POOL and member.id not in evictions:
            detail = "the pool is at its limit of recent evictions; see docs/reference/limits.md"
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, detail)
        free_within = pool.evictor.evict(member.id, member.lease_ends_at, monotonic())
        self._driver.replica.on_change(pool)
        what = (
            f"member {member.id} of tenant {member.tenant!r} on host {member.host!r} evicted from "
            f"pool {request.pool!r}"
        )
        fields = {"pool": request.pool, "member": member.id, "tenant": member.tenant}
        process = {"host": member.host, "pid": member.pid or None}
        self._log_change(what, {**fields, **process}, request.by or _UNNAMED, context)
        if not await _until(lambda: evictions.is_stored(member.id), monotonic() + _PATIENCE):
            await context.abort(grpc.StatusCode.ABORTED, _UNCONFIRMED)
        return admin.EvictMemberResponse(member=member, free_within=free_within)

    async def _describe(self, pool: Pool) -> admin.PoolStatus:
        return (await self._survey.statuses([pool]))[0]

    async def _members(self, pool: Pool, selection: Selection) -> admin.ListMembersResponse:
        if not pool.roster.members and self._driver.heartbeat.fault is None:
            # A replica with no members is slow to read the books, so it may not know of another.
            await self._exchange(pool, monotonic() + _BRIEF)
        return (await self._survey.members([pool], selection))[0]

    async def _member(self, pool: Pool, name: str, context: _Context) -> admin.MemberStatus:
        found = await self._members(pool, Selection(1, name[: limits.NAME_LENGTH]))
        if not (found.members and found.members[0].id == name):
            code, remedy = grpc.StatusCode.NOT_FOUND, "`commonpool members` lists their ids"
            if found.silent_replicas:
                code = grpc.StatusCode.FAILED_PRECONDITION
                remedy = "it may be on a replica that did not answer, so try again"
            detail = f"pool {quote(pool.spec.name)} has no member {quote(name)}; {remedy}"
            await context.abort(code, detail)
        return found.members[0]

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
        await self._check_change(pool, by, context)
        by = by or _UNNAMED
        at = pool.definition.override(capacities, by, monotonic())
        self._driver.replica.on_change(pool)
        units = {resource.name: resource.unit for resource in pool.spec.resources}
        for name, capacity in capacities.items():
            change = "reset"
            if capacity is not None:
                change = f"set to {format_in(capacity, units[name])}"
            fields = {"pool": pool.spec.name, "resource": name, "capacity": capacity}
            what = f"capacity of {name!r} in pool {pool.spec.name!r} {change}"
            self._log_change(what, fields, by, context)
        deadline = monotonic() + _PATIENCE
        if not await _until(lambda: all(_is_stored(pool, n, at) for n in capacities), deadline):
            await context.abort(grpc.StatusCode.ABORTED, _UNCONFIRMED)

    async def _quotas(
        self, pool: Pool, request: admin.SetSpentRequest, context: _Context
    ) -> dict[str, Quota]:
        try:
            return {n: find_quota(pool, n, request.tenant, request.window) for n in request.spent}
        except LookupError as error:
            await context.abort(grpc.StatusCode.NOT_FOUND, str(error))
        except ValueError as error:
            await context.abort(_INVALID, str(error))

    async def _exchange(self, pool: Pool, deadline: float) -> bool:
        """Has the pool write to its books and read them. Says whether it did so in time."""
        version = pool.ledger.version
        pool.write_soon(monotonic())
        self._driver.replica.on_change(pool)
        return await _until(lambda: pool.ledger.version > version, deadline)

    async def _check_change(self, pool: Pool, by: str, context: _Context) -> None:
        if by and (fault := limits.name_fault(by)):
            await context.abort(_INVALID, f"the name of who made the change {fault}")
        if self._driver.heartbeat.fault is not None or describe(pool, monotonic()).stale:
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, _OUT_OF_TOUCH)

    def _log_change(
        self, what: str, fields: Mapping[str, object], by: str, context: _Context
    ) -> None:
        caller, origin = {"by": by, "peer": context.peer()}, context.peer()
        if (identity := self._gate.identify(context)) and identity.certificate:
            caller["certificate"] = identity.certificate
            origin += f" with certificate {identity.certificate!r}"
        _log.warning("%s by %r from %s", what, by, origin, extra={"fields": {**fields, **caller}})


async def _until(is_done: Callable[[], bool], deadline: float) -> bool:
    while not is_done():
        if monotonic() > deadline:
            return False
        await asyncio.sleep(0.005)
    return True


def _is_stored(pool: Pool, resource: str, at: float) -> bool:
    stored = pool.definition.agreement.stored
    return resource in stored and stored[resource].at >= at
