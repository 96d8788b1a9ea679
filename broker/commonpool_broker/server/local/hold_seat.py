"""One hold's member. Each hold has its own, so that it can move between replicas by itself."""

import base64
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from commonpool._base.clock import monotonic
from commonpool._base.customers import Customer, digest_of
from commonpool._base.errors import ClosedError, UnavailableError
from commonpool._base.waiting import suspend
from commonpool._policy.saved import SavedAgent
from commonpool._protocol.member import key_holdings
from commonpool._slots import accounts
from commonpool._slots.holder import SlotHolder
from commonpool._slots.holds import SHORTEST_WAIT, Hold, Wanted, counts_as_waiting, why_waiting
from commonpool._transport.seating import LiveMember, check
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica
from commonpool_broker.server.local.hold_receipt import HoldReceipt
from commonpool_broker.server.local.link import PATIENCE, Link

# A renewal gives at least this fraction of the pool's lease.
_FRESH = 0.95
# One generator serves every hold, since making one takes longer than the rest of a member.
_rng = np.random.default_rng()


class _Holder(SlotHolder):
    """Slots for a single hold, which may have begun at another seat."""

    def __init__(self, pool: str) -> None:
        super().__init__(pool, _rng)
        self.hold: Hold | None = None
        #: The hold that the join brings, and when its averages were read by our clock.
        self.brought: tuple[HoldReceipt, float] | None = None

    def averages(self, agent: str, now: float) -> SavedAgent:
        return self._accounts.read(agent, now)

    def remember(self, agent: str, averages: SavedAgent, at: float) -> None:
        self._accounts.restore(agent, averages, at)

    def start(self, signal: wire.Signal, now: float) -> None:
        super().start(signal, now)
        if self.brought and self.brought[0].amounts.keys() <= set(self.names):
            self._resume(*self.brought)
            self._reweigh(now)
            self._toss_all(now, holders=True)

    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        is_welcome, self.brought = self.brought is not None, None
        if is_welcome and self.hold and any(np.less(amounts, self.holds())):
            # The replica did not accept the ticket, so the slots are not booked here.
            self._lose(self.hold, now)
        super().take(amounts, token, now)

    def _run_out(self, hold: Hold, now: float) -> None:
        """Its slots are freed only once its receipt says that it is over."""

    def _resume(self, receipt: HoldReceipt, since: float) -> None:
        self.remember(receipt.agent, receipt.averages, since)
        hold = self.hold = Hold(
            next(self._numbers), receipt.agent, receipt.amounts, since, Customer(receipt.key)
        )
        account = self._accounts.open(hold.agent, 0.0, since)
        self._costs.adopt(account, None)
        self._count(account, accounts.WANT, hold, 1)
        self._enqueue(account, hold, since)
        self._grant(hold, since)
        hold.token, hold.ends = receipt.token, math.inf
        self._timers.cancel(hold)
        if receipt.ends:
            self._limit(hold, since + receipt.ends - receipt.averaged_at)
        if receipt.recalled:
            self._recall(self.names.index(next(iter(hold.amounts))), 1)


class _HoldMember(LiveMember):
    """`on_news` is called after each update from the replica."""

    holder: _Holder

    def __init__(
        self, pool: str, tenant: str, process: wire.Process, on_news: Callable[[], object]
    ) -> None:
        super().__init__(pool, tenant, _Holder(pool), process)
        self.on_news = on_news

    @property
    def ticket(self) -> str:
        return base64.b64encode(self._ticket.SerializeToString() if self._ticket else b"").decode()

    @property
    def is_renewing(self) -> bool:
        return self.stalls_at < math.inf or self.must_renew(monotonic())

    def renew(self) -> None:
        if not self.is_renewing:
            self._renew_at = monotonic()

    def receive(self, update: wire.Update, now: float) -> None:
        super().receive(update, now)
        self.on_news()

    def _join(self, now: float) -> wire.Join:
        join = super()._join(now)
        if self.holder.brought:
            receipt, _ = self.holder.brought
            join.ticket.ParseFromString(base64.b64decode(receipt.ticket))
            join.holds.update(receipt.amounts)
            if key := digest_of(receipt.key):
                join.keys.extend(key_holdings({(key, r): n for r, n in receipt.amounts.items()}))
        return join


