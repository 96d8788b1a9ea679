"""Members that mean harm, or are as badly broken as if they did."""

import math
from dataclasses import dataclass, field
from functools import partial

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.replica.stream import Stream
from tests.faults import garble
from tests.faults.holders import Steady
from tests.faults.world import POOL

_TINY = (5e-324, 1e-308, 1e-200, 1e-100, 1e-99, 1e-30)


def extreme_claim(rng, terms, resource, agents):
    """A claim within the contract's bounds, with every number at an edge of its range or tiny."""

    def up_to(most):
        return min(rng.choice((0.0, most, most, most * rng.random(), *_TINY)), most)

    if terms.policy == "binary":
        want = rng.choice((0, 1, agents))
        ask = rng.choice((0, want))
        spare = rng.choice((0, want - ask))
    else:
        want = up_to(2 * resource.capacity * agents)
        ask, spare = up_to(want), up_to(2 * resource.capacity)
    lines = {name: up_to(20 * want) for name in ("free", "free_slope", "capped", "capped_slope")}
    pivots = {name: rng.choice((-750, 750, 0, 5e-324)) for name in ("free_pivot", "capped_pivot")}
    return wire.Claim(
        ask=ask, want=want, spare=spare, moving=rng.choice((0, 0, 0, 5e-324)), **lines, **pivots
    )


class Extremist(Steady):
    """Claims anything that the contract allows, and takes all that it is granted.

    It obeys its lease, so what it holds counts toward the promise.
    """

    def __init__(self, rng):
        super().__init__(math.inf)
        self._rng = rng

    def change_want(self, want):
        """Draws new claims, whatever the want is."""
        self._reclaim()

    def _reclaim(self):
        if self.held:
            self.agents = self._rng.choice((1, 10_000_000))
            draw = partial(extreme_claim, self._rng, self._terms, agents=self.agents)
            self._claims = [draw(resource) for resource in self._terms.resources]


@dataclass(eq=False)
class _Seat:
    broker: object
    stream: Stream
    number: int
    terms: wire.Terms | None = None
    grant: wire.Grant | None = None
    holds: list = field(default_factory=list)
    sequence: int = 0


class Forger:
    """Writes its own notes, with a token for `tenant`. What it holds is its own affair.

    It also lies about its moves: it shows old tickets, brings what it has given up, and goes on
    using the seat that it left.
    """

    ACTS = ("ask", "give_up", "move", "move", "cash_in", "forge", "flood", "garble", "vanish")

    def __init__(self, world, tenant):
        self._world, self._rng = world, world.random
        self._tenant = tenant
        self._seats, self._grants = [], []
        self._gone = False

    def act(self, name):
        self._seats = [seat for seat in self._seats if not seat.broker.dead]
        while len(self._seats) > 3:
            self.vanish(self._seats[0])
        if seated := [seat for seat in self._seats if seat.grant]:
            getattr(self, name)(self._rng.choice(seated))
        else:
            self._join()

    def go_away(self):
        self._gone = True
        while self._seats:
            self.vanish(self._seats[0])

    def ask(self, seat):
        self._send(seat, self._report(seat, 5))

    def give_up(self, seat):
        seat.holds = [0.0] * len(seat.holds)
        leave = wire.Note(member=seat.number, leave=wire.Leave())
        if self._rng.random() < 0.5:
            self._send(seat, self._report(seat, 0))
        else:
            self._send(seat, leave)
            self.vanish(seat)

    def move(self, seat):
        terms, grant = self._rng.choice([(seat.terms, seat.grant), *self._grants])
        holds = grant.ticket.most
        names = [resource.name for resource in terms.resources]
        for _ in range(self._rng.choice((1, 2))):
            self._join(ticket=grant.ticket, holds=dict(zip(names, holds, strict=True)))

    def cash_in(self, seat):
        """Gives up its grant, and later keeps bringing it to a replica only to leave it there."""
        names = [resource.name for resource in seat.terms.resources]
        ticket = seat.grant.ticket
        holds = dict(zip(names, ticket.most, strict=True))
        self.give_up(seat)
        for delay in (1.0, 3.0, 6.0):
            again = partial(self._join, ticket=ticket, holds=holds, then_leave=True)
            self._world.at(self._world.now + delay, again)

    def forge(self, seat):
        """Alters its ticket to bring more, or to name a seat or a replica that never was."""
        ticket = wire.Ticket()
        ticket.CopyFrom(seat.grant.ticket)
        amount = self._rng.choice((1.0, 2.0, 5.0, 1e300))
        ticket.most[:] = [amount] * len(ticket.most)
        if part := self._rng.choice(("", "seat", "seat", "replica")):
            setattr(ticket, part, self._rng.getrandbits(63))
        if ticket != seat.grant.ticket:
            holds = {resource.name: amount for resource in seat.terms.resources}
            self._join(ticket=ticket, holds=holds, then_leave=self._rng.random() < 0.5)

    def flood(self, seat):
        for number in range(seat.number + 1, seat.number + 9):
            made_up = wire.Ticket(replica=self._rng.getrandbits(63), seat=number)
            join = wire.Note(member=number, join=wire.Join(pool=POOL, ticket=made_up))
            self._send(seat, join, wire.Note(member=number, leave=wire.Leave()))

    def garble(self, seat):
        note = self._report(seat, 5)
        garble.by_field(note, self._rng)
        self._send(seat, note)
        # It can no longer tell what it has given up, so it never uses this seat's ticket.
        self._world.at(self._world.after(0.5), partial(self.vanish, seat))
        seat.grant = seat.terms = None

    def vanish(self, seat):
        if seat in self._seats:
            self._seats.remove(seat)
            seat.broker.do(lambda: seat.stream.close(seat.broker.now))

    def _join(self, then_leave=False, **parts):
        broker = self._rng.choice(self._world.brokers)
        if self._gone or broker.dead or broker.closing:
            return

        def read_soon():
            at = self._world.now + self._world.latency()
            self._world.at(at, partial(broker.do, partial(self._read, seat, then_leave)))

        seat = _Seat(broker, Stream(broker.replica, self._tenant, read_soon), 1)
        self._seats.append(seat)
        self._send(seat, wire.Note(member=1, join=wire.Join(pool=POOL, **parts)))

    def _read(self, seat, then_leave):
        for response in iter(seat.stream.poll, None):
            for update in response.updates:
                if update.member != seat.number or seat not in self._seats:
                    continue
                if update.HasField("end"):
                    self.vanish(seat)
                elif update.HasField("grant") and (seat.terms or update.grant.sequence == 1):
                    self._take(seat, update, then_leave)

    def _take(self, seat, update, then_leave):
        welcome = seat.terms is None
        seat.terms = update.terms if update.HasField("terms") else seat.terms
        seat.grant, seat.holds = update.grant, list(update.grant.amounts)
        self._grants = [*self._grants[-3:], (seat.terms, seat.grant)]
        if welcome or (update.grant.acknowledge and self._rng.random() < 0.7):
            self._send(seat, self._report(seat, 5))
        if then_leave and not welcome:
            self.give_up(seat)

    def _report(self, seat, want):
        seat.sequence += 1
        wants = [want if resource.capacity else 0 for resource in seat.terms.resources]
        report = wire.Report(
            sequence=seat.sequence,
            grant=seat.grant.sequence,
            holds=seat.holds,
            claims=[wire.Claim(ask=each, want=each) for each in wants],
            agents=1000,
        )
        return wire.Note(member=seat.number, report=report)

    def _send(self, seat, *notes):
        seat.broker.do(lambda: seat.stream.receive(notes, seat.broker.now))
