"""One replica's members' holds of several slots, from the report that lists one to its grant.

`policy/hold_queue.py` has the rules. This keeps the state that they need, and turns their
result into allocations for the ledger.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from commonpool._base.arrays import Array
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import GRANTED, Seat
from commonpool_broker.ledger.sharing import share_out
from commonpool_broker.model import columns as col
from commonpool_broker.model.records import Reply, Turn
from commonpool_broker.policy.allocations import allocate
from commonpool_broker.policy.division import longest_wait_first
from commonpool_broker.policy.excess import Excess
from commonpool_broker.policy.hold_queue import Division, largest_holds, period
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals, is_fresh
from commonpool_broker.replica.claims import Listed


@dataclass(eq=False, slots=True)
class _Waiter:
    seat: Seat
    id: int
    amounts: tuple[float, ...]
    #: When it was first listed, and when its member says that its turn comes.
    arrived: float
    ready_at: float
    #: Set once it is the next of its tenant's holds here.
    turn: Turn | None = None


class Waiters:
    """Times are by the books' clock."""

    def __init__(self, ledger: Ledger) -> None:
        #: What the row must say, as of the latest `share_out`.
        self.turns: tuple[Turn, ...] = ()
        #: When `share_out` may give another result although nothing has changed.
        self.look_again_at = math.inf
        self._ledger = ledger
        self._waiting: dict[Seat, dict[int, _Waiter]] = {}
        self._elsewhere: list[tuple[int, Turn]] = []
        # The waiters that the latest allocations are for, and each seat's allocation.
        self._chosen: dict[Seat, tuple[list[int], Array]] = {}
        # Waiters that were granted, with the sequence of the grant, until the member has seen it.
        self._started: dict[Seat, dict[int, int]] = {}
        # None until the pool has had a hold of several slots.
        self._excess: Excess | None = None

    @property
    def idle(self) -> bool:
        """Whether the pool has no queue, as far as this replica knows."""
        return not (self._waiting or self._started or self._elsewhere)

    def report(self, seat: Seat, listed: Sequence[Listed], grant: int, now: float) -> bool:
        """Takes a report's waiters, and the grant that it has seen. Says if anything changed."""
        before, started = self._waiting.pop(seat, {}), self._started.pop(seat, {})
        if not (listed or before or started):
            return False
        if unseen := {number: at for number, at in started.items() if at > grant}:
            self._started[seat] = unseen
        changed, after = unseen != started, {}
        for number, amounts, delay in listed:
            if number in unseen:
                continue
            waiter = before.get(number)
            if waiter is None or waiter.amounts != amounts:
                waiter, changed = _Waiter(seat, number, amounts, now, now + delay), True
            elif waiter.ready_at == math.inf and delay < math.inf:
                waiter.ready_at, changed = now + delay, True
            after[number] = waiter
        if after:
            self._waiting[seat] = after
        return changed or len(after) != len(before)

    def forget(self, seat: Seat) -> None:
        """The seat's member has gone. It lists its waiters again wherever it joins."""
        for each in (self._waiting, self._chosen, self._started):
            each.pop(seat, None)

    def read(self, reply: Reply, shape: str) -> bool:
        """Takes the other replicas' turns, and says whether they changed."""
        before, self._elsewhere = (
            self._elsewhere,
            [
                (entry.row.replica, turn)
                for entry in reply.others
                if entry.row.turns and entry.row.shape == shape and is_fresh(entry)
                for turn in entry.row.turns
            ],
        )
        return before != self._elsewhere

    def name(self, seat: Seat, grant: wire.Grant) -> None:
        """Says in a grant which waiters it is for."""
        if seat in self._chosen:
            numbers, allocation = self._chosen[seat]
            # Another replica may have booked the slots first. The member gives a part back.
            if (self._ledger.seats.table[seat.index, GRANTED] >= allocation).all():
                del self._chosen[seat]
                waiting = self._waiting.pop(seat, {})
                if left := {n: waiter for n, waiter in waiting.items() if n not in numbers}:
                    self._waiting[seat] = left
                self._started.setdefault(seat, {}).update(dict.fromkeys(numbers, grant.sequence))
        if seat in self._started:
            grant.started.extend(self._started[seat])
            grant.acknowledge = True

    def share_out(self, rules: Rules, totals: Totals, now: float) -> Array:
        """Seats × resources: what each member should hold, with the holds that start now."""
        ledger, table = self._ledger, self._ledger.seats.table
        allocations = share_out(ledger, rules, totals)
        self.turns, self.look_again_at, self._chosen = (), math.inf, {}
        if self._excess is None and not self.idle:
            self._excess = Excess()
        if self._excess is not None:
            self._excess.observe(rules, totals, now)
        if self.idle:
            return allocations
        # During a recovery nobody knows which slots are free, so the queue stands still.
        if ledger.recovery is None or not rules.hard:
            allocations = self._with_queue(rules, totals, allocations, now)
        for seat in self._started:
            # Its claims do not have these slots yet, and that must not look like a cut.
            allocation = allocations[seat.index]
            np.maximum(allocation, table[seat.index, GRANTED], out=allocation)
        return allocations

    def _with_queue(self, rules: Rules, totals: Totals, plain: Array, now: float) -> Array:
        seats = self._ledger.seats
        taken = totals.booked_elsewhere.copy()
        np.add.at(taken, totals.places[seats.tenant], seats.table[:, col.COUNTED].sum(axis=1))
        division = Division(rules, totals, taken)
        starting = self._choose(rules, totals, division, now)
        allocations = self._around(rules, totals, division, plain)
        held = seats.table[:, col.HELD]
        for waiter in starting:
            # New slots come on top of the count, which has any that were recalled and are in use.
            index, needs = waiter.seat.index, np.array(waiter.amounts)
            on_top = np.maximum(allocations[index], held[index]) + needs
            np.copyto(allocations[index], on_top, where=needs > 0)
            numbers, _ = self._chosen.setdefault(waiter.seat, ([], allocations[index]))
            numbers.append(waiter.id)
        return allocations

    def _choose(
        self, rules: Rules, totals: Totals, division: Division, now: float
    ) -> list[_Waiter]:
        """The waiters here that start now. It also sets `turns` and `look_again_at`."""
        place = {tenant: index for index, tenant in enumerate(totals.tenants)}
        waiters = sorted(
            (
                waiter
                for seat, listed in self._waiting.items()
                if seat.column == col.HELD
                for waiter in listed.values()
            ),
            key=lambda waiter: (waiter.ready_at, waiter.arrived),
        )
        self._give_turns(rules, totals, waiters, place, now)
        queue: list[tuple[int, Turn, _Waiter | None]] = [
            (self._ledger.replica, w.turn, w) for w in waiters if w.turn and w.turn.at <= now
        ]
        queue += [
            (replica, turn, None) for replica, turn in self._elsewhere if turn.tenant in place
        ]
        starting, turns = [], []
        times = [w.turn.at if w.turn else w.ready_at for w in waiters]
        for _, turn, waiter in sorted(queue, key=lambda entry: (entry[1].at, entry[0])):
            starts, first = division.offer(turn, place[turn.tenant], now)
            if waiter and starts:
                # It is left out of the row, where its slots are booked as growth.
                starting.append(waiter)
            elif waiter:
                since = now if turn.first_since is None else turn.first_since
                waiter.turn = turn._replace(first_since=since if first else None)
                turns.append(waiter.turn)
        tried = {waiter for _, _, waiter in queue}
        too_large: set[tuple[str, tuple[float, ...]]] = set()
        for waiter in waiters:
            size = waiter.seat.tenant, waiter.amounts
            if waiter not in tried and size not in too_large:
                if division.fill(waiter.amounts, place[waiter.seat.tenant]):
                    starting.append(waiter)
                else:
                    too_large.add(size)
        self.turns = tuple(turns)
        turns += [turn for _, turn in self._elsewhere]
        times += [period(turn.first_since, now)[1] for turn in turns]
        self.look_again_at = min((time for time in times if time > now), default=math.inf)
        return starting

    def _give_turns(
        self,
        rules: Rules,
        totals: Totals,
        waiters: list[_Waiter],
        place: dict[str, int],
        now: float,
    ) -> None:
        """Gives a turn to each tenant's next hold for each resource. A turn is never put off."""
        assert self._excess is not None
        largest = largest_holds(rules, totals).tolist()
        has_turn: dict[str, set[int]] = {}
        for waiter in sorted(waiters, key=lambda waiter: waiter.turn is None):
            if waiter.turn is None and waiter.ready_at > now:
                break
            tenant, amounts = waiter.seat.tenant, waiter.amounts
            resources = {index for index, slots in enumerate(amounts) if slots}
            if any(amounts[index] > largest[place[tenant]][index] for index in resources):
                waiter.turn = None
                continue
            taken = has_turn.setdefault(tenant, set())
            if waiter.turn is None and taken.isdisjoint(resources):
                delay = self._excess.delay(rules, totals, tenant, np.array(amounts))
                waiter.turn = Turn(now + delay if delay else waiter.ready_at, tenant, amounts, None)
            taken |= resources

    def _around(self, rules: Rules, totals: Totals, division: Division, plain: Array) -> Array:
        """Changes the plain allocations so that they leave the queue what it keeps."""
        if not (rules.hard and division.kept_by_tenant.any()):
            return plain
        seats = self._ledger.seats
        held = seats.table[:, col.HELD]
        growth = longest_wait_first(
            np.maximum(plain - held, 0.0),
            seats.table[:, col.SINCE],
            np.maximum(division.free, 0.0),
            seats.tenant,
            np.maximum(division.rooms[totals.places], 0.0),
        )
        # What is kept is as good as parked: it counts toward a max, and is not shared out.
        sums = totals.by_tenant.copy()
        sums[:, col.PARKED] += division.kept_by_tenant
        capacity = rules.capacity + division.kept_by_tenant.sum(axis=0) - division.kept
        less = allocate(rules, replace(totals, by_tenant=sums), capacity, seats.table, seats.tenant)
        return np.where(growth >= 1, held + np.floor(growth), np.minimum(less, held))
