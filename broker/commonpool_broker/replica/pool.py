"""One pool on one replica, sans-IO: the cycle of writing to the books and acting on the reply."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import CLOCK_SLACK, Ledger
from commonpool_broker.model import columns as col
from commonpool_broker.model.records import Notice, Override, Parcel, Reply, Round, Row, Write
from commonpool_broker.model.spec import PoolSpec
from commonpool_broker.policy.allocations import allocate
from commonpool_broker.policy.rounds import Rounds
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import (
    OtherRow,
    Totals,
    add_up,
    are_same,
    is_fresh,
    read_others,
)
from commonpool_broker.replica.agreement import agree, shape_of, to_json
from commonpool_broker.replica.counters import Counters
from commonpool_broker.replica.pace import Pace
from commonpool_broker.replica.roster import Roster

# A replica whose rounds have stretched to this many seconds is overloaded, not just in a burst.
_OVERLOADED = 1.0


class _Flight(NamedTuple):
    write: Write
    sent: float
    parcels: list[Parcel]
    totals: Totals
    allocations: Array


class Pool:
    """The driver calls `poll` at `wake_at`, and answers each write with `receive` or `fail`."""

    def __init__(self, spec: PoolSpec, replica: int) -> None:
        #: This replica's own definition. `rules` has the one in force.
        self.spec = spec
        self.shape = shape_of(spec)
        self.rules = Rules(spec)
        self.ledger = Ledger(replica, len(spec.resources))
        self.rounds = Rounds()
        self.roster = Roster(self.ledger, self.rounds, self.rules)
        self.counters = Counters(len(spec.resources))
        self.overrides: Mapping[str, Override] = {}
        #: The overrides as the books last had them.
        self.stored_overrides: Mapping[str, Override] = {}
        #: How many replicas serve the pool, this one among them.
        self.replicas = 1
        #: Set by the driver where it knows that the books have lost nothing; see `Write`.
        self.intact_until = 0.0
        self.closed = False
        #: Whether a closed pool has taken its row out of the books.
        self.finished = False
        #: Rounds last at least this long. The driver raises it while it is behind with its work.
        self.shortest_round = 0.0
        self._pace = Pace()
        self._text = to_json(spec)
        self._texts = {self._text}
        self._others: list[OtherRow] = []
        self._heard: list[str] = []
        self._version = 0
        self._last_row: Row | None = None
        self._flight: _Flight | None = None
        # Whether the totals and allocations of the write in flight are still true.
        self._untouched = False
        # The books' clock less ours. It is measured after each reply, so it errs on the early side.
        self._offset: float | None = None

    @property
    def wake_at(self) -> float:
        """When `poll` is next due."""
        if self._flight is not None or self.finished:
            return self.ledger.next_end
        # Until the row is rewritten without the last member, the pool does not count as empty.
        members = len(self.ledger.seats.each) or int(
            bool(self._last_row and self._last_row.tenants)
        )
        write_at = self._pace.write_at(members, self.shortest_round, self.rules.spec.lease)
        return min(self.ledger.next_end, write_at)

    def books_time(self, now: float) -> float:
        """The time by the books' clock, as near as this replica knows it."""
        return now + (self._offset or 0.0)

    def totals(self) -> Totals:
        """This replica's sums as they stand, beside the others' as last read."""
        seats = self.ledger.seats
        return add_up(self.ledger.replica, seats.tenants, seats.sums(), self._others)

    def changed(self, now: float) -> None:
        """Notes that the roster has changed."""
        self._untouched = False
        self._pace.change(now)

    def redefine(self, spec: PoolSpec, now: float) -> None:
        """Takes a new definition of the same shape."""
        self._texts.discard(self._text)
        self.spec, self._text = spec, to_json(spec)
        self._texts.add(self._text)
        self._apply_rules(now)

    def override(self, capacities: Mapping[str, float | None], by: str, now: float) -> float:
        """Sets capacities, or resets them with None. Gives the time that the overrides carry."""
        at = max([self.books_time(now), *(old.at + 1e-5 for old in self.overrides.values())])
        made = {name: Override(at, capacity, by) for name, capacity in capacities.items()}
        self.overrides = {**self.overrides, **made}
        self._apply_rules(now)
        return at

    def close(self, now: float) -> None:
        """Sends members elsewhere. Their seats stay booked until released or until leases end."""
        self.closed = True
        while self.roster.members:
            member = next(iter(self.roster.members.values()))
            self.roster.end(member, wire.REASON_REJOIN, "the pool has been redefined or removed")
        self.changed(now)
        self._pace.hurry(now)

    def notice(self, notice: Notice, now: float) -> None:
        """Takes what a write published."""
        if notice.replica == self.ledger.replica:
            return
        self._pace.change(now)
        if notice.shape == self.shape and self._adopt(notice.round, None):
            self.roster.announce(self.rules)
            self._pace.round_at = math.inf

    def poll(self, now: float) -> Write | None:
        """Ends the leases that are over, and gives a write if one is due."""
        self._expire(now)
        self.roster.pause = self.shortest_round if self.shortest_round >= _OVERLOADED else 0.0
        if self._flight is not None or self.finished or now < self.wake_at:
            return None
        ledger, seats, rules = self.ledger, self.ledger.seats, self.rules
        parcels = self.roster.prepare(self.books_time(now))
        self._pace.begin()
        totals = self.totals()
        allocations = self._allocations(totals)
        sums = totals.by_replica[totals.own, totals.places]
        if ledger.plan(rules, totals, allocations, self._pace.tolerance(now)):
            np.add.at(sums[:, col.GROWTH], seats.tenant, seats.table[:, col.GROWTH])
        self._version += 1
        row = Row(
            ledger.replica,
            self._version,
            ledger.cleared,
            tuple(ledger.dropped),
            "" if self.closed else self._text,
            self.shape,
            rules.names,
            seats.tenants,
            sums,
        )
        unstored = {n: o for n, o in self.overrides.items() if o != self.stored_overrides.get(n)}
        write = Write(
            row,
            ledger.lifetime(0.0 if self.closed else rules.spec.lease, now),
            bool(parcels or unstored or self._heard or self._differs(row)),
            self._propose(totals, now),
            self.rounds.current.number,
            parcels,
            self._heard,
            unstored,
            self.intact_until,
        )
        self.intact_until = 0.0
        self._flight = _Flight(write, now, parcels, totals, allocations)
        self._untouched = True
        return write

    def fail(self, now: float) -> None:
        """The write got no answer. The books may or may not have taken it."""
        self._flight = self._last_row = None
        self.ledger.abandon()
        self.rounds.forget()
        self._pace.fail(now, self.rules.spec.lease)

    def receive(self, reply: Reply, now: float) -> None:
        """Acts on the books as they stood just after the write."""
        assert self._flight is not None
        write, sent, parcels, totals, allocations = self._flight
        self._expire(now)
        until = sent + write.lifetime * CLOCK_SLACK
        if write.lifetime and now >= until:
            self.fail(now)
            return
        self._flight, self._last_row, self._offset = None, write.row, reply.now - now
        ledger = self.ledger
        recovering = reply.now < reply.recovering_until
        self._untouched &= not (recovering or ledger.recovery)
        others = self._others
        ledger.written(write.row.version, until, reply.recovering_until if recovering else None)
        self._read(reply, now)
        self._untouched &= are_same(others, self._others)
        # Under `fallback: keep` or in a recovery, an honest member may hold what no row shows.
        if (
            not recovering
            and self.rules.spec.fallback == "stop"
            and self.roster.verify(self._others)
        ):
            self.changed(now)
        if write.commit is not None and not reply.committed:
            self.rounds.forget()
        self._adopt(reply.round, totals if reply.committed else None)
        self.roster.announce(self.rules)
        if not self._untouched:
            totals = self.totals()
            allocations = self._allocations(totals)
        tolerance = self._pace.tolerance(now)
        changed = ledger.settle(self.rules, totals, allocations, tolerance, reply.fence, reply.now)
        self.roster.deliver(changed, parcels)
        self.finished = self.closed and not write.lifetime
        if changed:
            totals = self.totals()
        self.counters.observe(self.rules, totals, now)
        self._pace.succeed(sent, now, self.rules.spec.lease, len(ledger.seats.each))
        self._plan_ahead(reply, write, totals, allocations, now)

    def _plan_ahead(
        self, reply: Reply, write: Write, totals: Totals, allocations: Array, now: float
    ) -> None:
        pace, ledger = self._pace, self.ledger
        # Others must learn what became of the growth that this row booked.
        if reply.others and write.row.sums[:, col.GROWTH].any():
            pace.change(now)
        uneven = False
        if not ledger.is_exact(allocations):
            if ledger.could_grow(self.rules, totals, allocations, pace.tolerance(now)):
                pace.change(now)
            uneven = ledger.could_cut(allocations) or ledger.could_grow(
                self.rules, totals, allocations, 0
            )
        pace.even_out(uneven, now + self.shortest_round, len(ledger.seats.each))
        for entry in reply.others:
            if entry.row.tenants:
                pace.look_again(now + entry.left)
        if ledger.recovery is not None:
            pace.look_again(now + ledger.recovery - reply.now)
        planned, pace.round_at = pace.round_at, math.inf
        if self._runs_rounds(totals) and (
            not self.rounds.resting or self.rounds.has_news(self.rules, totals)
        ):
            pace.round_at = max(min(planned, now), self._round_due(now))

    def _runs_rounds(self, totals: Totals) -> bool:
        return bool(self.roster.members and np.count_nonzero(totals.by_tenant[:, col.MEMBERS]))

    def _round_due(self, now: float) -> float:
        period = max(self.rules.spec.round, self.shortest_round)
        return now + (self.rounds.due_at(period, self.books_time(now)) - self.books_time(now))

    def _propose(self, totals: Totals, now: float) -> Round | None:
        if self._offset is None or not self._runs_rounds(totals):
            return None
        due = self._round_due(now)
        if now < min(due, self._pace.round_at):
            return None
        # The stretch counts as lag too, although a stretched round begins when it was planned to.
        period, time = self.rules.spec.round, self.books_time(now)
        stretch = min(self.shortest_round - period, time - self.rounds.due_at(period, time))
        self.counters.round_lag = max(0.0, now - self._pace.round_at) + max(0.0, stretch)
        return self.rounds.propose(self.rules, totals, time)

    def _adopt(self, round_: Round | None, ours: Totals | None) -> bool:
        before = self.rounds.current.number
        if not self.rounds.adopt(round_):
            return False
        self.counters.end_round(self.rules, ours, self.rounds.current.number - before)
        return True

    def _read(self, reply: Reply, now: float) -> None:
        self._heard = []
        for name, parcel in reply.parcels.items():
            if parcel.replica == self.ledger.replica:
                self._heard.append(name)
                for release in parcel.releases:
                    self.roster.vacate(release)
                self.changed(now)
        self._others = read_others(reply, self.shape, self.rules.names)
        peers = [e.row for e in reply.others if e.row.spec and is_fresh(e)]
        self.replicas = 1 + len(peers)
        texts = {self._text, *(row.spec for row in peers if row.shape == self.shape)}
        self.stored_overrides = reply.overrides
        # An override that the books have lost, or have not had yet, goes into the next write.
        overrides = dict(reply.overrides)
        for name, override in self.overrides.items():
            if name not in overrides or override.at > overrides[name].at:
                overrides[name] = override
                self._pace.hurry(now)
        if texts != self._texts or overrides != self.overrides:
            self._texts, self.overrides = texts, overrides
            self._apply_rules(now)

    def _apply_rules(self, now: float) -> None:
        spec = agree(self._texts, self.overrides)
        if spec != self.rules.spec:
            self.rules = Rules(spec)
            self.roster.announce(self.rules)
        self.changed(now)
        self._pace.hurry(now)

    def _allocations(self, totals: Totals) -> Array:
        ledger, seats, rules = self.ledger, self.ledger.seats, self.rules
        if ledger.recovery is None or not rules.hard:
            return allocate(rules, totals, rules.capacity, seats.table, seats.tenant)
        # Capacity cannot pass between replicas during a recovery, so each shares out its own part.
        alone = add_up(ledger.replica, seats.tenants, seats.sums(), [])
        part = np.minimum(rules.capacity, ledger.explained())
        own = allocate(rules, alone, part, seats.table, seats.tenant)
        if (to_cut := ledger.unfinished_cuts.to_cut(rules, totals)).any():
            overall = allocate(rules, totals, rules.capacity, seats.table, seats.tenant)
            np.minimum(own, overall, out=own, where=to_cut)
        return own

    def _differs(self, row: Row) -> bool:
        last = self._last_row
        if last is None or (last.spec, last.tenants) != (row.spec, row.tenants):
            return True
        return last.sums.tobytes() != row.sums.tobytes()

    def _expire(self, now: float) -> None:
        if ended := self.roster.expire(now):
            self.counters.expired_leases += ended
            self.changed(now)
