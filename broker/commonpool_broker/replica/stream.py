"""The broker's end of one client's stream, sans-IO."""

from collections.abc import Callable, Iterable
from functools import partial

from commonpool._inputs import limits
from commonpool._model.spec import DEFAULT_TENANT
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.badge import badge_for
from commonpool_broker.permits.quotas.takings import FRONT_ENDS
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.evictions import EVICTED_DETAIL
from commonpool_broker.replica.limiters.corrections import Correction
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica, why_unknown

# Keeps a response for the widest pools under a client's default limit on message size.
_UPDATES_PER_RESPONSE = 150
# Looking for a near miss among the pools' names takes milliseconds, so a stream gets only a few.
_HINTS = 10
_FAULT = "the broker failed while it handled this member's note; its log has the details"


class _RefusedError(Exception):
    def __init__(self, reason: wire.Reason.ValueType, detail: str) -> None:
        self.end = wire.End(reason=reason, detail=detail)


class Stream:
    """One client's stream. Its outbox holds one update per member, however slowly it is read.

    `tenant` is the only tenant that the stream's credentials allow, or None for any. `address` is
    where it comes from.
    """

    def __init__(
        self,
        replica: Replica,
        tenant: str | None,
        on_output: Callable[[], object],
        address: str = "",
    ) -> None:
        #: Whether its members serve the HTTP API and Envoy, in this process.
        self.is_front_end = False
        self._address = address
        self._replica = replica
        self._tenant = tenant
        self._on_output = on_output
        self._members: dict[int, tuple[Pool, ConnectedMember]] = {}
        self._outbox: dict[int, wire.Update] = {}
        self._hints = _HINTS

    def receive(self, notes: Iterable[wire.Note], now: float) -> None:
        """Takes a request's notes. A bad one ends its member; ContractError ends the stream."""
        for note in notes:
            if len(self._outbox) > 2 * limits.MEMBERS_PER_STREAM:
                raise ContractError("the client sends joins and does not read the answers")
            kind = note.WhichOneof("kind")
            seated = self._members.get(note.member)
            if seated is not None:
                self._continue(note, kind, *seated, now)
            elif kind == "join":
                self._outbox.pop(note.member, None)
                try:
                    self._join(note.member, note.join, now)
                except _RefusedError as refusal:
                    self._update(note.member).end.CopyFrom(refusal.end)

    def poll(self) -> wire.ExchangeResponse | None:
        """The response to send now, if any."""
        if not self._outbox:
            return None
        numbers = list(self._outbox)[:_UPDATES_PER_RESPONSE]
        return wire.ExchangeResponse(updates=[self._outbox.pop(number) for number in numbers])

    def correct(self, correction: Correction, now: float) -> None:
        """For the stream of a limiter in this process; see `PoolLimiters.correct`."""
        for pool, member in list(self._members.values()):
            pool.limiters.correct(member, correction, now)
            pool.serve(now)
            self._replica.on_change(pool)

    def close(self, now: float) -> None:
        """The stream has ended. That acknowledges nothing, so its members stay counted."""
        while self._members:
            pool, member = next(iter(self._members.values()))
            try:
                pool.roster.park(member)
                self._changed(pool, now)
            except Exception as error:
                self._replica.on_fault(pool, error)
                member.dismiss()
        self._outbox.clear()

    def _continue(
        self, note: wire.Note, kind: str | None, pool: Pool, member: ConnectedMember, now: float
    ) -> None:
        try:
            stamp = pool.books_time(now)
            if note.HasField("outcomes"):
                pool.recorder.count(member.seat.tenant, note.outcomes, now)
            if kind in (None, "report"):
                changed = kind == "report" and pool.report(member, note.report, now)
                draws = note.draws if note.HasField("draws") else None
                if member.seat.limiter or draws is not None:
                    pool.limiters.hear(member, note, now, stamp)
                    if draws is not None:
                        if draws.HasField("throttled"):
                            pool.definition.throttled(_read_pause(draws.throttled), now)
                        pool.serve(now)
                    self._replica.on_change(pool)
                if not changed:
                    return
            elif kind == "leave":
                pool.limiters.hear(member, note, now, stamp)
                pool.roster.leave(member, note.leave.returned, now)
                self._outbox.pop(note.member, None)
            else:
                raise ContractError("a join must take a number that is not in use")
        except ContractError as error:
            pool.roster.end(member, wire.REASON_INVALID, f"the broker refused a note: {error}")
        except Exception as error:
            self._replica.on_fault(pool, error)
            # Its note may be the cause, so it is not asked to come back and send that again.
            member.end(wire.REASON_INVALID, _FAULT)
            return
        self._changed(pool, now)

    def _join(self, number: int, join: wire.Join, now: float) -> None:
        tenant = join.tenant or self._tenant or DEFAULT_TENANT
        pool = self._admit(join.pool, tenant)
        port = (partial(self._update, number), partial(self._dismiss, number, tenant))
        seat = self._replica.rng.getrandbits(64)
        badge = badge_for(join, tenant, seat, self._address)
        if badge.id in pool.roster.evictions:
            raise _RefusedError(wire.REASON_DENIED, EVICTED_DETAIL)
        try:
            member = pool.roster.join(join, tenant, seat, badge, port, now)
        except ContractError as error:
            raise _RefusedError(
                wire.REASON_INVALID, f"the broker refused a join: {error}"
            ) from None
        except Exception as error:
            self._replica.on_fault(pool, error)
            raise _RefusedError(wire.REASON_INVALID, _FAULT) from None
        member.taker = FRONT_ENDS if self.is_front_end else badge.id
        self._members[number] = (pool, member)
        self._replica.members.add(tenant, 1)
        self._changed(pool, now)

    def _admit(self, name: str, tenant: str) -> Pool:
        for what, text in (("pool", name), ("tenant", tenant)):
            if fault := limits.name_fault(text):
                raise _RefusedError(wire.REASON_INVALID, f"the {what}'s name {fault}")
        if self._tenant not in (None, tenant):
            detail = (
                f"this client acts as tenant {self._tenant!r}, not {tenant!r}; leave tenant out"
            )
            raise _RefusedError(wire.REASON_DENIED, detail)
        pool = self._replica.pools.get(name)
        if pool is None:
            raise _RefusedError(wire.REASON_UNKNOWN_POOL, self._unknown(name, tenant))
        if denial := self._replica.deny(pool.spec, tenant):
            raise _RefusedError(wire.REASON_DENIED, denial)
        members, seats, tenants = (
            self._replica.members,
            self._replica.seats,
            pool.ledger.seats.tenants,
        )
        # Tenants in the config always find room, however many others have been made up.
        crowded = len(tenants) >= limits.TENANTS_PER_POOL and tenant not in pool.spec.tenants
        for full, what in (
            (len(self._members) >= limits.MEMBERS_PER_STREAM, "members on one client"),
            (members.of(tenant) >= limits.MEMBERS_PER_TENANT, "members of one tenant"),
            (members.total >= limits.MEMBERS_PER_REPLICA, "members on one replica"),
            (seats.of(tenant) >= limits.SEATS_PER_TENANT, "running leases of one tenant"),
            (seats.total >= limits.SEATS_PER_REPLICA, "running leases on one replica"),
            (crowded and tenant not in tenants, "tenants in one pool"),
        ):
            if full:
                detail = f"the broker is at its limit of {what}; see docs/reference/limits.md"
                raise _RefusedError(wire.REASON_FULL, detail)
        return pool

    def _unknown(self, name: str, tenant: str) -> str:
        self._hints -= 1
        return why_unknown(name, tenant, self._replica.pools if self._hints >= 0 else {})

    def _changed(self, pool: Pool, now: float) -> None:
        pool.changed(now)
        self._replica.on_change(pool)

    def _update(self, number: int) -> wire.Update:
        update = self._outbox.get(number)
        if update is None:
            update = self._outbox[number] = wire.Update(member=number)
            self._on_output()
        return update

    def _dismiss(self, number: int, tenant: str) -> None:
        if self._members.pop(number, None):
            self._replica.members.add(tenant, -1)


def _read_pause(seconds: float) -> float:
    if not seconds >= 0:
        raise ContractError("throttled is negative or NaN")
    return seconds
