"""Sends the terms and each round's signal to a pool's connected members, by tenant."""

from collections.abc import Callable
from dataclasses import dataclass, field

from commonpool._protocol.terms import terms_of
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.seats import Seat
from commonpool_broker.policy.rounds import Rounds
from commonpool_broker.policy.rules import Rules

# A member with this many unanswered signals gets no more. When it answers, it gets the newest.
_SIGNALS_AHEAD = 8


@dataclass(eq=False, slots=True)
class ConnectedMember:
    """A member that has a seat and an open stream."""

    seat: Seat
    #: Gives the update that is waiting to be sent to this member, making one if need be.
    outbox: Callable[[], wire.Update]
    #: Tells the stream that the seat is no longer the member's.
    dismiss: Callable[[], object]
    #: The revision of the protocol that it understands.
    revision: int = 0
    #: Whose takings of a quota it may refund; see `Takings`.
    taker: str = ""
    #: Whether it has reported, which confirms that it has taken this seat.
    confirmed: bool = False
    #: The rounds of the signals that it has not answered.
    unanswered: list[int] = field(default_factory=list)

    def end(self, reason: wire.Reason.ValueType, detail: str) -> None:
        """Tells it that its seat is gone, in place of whatever was waiting to be sent."""
        update = self.outbox()
        for part in ("terms", "signal", "grant", "reserve"):
            update.ClearField(part)
        update.end.CopyFrom(wire.End(reason=reason, detail=detail))


@dataclass(slots=True)
class _Audience:
    rules: Rules
    parameters: list[dict[str, float]]
    terms: wire.Terms
    signal: wire.Signal
    members: dict[ConnectedMember, None] = field(default_factory=dict)


class Broadcast:
    """Sends terms only when they change, and signals only while a tenant is not at rest."""

    def __init__(self) -> None:
        self._tenants: dict[str, _Audience] = {}

    def welcome(self, member: ConnectedMember, rules: Rules, rounds: Rounds) -> None:
        """Sends a newcomer the terms and the signal in force."""
        name = member.seat.tenant
        if name not in self._tenants:
            parameters = rounds.parameters(rules, name)
            terms, signal = terms_of(rules.spec, name, parameters), rounds.signal(rules, name)
            self._tenants[name] = _Audience(rules, parameters, terms, signal)
        tenant = self._tenants[name]
        tenant.members[member] = None
        update = member.outbox()
        update.terms.CopyFrom(tenant.terms)
        update.signal.CopyFrom(tenant.signal)

    def catch_up(self, member: ConnectedMember, answered: int) -> None:
        """Takes the round that a report answers, and sends the signal if one was withheld."""
        unanswered = member.unanswered
        while unanswered and unanswered[0] <= answered:
            del unanswered[0]
        signal = self._tenants[member.seat.tenant].signal
        if signal.round > (unanswered[-1] if unanswered else answered):
            _signal(member, signal)

    def remove(self, member: ConnectedMember) -> None:
        """Stops telling a member anything."""
        if tenant := self._tenants.get(member.seat.tenant):
            tenant.members.pop(member, None)
            if not tenant.members:
                del self._tenants[member.seat.tenant]

    def broadcast(self, rules: Rules, rounds: Rounds) -> None:
        """Tells each tenant what is new in the rules or the round."""
        for name, tenant in self._tenants.items():
            parameters = rounds.parameters(rules, name)
            if rules is not tenant.rules or parameters != tenant.parameters:
                tenant.rules, tenant.parameters = rules, parameters
                tenant.terms = terms_of(rules.spec, name, parameters)
                for member in tenant.members:
                    member.outbox().terms.CopyFrom(tenant.terms)
            signal = rounds.signal(rules, name)
            busy = any(control.busy for control in rounds.controls(rules, name))
            if signal.round > tenant.signal.round and (
                busy or signal.levels != tenant.signal.levels
            ):
                tenant.signal = signal
                for member in tenant.members:
                    if member.confirmed:
                        _signal(member, signal)


def _signal(member: ConnectedMember, signal: wire.Signal) -> None:
    if len(member.unanswered) < _SIGNALS_AHEAD:
        update = member.outbox()
        if member.unanswered and update.HasField("signal"):
            member.unanswered.pop()
        member.unanswered.append(signal.round)
        update.signal.CopyFrom(signal)
