"""Holds that outlast the caller's connection, and that any replica can renew or release.

A hold is a member with a seat, so the ledger counts it like any other. Its receipt in Redis says
where that seat is. A replica that is asked about a hold that sits elsewhere moves the seat here, as
a client that reconnects would. Three rules keep two replicas from both acting for one hold:

1. A receipt changes only by a swap, which fails if another replica has written it meanwhile.
2. A replica claims the receipt before it moves the seat, and stores the new seat's ticket before it
   releases the old seat. So the receipt names a live seat whenever a replica dies.
3. A replica frees the slots only after it has swapped in a receipt that says that the hold is over.
   If it cannot, it lets go of the seat, which then stays counted until its lease ends.
"""

import asyncio
import logging
import weakref
from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._base.customers import Customer
from commonpool._base.errors import (
    ClosedError,
    CommonpoolError,
    DeniedError,
    UnavailableError,
    UsageError,
)
from commonpool._inputs import limits
from commonpool._policy.saved import SavedAgent
from commonpool._protocol.outcomes import Cause
from commonpool._slots.holds import Wanted, why_waiting
from commonpool_broker.books.faults import BooksError
from commonpool_broker.books.store import Store
from commonpool_broker.replica.evictions import EVICTED_DETAIL
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.access.tokens import Identity
from commonpool_broker.server.local import hold_receipt
from commonpool_broker.server.local.entry import Pools, Room, may_act_as, way_to_use
from commonpool_broker.server.local.errors import NotFoundError
from commonpool_broker.server.local.hold_receipt import HoldReceipt
from commonpool_broker.server.local.hold_seat import HoldSeat
from commonpool_broker.server.local.link import PATIENCE
from commonpool_broker.server.local.tasks import Tasks

_log = logging.getLogger(__name__)
_MOVED = "another request has moved this hold meanwhile; send one at a time, and try again"
_ENDED = "there is no such hold, or it has ended; stop using its slots"
_EVICTED = "an operator has evicted this hold; stop using its slots"
# A receipt outlasts its hold by this many seconds, so that the replica that has it can end it.
_LINGER = 10.0
# A claim keeps other replicas off for at most this fraction of a lease, in case its maker dies.
_CLAIM = 0.2
_POLL, _RETRY = 0.02, 0.5
_AGENTS_REMEMBERED = 10_000


class Held(NamedTuple):
    """What a caller is told of its hold."""

    id: str
    token: int
    #: By this replica's clock.
    until: float
    recalled: bool


class Refused(NamedTuple):
    """The slots did not come in time."""

    detail: str
    retry_after: float
    resources: list[str]
    #: Only a key's refusal has one.
    cause: Cause | None


@dataclass(eq=False)
class _Here:
    """A hold whose seat is on this replica, with the receipt that we last stored for it."""

    id: str
    seat: HoldSeat
    text: str = ""
    moves: int = 0
    #: What that receipt says: when the hold ends, but by our clock, and whether it is recalled.
    until: float = 0.0
    recalled: bool = False
    timer: asyncio.TimerHandle | None = None


