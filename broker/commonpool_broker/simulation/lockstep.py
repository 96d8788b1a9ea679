"""A pool run round by round with no streams, books or leases, for long simulations."""

import math

from commonpool._model.spec import DEFAULT_TENANT, PoolSpec
from commonpool._protocol.group import Group
from commonpool._protocol.terms import terms_of
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import GRANTED, Seat
from commonpool_broker.model import columns as col
from commonpool_broker.policy.allocations import allocate
from commonpool_broker.policy.rounds import Rounds
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals, add_up
from commonpool_broker.replica.claims import read_claims


class Lockstep:
    """The broker's controllers and ledger and the SDK's responders, calling each other directly.

    Every hand-over finishes within its round. Read a group's grant with `group.granted(0)`.
    """

    def __init__(self, spec: PoolSpec) -> None:
        self.rules = Rules(spec)
        self.rounds = Rounds()
        self._ledger = Ledger(0, len(spec.resources))
        self._groups: dict[Seat, Group] = {}
        self._parameters: dict[Seat, list[dict[str, float]]] = {}
        self._signals: dict[Seat, wire.Signal] = {}
        self._ceilings: list[float] = self.rules.capacity.tolist()
        self._totals = self._count()

    @property
    def resting(self) -> bool:
        """Whether more rounds would change nothing until a want does."""
        return self.rounds.resting and not self.rounds.has_news(self.rules, self._totals)

    def join(self, group: Group, tenant: str = DEFAULT_TENANT) -> None:
        """Seats a group. Call `hand_over` before the next round."""
        seat = self._ledger.seat(len(self._groups), tenant, math.inf, 0.0)
        self._ledger.move(seat, col.HELD)
        self._groups[seat] = group
        group.until = math.inf
        self._configure(seat, group)
        self._signals[seat] = self.rounds.signal(self.rules, tenant)
        group.start(self._signals[seat], 0.0)

    def step(self) -> bool:
        """Runs one round: the signal, the agents' answers and the grants.

        Says whether any member had to hear of it.
        """
        rules, rounds = self.rules, self.rounds
        period = rules.spec.round
        rounds.adopt(rounds.propose(rules, self._totals, rounds.current.number * period), period)
        told = False
        for seat, group in self._groups.items():
            group.advance(1)
            told |= self._configure(seat, group)
            signal = rounds.signal(rules, seat.tenant)
            busy = any(control.busy for control in rounds.controls(rules, seat.tenant))
            if busy or signal.levels != self._signals[seat].levels:
                self._signals[seat], told = signal, True
                group.respond(signal, 0.0)
        if told:
            self.hand_over()
        return told

    def hand_over(self) -> None:
        """Takes every group's claims as they stand, and moves the grants to match."""
        rules, ledger, seats = self.rules, self._ledger, self._ledger.seats
        stamp = self.rounds.current.number
        for seat, group in self._groups.items():
            controls = self.rounds.controls(rules, seat.tenant)
            claims = read_claims(
                group.claims(), group.agents, self._ceilings, controls, rules.in_slots
            )
            ledger.acknowledge(seat, 0, group.holds())
            ledger.claim(seat, claims, stamp)
        self._totals = self._count()
        allocations = allocate(rules, self._totals, rules.capacity, seats.table, seats.tenant)
        # Cuts go out in the first pass, and what they free is granted in the second.
        for _ in range(2):
            ledger.plan(rules, self._totals, allocations, 0.0)
            for seat in ledger.settle(rules, self._totals, allocations, 0.0, 0, stamp + 0.5):
                group = self._groups[seat]
                group.take(seats.table[seat.index, GRANTED].tolist(), 0, 0.0)
                ledger.acknowledge(seat, 0, group.holds())
            if ledger.is_exact(allocations):
                break

    def _configure(self, seat: Seat, group: Group) -> bool:
        parameters = self.rounds.parameters(self.rules, seat.tenant)
        if changed := parameters != self._parameters.get(seat):
            self._parameters[seat] = parameters
            group.configure(terms_of(self.rules.spec, "", parameters), 0.0)
        return changed

    def _count(self) -> Totals:
        seats = self._ledger.seats
        return add_up(0, seats.tenants, seats.sums(), [])
