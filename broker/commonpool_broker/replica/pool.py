"""One pool on one replica, sans-IO: the cycle of writing to the books and acting on the reply."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.inputs import limits
from commonpool_broker.ledger.ledger import CLOCK_SLACK, Ledger
from commonpool_broker.model import columns as col
from commonpool_broker.model.gossip import Gossip
from commonpool_broker.model.keys import KeyVerdict
from commonpool_broker.model.records import (
    Notice,
    Refresh,
    Refreshed,
    Reply,
    Row,
    Write,
)
from commonpool_broker.model.spec import RESERVE, PoolSpec
from commonpool_broker.permits.quotas.quota import Quota
from commonpool_broker.policy import learning
from commonpool_broker.policy.rounds import Rounds
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import (
    OtherRow,
    Totals,
    add_up,
    are_same,
    is_fresh,
    is_sound,
    read_others,
)
from commonpool_broker.replica.agreement import Agreement, shape_of, to_json
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.counters import Counters, overshoot
from commonpool_broker.replica.health import Health
from commonpool_broker.replica.limiters.pool_limiters import PoolLimiters
from commonpool_broker.replica.pace import Pace
from commonpool_broker.replica.roster import Roster
from commonpool_broker.replica.round_timer import RoundTimer

# A replica whose rounds have stretched to this many seconds is overloaded, not just in a burst.
_OVERLOADED = 1.0


class _Flight(NamedTuple):
    write: Write
    totals: Totals
    allocations: Array


class Pool:
    """The driver calls `poll` at `wake_at`, and answers each write with `receive` or `fail`."""

    def __init__(self, spec: PoolSpec, ledger: Ledger) -> None:
        #: This replica's own definition. `rules` has the one in force.
        self.spec = spec
        self.shape = shape_of(spec)
        self.agreement = Agreement(spec)
        self.rules = Rules(spec)
        self.ledger = ledger
        self.rounds = Rounds()
        self.limiters = PoolLimiters(ledger, self.rules, self.shape)
        self.roster = Roster(self.ledger, self.rounds, self.rules, self.limiters)
        self.counters = Counters(len(spec.resources))
        self.health = Health()
        self.pace = Pace()
        #: The other replicas that serve the pool.
        self.peers: list[int] = []
        #: Set by the driver where it knows that the books have lost nothing; see `Write`.
        self.intact_until = 0.0
        self.closed = False
        #: Whether the pool will write no more: it is closed and has taken its row out of the books.
        self.finished = False
        #: Rounds last at least this long. The driver raises it while it is behind with its work.
        self.shortest_round = 0.0
        self._others: list[OtherRow] = []
        self._heard: list[str] = []
        self._timer = RoundTimer(self.rounds, self.pace, self.roster)
        self._version = 0
        self._last_row: Row | None = None
        self._flight: _Flight | Refresh | None = None
        self._sent = 0.0
        # What to send in place of a write for as long as nothing changes.
        self._refresh: Refresh | None = None
        # Whether the totals and allocations of the write in flight are still true.
        self._untouched = False
        # The books' clock less ours. It is measured after each reply, so it errs on the early side.
        self._offset: float | None = None
        # When the capacity that has been learned next grows.
        self._grows_at = math.inf

    @property
    def wake_at(self) -> float:
        """When `poll` and then `gossip` are next due."""
        if self.finished:
            return self._step_at
        return min(self._step_at, self.limiters.wake_at, self._grows_at)

    @property
    def replicas(self) -> int:
        """How many replicas serve the pool, this one among them."""
        return 1 + len(self.peers)

    @property
    def departed(self) -> list[int]:
        """The replicas that no longer serve the pool, and whose rows still count members."""
        rows = (o for o in self._others if not o.deserted and set(o.tenants) - {RESERVE})
        return [other.replica for other in rows if other.replica not in self.peers]

    @property
    def gossip_at(self) -> float:
        """When the next gossip message is due."""
        return self.limiters.reserve.gossip_at if self.limiters.reserve else math.inf

    @property
    def _step_at(self) -> float:
        if self._flight is not None or self.finished:
            return self.ledger.next_end
        # Until the row is rewritten without the last member, the pool does not count as empty.
        members = len(self.ledger.seats.each) or int(
            bool(self._last_row and self._last_row.tenants)
        )
        write_at = self.pace.write_at(members, self.shortest_round, self.rules.spec.lease)
        return min(self.ledger.next_end, write_at)

    def books_time(self, now: float) -> float:
        """The time by the books' clock, as near as this replica knows it."""
        return now + (self._offset or 0.0)

    def totals(self) -> Totals:
        """This replica's sums as they stand, beside the others' as last read."""
        seats = self.ledger.seats
        return add_up(self.ledger.replica, seats.tenants, seats.sums(), self._others)

    def with_spending(self, totals: Totals) -> Totals:
        """Adds what limiters do not spend, as of the latest write."""
        totals.unspent = self.limiters.unspent(totals)
        return totals

    def serve(self, now: float) -> None:
        """Serves the line for the reserve. Call it after a draw."""
        if self.limiters.poll(now):
            self.changed(now)
        elif self._refresh is not None and not self.limiters.idle:
            # The next write has what is being drawn, for the metrics.
            self._refresh = None

    def gossip(self, now: float) -> Gossip | None:
        """What to publish to the other replicas, if anything."""
        return self.limiters.reserve.gossip(now) if self.limiters.reserve else None

    def changed(self, now: float) -> None:
        """Notes that the roster has changed."""
        self._untouched = False
        self.pace.change(now)

    def write_soon(self, now: float) -> None:
        """Has the next write go at once, and take every grant to its allocation."""
        self.changed(now)
        self.pace.hurry(now)

    def report(self, member: ConnectedMember, report: wire.Report, now: float) -> bool:
        """Takes a member's report, and says whether the books should hear of it at once."""
        funding, seat = self.limiters.funding, member.seat
        # An overloaded replica answers a renewal with its next step.
        only_asked = seat.limiter and not self.roster.pause and funding.only_asks(seat)
        changed = self.roster.report(member, report, now, self.books_time(now))
        if changed and only_asked and funding.only_asks(seat) and funding.is_ample():
            self._untouched = False
            self.pace.change_slightly(now)
            return False
        return changed

    def count(self, tenant: str, counts: wire.Outcomes, now: float) -> None:
        """Takes what a member's callers were told."""
        self.counters.outcomes.tidy(self.ledger.seats.tenants, now)
        self.counters.outcomes.add(tenant, counts, now, is_listed=tenant in self.rules.spec.tenants)

    def evict(self, member: str, lease_ends_at: float, now: float) -> float:
        """Ends a member, on whichever replica it is. Gives the seconds until its seat is free."""
        time = self.books_time(now)
        # Its lease may be from before the config's was shortened.
        lease = max(self.rules.spec.lease, lease_ends_at - time)
        self.roster.evictions.add(member, lease, time)
        self.roster.end_evicted()
        self.write_soon(now)
        return lease

    def redefine(self, spec: PoolSpec, now: float) -> None:
        """Takes a new definition of the same shape."""
        self.spec, self.agreement.text = spec, to_json(spec)
        self._apply_rules(now)

    def override(self, capacities: Mapping[str, float | None], by: str, now: float) -> float:
        """Sets capacities, or resets them with None. Gives the time that the overrides carry."""
        at = self.agreement.override(capacities, by, self.books_time(now))
        self._apply_rules(now)
        return at

    def throttled(self, retry_after: float, now: float) -> None:
        """The provider has refused a member's call."""
        if self.rules.spec.learn and self.agreement.refused(retry_after, self.books_time(now)):
            self._learn(now)

    def set_spent(self, quota: Quota, amount: float, now: float) -> None:
        """Corrects a quota's count."""
        self.limiters.allotment.set_spent(quota, amount, now)
        self.write_soon(now)

    def keys_counted(self, verdicts: Sequence[KeyVerdict], now: float) -> None:
        """Takes the books' verdicts on a batch of keys, or none if the trip failed."""
        self.limiters.keys.counted(verdicts, now)
        self.serve(now)

    def close(self, now: float) -> None:
        """Sends members elsewhere. Their seats stay booked until released or until leases end."""
        self.closed = self.limiters.closed = True
        while self.roster.members:
            member = next(iter(self.roster.members.values()))
            self.roster.end(member, wire.REASON_REJOIN, "the pool has been redefined or removed")
        self.write_soon(now)

    def notice(self, notice: Notice | Gossip, now: float) -> None:
        """Takes what a replica published."""
        if notice.replica == self.ledger.replica:
            return
        if isinstance(notice, Gossip):
            self.limiters.notice(notice, now)
            self.serve(now)
            return
        self.pace.change(now)
        if notice.shape == self.shape and self._timer.adopt(
            self.rules, notice.round, self.counters, None
        ):
            self.roster.announce(self.rules)
            self.pace.round_at = math.inf

    def explain(self) -> None:
        """Tells members what keeps the pool from growing. Call it after changing `health`."""
        recovering = self.rules.hard and self.ledger.recovery is not None
        self.roster.explain(self.health.obstacle(recovering, self.rules.spec.lease))

    def poll(self, now: float) -> Write | Refresh | None:
        """Ends the leases that are over, and gives a write or a refresh if one is due."""
        self._expire(now)
        if now >= self._grows_at and not self.finished:
            self._apply_rules(now)
        self.limiters.overloaded = self.shortest_round >= _OVERLOADED
        if self.limiters.reserve is not None and not self.finished:
            self.serve(now)
        self.roster.pause = self.shortest_round if self.shortest_round >= _OVERLOADED else 0.0
        if self._flight is not None or self.finished or now < self._step_at:
            return None
        self._sent = now
        is_tidy = self.books_time(now) < self.roster.evictions.next_end
        if self._refresh is not None and self.pace.quiet and is_tidy:
            self._flight = self._refresh
            return self._refresh
        return self._write(now)

    def fail(self, now: float, cause: str = "Redis does not answer", refused: bool = False) -> None:
        """The books may or may not have taken the write. `refused` means that they never will."""
        self._flight = self._last_row = self._refresh = None
        self.ledger.abandon()
        self.rounds.forget()
        if self.health.refused:
            # The row failed by itself too, so what went with it before was not to blame.
            self.roster.moves.keep_releases()
        self.pace.fail(now, self.rules.spec.lease, refused)
        self.health.fail(cause, refused, self._sent, now)
        # A closed pool has no need to take out a row that has run out anyway.
        self.finished = self.closed and not self.ledger.seats.each and now >= self.ledger.row_until
        self.explain()

    def receive(self, reply: Reply | Refreshed, now: float) -> None:
        """Acts on the books' answer."""
        flight = self._flight
        assert flight is not None
        self._expire(now)
        lifetime = flight.lifetime if isinstance(flight, Refresh) else flight.write.lifetime
        until = self._sent + lifetime * CLOCK_SLACK
        if lifetime and now >= until:
            self.fail(now)
            return
        self._flight = None
        if isinstance(reply, Refreshed):
            self._refreshed(reply, until, now)
        else:
            assert isinstance(flight, _Flight)
            self._written(flight, reply, until, now)

    def _write(self, now: float) -> Write:
        ledger, seats, rules = self.ledger, self.ledger.seats, self.rules
        self.roster.prepare(self.books_time(now))
        self.limiters.prepare(now)
        self.pace.begin()
        totals = self.totals()
        allocations = self.roster.waiters.share_out(rules, totals, self.books_time(now))
        sums = totals.by_replica[totals.own, totals.places]
        if ledger.plan(rules, totals, allocations, self.pace.tolerance(now)):
            np.add.at(sums[:, col.GROWTH], seats.tenant, seats.table[:, col.GROWTH])
        if not is_sound(sums):
            raise ArithmeticError("the pool's row has a number that is negative or not finite")
        ledger.expire_peaks(now)
        handovers = self.limiters.for_row(sums, now)
        self._version += 1
        row = Row(
            ledger.replica,
            self._version,
            ledger.cleared,
            tuple(ledger.dropped),
            "" if self.closed else self.agreement.text,
            self.shape,
            rules.names,
            seats.tenants,
            sums,
            ledger.secret,
            seats.checksums(),
            ledger.overstated.by_tenant(),
            self.limiters.sums,
            self.roster.waiters.turns,
        )
        lifetime = ledger.lifetime(0.0 if self.closed else rules.spec.lease, now)
        write = Write(row, lifetime, True, intact_until=self.intact_until, confirmed=ledger.version)
        write = write._replace(handovers=handovers, guarded=rules.is_guarded)
        # After a refusal the row goes alone, in case something that went with it was the cause.
        if not self.health.refused:
            write = self._load(write, totals, now)
        write = self.limiters.allotment.load(write, now)
        self.intact_until = 0.0
        self._flight, self._refresh = _Flight(write, totals, allocations), None
        self._untouched = True
        return write

    def _load(self, write: Write, totals: Totals, now: float) -> Write:
        """Adds everything else that the books should have."""
        parcels, unstored = self.roster.moves.parcels(), self.agreement.unstored()
        commit, evictions = None, self.roster.evictions
        documents = self.agreement.unstored_documents() | evictions.unstored()
        if self._offset is not None:
            commit = self._timer.propose(
                self.rules, totals, self.counters, self.shortest_round, now, self.books_time(now)
            )
        news = bool(parcels or unstored or documents or self._heard or self._differs(write.row))
        return write._replace(
            notify=news,
            commit=commit,
            after=self.rounds.current.number,
            parcels=parcels,
            heard=self._heard[: limits.RELEASES_PER_WRITE],
            overrides=unstored,
            documents=documents,
            discards=evictions.discards(),
            resting=not news and commit is None,
        )

    def _refreshed(self, reply: Refreshed, until: float, now: float) -> None:
        ledger, lease = self.ledger, self.rules.spec.lease
        if reply.now is None:
            self._refresh = None
            return
        self._offset = reply.now - now
        ledger.refreshed(until)
        self.limiters.refreshed(now)
        if self.roster.members:
            self.roster.renew_waiting(reply.now)
            self.counters.rest_until(self.rounds.number_at(reply.now))
            if ledger.next_end < now + lease / 4:
                # Otherwise the pool would wake by itself for a lease that has since been renewed.
                ledger.find_next_end()
        self.pace.succeed(self._sent, now, lease, len(ledger.seats.each))

    def _written(self, flight: _Flight, reply: Reply, until: float, now: float) -> None:
        write, totals, allocations = flight
        self._last_row, self._offset = write.row, reply.now - now
        ledger = self.ledger
        recovering = reply.now < reply.recovering_until
        self._untouched &= not (recovering or ledger.recovery)
        others = self._others
        ledger.written(write.row.version, until, reply.recovering_until if recovering else None)
        self._read(reply, now)
        self.limiters.allotment.read(reply, self._sent, until, now)
        if self.limiters.read(reply, self._others, now):
            self.changed(now)
        self._untouched &= are_same(others, self._others)
        self._untouched &= not self.roster.waiters.read(reply, self.shape)
        self.roster.moves.read(reply, now)
        if (
            self.roster.verify(self._others, now)
            or self.roster.moves.pending
            or self.health.refused
        ):
            self.changed(now)
        self.health.succeed(sound=all(other.sound for other in self._others))
        self.explain()
        if write.commit is not None and not reply.committed:
            self.rounds.forget()
        self._timer.adopt(
            self.rules, reply.round, self.counters, totals if reply.committed else None
        )
        self.roster.announce(self.rules)
        if not self._untouched:
            totals = self.totals()
            allocations = self.roster.waiters.share_out(self.rules, totals, reply.now)
        tolerance = self.pace.tolerance(now)
        before = ledger.seats.table[:, col.HELD].copy()
        changed = ledger.settle(self.rules, totals, allocations, tolerance, reply.fence, reply.now)
        gifts, shed = self.limiters.settle(reply, before, allocations, now)
        self.roster.deliver(changed, gifts, reply.now)
        self.finished = self.closed and not write.lifetime
        if changed or shed:
            totals = self.totals()
        self.counters.observe(self.rules, self.with_spending(totals), now)
        self.pace.succeed(self._sent, now, self.rules.spec.lease, len(ledger.seats.each))
        self._plan_ahead(reply, write, totals, allocations, now)
        self.pace.look_again(self.limiters.outlook.look_again_at)
        if self.limiters.review(totals, self.replicas, now) or shed:
            self.changed(now)
        if reply.digest and self._can_rest(reply, write, totals):
            self._refresh = Refresh(ledger.replica, self._version, write.lifetime, reply.digest)

    def _can_rest(self, reply: Reply, write: Write, totals: Totals) -> bool:
        """Whether writes would do nothing but extend the row, until something changes."""
        return (
            not (
                self.closed
                or self.ledger.recovery
                or self.ledger.overstated.recorded
                or reply.parcels
                or write.row.sums[:, col.GROWTH].any()
            )
            and write.lifetime == self.rules.spec.lease
            and self.roster.moves.idle
            and self.roster.waiters.idle
            and self.limiters.idle
            # An overshoot is noted at each write, to keep its metrics current.
            and not overshoot(self.rules, totals).any()
        )

    def _plan_ahead(
        self, reply: Reply, write: Write, totals: Totals, allocations: Array, now: float
    ) -> None:
        pace, ledger = self.pace, self.ledger
        # Others must learn what became of the growth that this row booked.
        if reply.others and write.row.sums[:, col.GROWTH].any():
            pace.change(now)
        if self.roster.waiters.turns != write.row.turns:
            pace.change(now)
        pace.look_again(now + self.roster.waiters.look_again_at - reply.now)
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
        pace.look_again(now + self.roster.evictions.next_end - reply.now)
        if ledger.recovery is not None:
            pace.look_again(now + ledger.recovery - reply.now)
        self._timer.plan(self.rules, totals, self.shortest_round, now, self.books_time(now))

    def _read(self, reply: Reply, now: float) -> None:
        self._heard, self._timer.stored = [], reply.round.number if reply.round else 0
        for name, parcel in reply.parcels.items():
            if parcel.replica == self.ledger.replica:
                self._heard.append(name)
                for release in parcel.releases:
                    self.roster.vacate(release)
                self.changed(now)
        self._others = read_others(reply, self.shape, self.rules.names)
        peers = [e.row for e in reply.others if e.row.spec and is_fresh(e)]
        self.peers = [row.replica for row in peers]
        if self.agreement.read([row for row in peers if row.shape == self.shape], reply.overrides):
            self._apply_rules(now)
        if self.agreement.read_documents(reply.documents):
            self._learn(now)
        evictions = self.roster.evictions
        if evictions.read(reply.documents, reply.now):
            self.roster.end_evicted()
            self.changed(now)
        if self.agreement.unstored() or self.agreement.unstored_documents() or evictions.unstored():
            self.pace.hurry(now)

    def _learn(self, now: float) -> None:
        self._apply_rules(now)
        if self.rules.spec.learn and (learned := self.agreement.learned):
            left = min(learned.paused_until - self.books_time(now), learning.LONGEST_PAUSE)
            self.limiters.pause(now + left, now)

    def _apply_rules(self, now: float) -> None:
        time = self.books_time(now)
        spec = self.agreement.in_force(time)
        step = learning.next_step(self.agreement.learned, time) if spec.learn else math.inf
        self._grows_at = now + max(step - time, 1e-3)
        if spec != self.rules.spec:
            self.rules = Rules(spec)
            self.limiters.define(self.rules)
            self.roster.announce(self.rules)
        self.write_soon(now)

    def _differs(self, row: Row) -> bool:
        last = self._last_row
        if last is None or (last.spec, last.tenants) != (row.spec, row.tenants):
            return True
        if last.turns != row.turns:
            return True
        if (last.limiters and last.limiters.fenced) != (row.limiters and row.limiters.fenced):
            return True
        return last.sums.tobytes() != row.sums.tobytes()

    def _expire(self, now: float) -> None:
        if ended := self.roster.expire(now):
            self.counters.expired_leases += ended
            self.changed(now)