class Holds:
    """Every call may raise the SDK's errors or BooksError."""

    def __init__(self, pools: Pools, store: Store, tasks: Tasks) -> None:
        self._pools, self._store, self._tasks = pools, store, tasks
        self._room = Room("holds", limits.HOLDS_PER_REPLICA, limits.HOLDS_PER_TENANT)
        self._here: dict[str, _Here] = {}
        self._locks = weakref.WeakValueDictionary[str, asyncio.Lock]()
        self._agents: OrderedDict[tuple[str, str, str], tuple[SavedAgent, float]] = OrderedDict()
        self._taking: set[HoldSeat] = set()

    async def take(
        self,
        name: str,
        tenant: str,
        wanted: Wanted,
        agent: str,
        customer: Customer,
        wait: float,
        host: str,
    ) -> Held | Refused:
        """Waits for slots. If the call is cancelled, they are freed. `host` is the caller's."""
        pool = self._pools.to_join(name, tenant)
        if pool.spec.policy != "binary":
            raise UsageError(f"pool {name!r} has no slots to hold; {way_to_use(pool.spec)}")
        here, since = self._open(hold_receipt.new_id(name), pool, tenant, agent, host), monotonic()
        self._taking.add(here.seat)
        try:
            known = self._agents.get((name, tenant, agent))
            if await here.seat.take(wanted, agent, customer, known, wait) and await self._extend(
                here
            ):
                self._pools.check_open()
                here.seat.count(admitted=True, waited=monotonic() - since)
                return self._keep(here)
        except BaseException:
            self._close(here, free=True)
            raise
        finally:
            self._taking.remove(here.seat)
        obstacle, (cause, why) = here.seat.obstacle, why_waiting(here.seat.hold)
        here.seat.count(admitted=False, waited=0.0)
        self._close(here, free=True)
        detail = obstacle.detail if obstacle else why if cause else "the pool is full"
        return Refused(detail, pool.rules.spec.round, list(here.seat.hold.amounts), cause)

    async def renew(self, hold_id: str, caller: Identity | None) -> Held:
        """Gives the hold a fresh lease. It goes on to its end if the call is cancelled."""
        return await self._tasks.run_to_its_end(self._renew(hold_id, caller))

    async def release(self, hold_id: str, caller: Identity | None) -> None:
        """Frees the hold's slots. It goes on to its end if the call is cancelled."""
        await self._tasks.run_to_its_end(self._release(hold_id, caller))

    def close(self, why: ClosedError) -> None:
        """Ends every wait, and leaves every hold for another replica to take over."""
        for seat in list(self._taking):
            seat.leave(why)
        for here in list(self._here.values()):
            self._close(here, free=False)

    async def _renew(self, hold_id: str, caller: Identity | None) -> Held:
        async with self._lock(hold_id):
            if here := self._running_here(hold_id, caller):
                if await self._extend(here):
                    return self._keep(here)
                self._close(here, free=False)
            here = await self._move_here(hold_id, caller)
            try:
                is_ours = await self._store_receipt(here, here.until, is_moving=True)
                if is_ours and await self._extend(here):
                    return self._keep(here)
                raise UnavailableError(_MOVED)
            except BaseException:
                self._close(here, free=False)
                raise

    async def _release(self, hold_id: str, caller: Identity | None) -> None:
        async with self._lock(hold_id):
            here = self._running_here(hold_id, caller)
            if here and await self._end(here):
                return
            if not await self._end(await self._move_here(hold_id, caller)):
                raise UnavailableError(_MOVED)

    def _running_here(self, hold_id: str, caller: Identity | None) -> _Here | None:
        here = self._here.get(hold_id)
        if here and not may_act_as(caller, here.seat.tenant):
            raise NotFoundError(_ENDED)
        return here if here and here.seat.is_held and monotonic() < here.until else None

    async def _move_here(self, hold_id: str, caller: Identity | None) -> _Here:
        """Claims a hold, and books its slots at a new seat beside the old one."""
        pool, text, receipt = await self._claim(hold_id, caller)
        if stale := self._here.get(hold_id):
            self._close(stale, free=False)
        pool, now = self._pools.to_join(pool.spec.name, receipt.tenant), monotonic()
        here = self._open(hold_id, pool, receipt.tenant, receipt.agent, receipt.host)
        here.text, here.moves = text, receipt.moves
        here.until = now + receipt.until - pool.books_time(now)
        try:
            if not await here.seat.arrive(receipt):
                raise NotFoundError(_ENDED)
        except BaseException as error:
            self._close(here, free=False)
            if isinstance(error, DeniedError) and str(error) == EVICTED_DETAIL:
                raise NotFoundError(_EVICTED) from None
            raise
        return here

    async def _claim(self, hold_id: str, caller: Identity | None) -> tuple[Pool, str, HoldReceipt]:
        self._pools.check_open()
        if (pool := self._pools.replica.pools.get(name := hold_receipt.pool_of(hold_id))) is None:
            raise NotFoundError(_ENDED)
        give_up_at = monotonic() + 2 * PATIENCE
        text = await self._store.read_receipt(name, f"hold {hold_id}")
        while monotonic() < give_up_at:
            receipt, time = hold_receipt.decode(text), pool.books_time(monotonic())
            if receipt and not may_act_as(caller, receipt.tenant):
                raise NotFoundError(_ENDED)
            if not receipt or time >= receipt.until:
                if pool.ledger.recovery is not None and not (receipt and receipt.until == 0):
                    raise UnavailableError(
                        "Redis may have lost this hold's receipt, which the replica that has the "
                        "hold would write again; try again until the hold's time runs out"
                    )
                raise NotFoundError(_ENDED)
            if time < receipt.moving_until:
                await asyncio.sleep(_POLL)
                text = await self._store.read_receipt(name, f"hold {hold_id}")
                continue
            receipt = receipt._replace(moves=receipt.moves + 1, moving_until=_claim_end(pool))
            claim, life = receipt.encode(), receipt.until - time + _LINGER
            text = await self._store.swap_receipt(name, f"hold {hold_id}", text, claim, life)
            if text == claim:
                return pool, text, receipt
        raise UnavailableError(_MOVED)

    async def _extend(self, here: _Here) -> bool:
        """Renews the seat and then the receipt. False means that the hold is not here any more."""
        until = await here.seat.renew()
        return until is not None and await self._store_receipt(here, until)

    async def _end(self, here: _Here) -> bool:
        """Frees the slots, unless another replica has claimed the hold."""
        is_ours = False
        try:
            is_ours = await self._store_receipt(here, None)
        finally:
            self._close(here, free=is_ours)
        return is_ours

    async def _store_receipt(
        self, here: _Here, until: float | None, *, is_moving: bool = False
    ) -> bool:
        """Says whether the hold is still ours. `until` is None for a hold that is over."""
        pool, name = here.seat.pool, f"hold {here.id}"
        receipt = here.seat.receipt(0.0 if until is None else pool.books_time(until), here.moves)
        text = receipt._replace(moving_until=_claim_end(pool) if is_moving else 0.0).encode()
        life = max((until or here.until) - monotonic(), 0.0) + _LINGER
        old = here.text
        for _ in range(2):
            old = await self._store.swap_receipt(pool.spec.name, name, old, text, life)
            if old == text:
                here.text, here.until, here.recalled = text, until or 0.0, receipt.recalled
                return True
            # Redis may have lost our last write, or taken one whose answer we lost.
            found = hold_receipt.decode(old)
            if found and (found.moves > here.moves or not found.until):
                break
            if until is None and not (found and found.moves == here.moves):
                # What Redis lost may have been another replica's claim.
                here.seat.let_go()
        return False

    def _keep(self, here: _Here) -> Held:
        """Looks after the hold until its time runs out."""
        self._here[here.id], hold = here, here.seat.hold
        here.seat.on_change = lambda: self._tasks.start(self._look_after(here))
        self._set_timer(here, 0.0)
        assert hold.token is not None
        return Held(here.id, hold.token, here.until, hold.recalled)

    def _set_timer(self, here: _Here, soonest: float) -> None:
        if here.timer is not None:
            here.timer.cancel()
        delay = 0.0 if here.recalled != here.seat.hold.recalled else here.until - monotonic()
        loop = asyncio.get_running_loop()
        here.timer = loop.call_later(max(delay, soonest) + _POLL, here.seat.on_change)

    async def _look_after(self, here: _Here) -> None:
        """Ends a hold whose time is up, and stores what another replica would need to know."""
        async with self._lock(here.id):
            if self._here.get(here.id) is not here:
                return
            try:
                if here.seat.is_held and monotonic() >= here.until:
                    await self._end(here)
                elif here.seat.is_held and await self._store_receipt(here, here.until):
                    self._set_timer(here, 0.0)
                else:
                    self._close(here, free=False)
            except (BooksError, CommonpoolError) as error:
                _log.debug("a hold's receipt was not stored: %s", error)
                if self._here.get(here.id) is here:
                    self._set_timer(here, _RETRY)

    def _open(self, hold_id: str, pool: Pool, tenant: str, agent: str, host: str) -> _Here:
        self._room.enter(tenant)
        return _Here(hold_id, HoldSeat(self._pools.replica, pool, tenant, agent, host))

    def _close(self, here: _Here, *, free: bool) -> None:
        seat = here.seat
        if (averages := seat.averages()) and seat.hold.agent:
            place = (seat.pool.spec.name, seat.tenant, seat.hold.agent)
            self._agents[place] = averages
            self._agents.move_to_end(place)
            if len(self._agents) > _AGENTS_REMEMBERED:
                self._agents.popitem(last=False)
        if self._here.get(here.id) is here:
            del self._here[here.id]
        if here.timer is not None:
            here.timer.cancel()
        self._room.leave(seat.tenant)
        (seat.leave if free else seat.let_go)()

    def _lock(self, hold_id: str) -> asyncio.Lock:
        return self._locks.setdefault(hold_id, asyncio.Lock())


def _claim_end(pool: Pool) -> float:
    return pool.books_time(monotonic()) + min(pool.rules.spec.lease * _CLAIM, PATIENCE)