class HoldSeat:
    """End it with `leave`, or with `let_go` if another replica may be taking the hold over."""

    def __init__(self, replica: Replica, pool: Pool, tenant: str, agent: str, host: str) -> None:
        self.pool, self.tenant, self._host = pool, tenant, host
        #: Called when the hold has been recalled or lost, or the pool has begun a recovery.
        self.on_change: Callable[[], object] = lambda: None
        self._replica, self._link = replica, Link(replica, tenant)
        process = wire.Process(host=host, name=f"HTTP hold of {agent}" if agent else "HTTP hold")
        self._member = _HoldMember(pool.spec.name, tenant, process, self._hear)
        self._holder = self._member.holder
        self._state = (False, False, False)

    @property
    def hold(self) -> Hold:
        """Once `take` or `arrive` has succeeded."""
        assert self._holder.hold is not None
        return self._holder.hold

    @property
    def is_held(self) -> bool:
        """Whether this seat has the slots."""
        hold, member = self._holder.hold, self._member
        is_live = member.seated and not member.error and monotonic() < member.lease_end
        return bool(hold and hold.token is not None and not hold.over and is_live)

    @property
    def obstacle(self) -> wire.Obstacle | None:
        """Why the replica cannot hand out free slots, if it cannot."""
        return self._member.obstacle

    async def take(
        self,
        wanted: Wanted,
        agent: str,
        customer: Customer,
        known: tuple[SavedAgent, float] | None,
        wait: float,
    ) -> bool:
        """Waits for the slots. `known` has the agent's averages, and when they were read."""
        deadline, member, holder = monotonic() + wait, self._member, self._holder
        self._link.seat(member)
        await self._until(lambda: member.seated, monotonic() + PATIENCE, must=True)
        if known:
            holder.remember(agent, *known)
        waits = counts_as_waiting(wait, member.obstacle)
        hold = holder.hold = holder.request(wanted, agent, None, monotonic(), customer, waits=waits)
        self._link.touch(member)
        self._link.exchange()
        asked_at = monotonic()

        def is_decided() -> bool:
            return hold.token is not None or hold.over

        await self._until(is_decided, max(deadline, asked_at + SHORTEST_WAIT))
        # A slow replica must not call the pool full before it has looked.
        while not is_decided() and self.pool.pace.written_at < asked_at:
            await self._until(is_decided, monotonic() + SHORTEST_WAIT / 5)
            if not is_decided() and monotonic() > asked_at + PATIENCE:
                raise self._outage()
        if hold.error:
            raise hold.error
        return self.is_held

    def count(self, *, admitted: bool, waited: float) -> None:
        """Counts what the caller of `take` is told in the end."""
        outcomes = self._holder.outcomes
        if admitted:
            outcomes.admit(self.hold.amounts, waited)
        else:
            outcomes.refuse(cause=why_waiting(self.hold)[0], key=self.hold.customer.key)
        # If the hold moves to another replica, this seat sends no further note to carry the count.
        if counts := outcomes.take(self.pool.rules.names):
            self.pool.recorder.count(self.tenant, counts, monotonic())

    async def arrive(self, receipt: HoldReceipt) -> bool:
        """Joins with a hold's ticket, and says whether its slots are booked here too now.

        The old seat is not released before `renew` or `leave`.
        """
        now, member = monotonic(), self._member
        age = max(self.pool.books_time(now) - receipt.averaged_at, 0.0)
        self._holder.brought = (receipt, now - age)
        self._link.seat(member)
        self._link.is_muted = True
        await self._until(lambda: member.seated, now + PATIENCE, must=True)
        return self.is_held and self.pool.books_time(monotonic()) < receipt.until

    async def renew(self) -> float | None:
        """Renews the lease. Gives the hold's end, or None if this seat no longer has the slots."""
        if not self.is_held:
            return None
        member, self._link.is_muted, now = self._member, False, monotonic()
        self._ask_to_renew()
        if member.is_renewing or member.lease_end < now + self.pool.rules.spec.lease * _FRESH:
            # No lease outlasts the replica's row, whose next write may be a long way off.
            self.pool.changed(now)
            self._replica.on_change(self.pool)
            self._ask_to_renew()
            await self._until(
                lambda: not (self.is_held and member.is_renewing), now + PATIENCE, must=True
            )
        return min(member.lease_end, self.hold.ends) if self.is_held else None

    def receipt(self, until: float, moves: int) -> HoldReceipt:
        """The hold as it stands. `until` is by the books' clock."""
        hold, now = self.hold, monotonic()
        assert hold.token is not None
        return HoldReceipt(
            self.tenant,
            hold.agent,
            hold.amounts,
            hold.token,
            self._member.ticket,
            until,
            hold.recalled,
            self._holder.averages(hold.agent, now),
            self.pool.books_time(now),
            moves,
            host=self._host,
            key=hold.customer.key,
            ends=self.pool.books_time(hold.ends) if hold.ends < math.inf else 0.0,
        )

    def averages(self) -> tuple[SavedAgent, float] | None:
        """Those of the hold's agent, with the time, if a hold was asked for."""
        hold, now = self._holder.hold, monotonic()
        return (self._holder.averages(hold.agent, now), now) if hold else None

    def leave(self, why: ClosedError | None = None) -> None:
        """Frees the slots at once. A wait for them raises `why`."""
        self.on_change = lambda: None
        self._link.close(why)

    def let_go(self) -> None:
        """The slots stay counted until another seat takes them over, or the lease ends."""
        self.on_change = lambda: None
        self._link.cut()

    def _ask_to_renew(self) -> None:
        self._member.renew()
        self._link.touch(self._member)
        self._link.exchange()

    async def _until(self, done: Callable[[], object], deadline: float, must: bool = False) -> None:
        member = self._member
        wait = partial(self._link.until, member, lambda: done() or member.error, deadline)
        is_done = await suspend(wait)
        check(member)
        if must and not is_done:
            raise self._outage()

    def _outage(self) -> UnavailableError:
        obstacle = self._member.obstacle
        return UnavailableError(obstacle.detail if obstacle else self._link.outage("in time"))

    def _hear(self) -> None:
        hold, member = self._holder.hold, self._member
        if hold is None or hold.token is None:
            return
        if not member.seated:
            # The hold has most likely moved. If this member joined again, it would take it back.
            self._link.is_muted = True
        recovers = bool(member.obstacle and member.obstacle.kind == wire.OBSTACLE_KIND_RECOVERY)
        if (state := (self.is_held, hold.recalled, recovers)) != self._state:
            self._state = state
            self.on_change()
