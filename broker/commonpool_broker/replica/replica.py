"""The broker's end of the protocol, sans-IO: streams on one side and pools on the other."""

import difflib
import random
from collections.abc import Callable, Mapping
from functools import partial

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.inputs import limits
from commonpool_broker.model.spec import DEFAULT_TENANT, PoolSpec
from commonpool_broker.replica.agreement import shape_of
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.pool import Pool

# Keeps a response for the widest pools under a client's default limit on message size.
_UPDATES_PER_RESPONSE = 200
# Looking for a near miss among the pools' names takes milliseconds, so a stream gets only a few.
_HINTS = 10


class _RefusedError(Exception):
    def __init__(self, reason: wire.Reason.ValueType, detail: str) -> None:
        self.end = wire.End(reason=reason, detail=detail)


class Replica:
    """All of one broker process's pools. `on_change` is called when a pool may be due sooner."""

    def __init__(self, rng: random.Random, on_change: Callable[[Pool], object]) -> None:
        self.pools: dict[str, Pool] = {}
        self.rng = rng
        self.on_change = on_change
        self.members = 0

    def define(self, specs: Mapping[str, PoolSpec], now: float) -> list[Pool]:
        """Makes the pools match `specs`, and gives those that are new.

        A pool that is removed or changes shape is closed. Keep driving it until it has finished.
        """
        for name, pool in list(self.pools.items()):
            spec = specs.get(name)
            if spec is None or shape_of(spec) != pool.shape:
                self.pools.pop(name).close(now)
            elif spec != pool.spec:
                pool.redefine(spec, now)
                for member in list(pool.roster.members.values()):
                    if detail := _disallowed(spec, member.seat.tenant):
                        pool.roster.end(member, wire.REASON_DENIED, detail)
            self.on_change(pool)
        opened = [
            Pool(s, self.rng.getrandbits(63)) for n, s in specs.items() if n not in self.pools
        ]
        self.pools.update((pool.spec.name, pool) for pool in opened)
        return opened


class Stream:
    """One client's stream. Its outbox holds one update per member, however slowly it is read.

    `tenant` is the only tenant that the stream's credentials allow, or None for any.
    """

    def __init__(
        self, replica: Replica, tenant: str | None, on_output: Callable[[], object]
    ) -> None:
        self._replica = replica
        self._tenant = tenant
        self._on_output = on_output
        self._members: dict[int, tuple[Pool, ConnectedMember]] = {}
        self._outbox: dict[int, wire.Update] = {}
        self._hints = _HINTS

    def receive(self, request: wire.ExchangeRequest, now: float) -> None:
        """Takes a request. A bad note ends its member; ContractError means end the stream."""
        for note in request.notes:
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

    def close(self, now: float) -> None:
        """The stream has ended. That acknowledges nothing, so its members stay counted."""
        while self._members:
            pool, member = next(iter(self._members.values()))
            pool.roster.park(member)
            self._changed(pool, now)
        self._outbox.clear()

    def _continue(
        self, note: wire.Note, kind: str | None, pool: Pool, member: ConnectedMember, now: float
    ) -> None:
        try:
            if kind == "report":
                if not pool.roster.report(member, note.report, now, pool.books_time(now)):
                    return
            elif kind == "leave":
                pool.roster.leave(member)
                self._outbox.pop(note.member, None)
            elif kind == "join":
                raise ContractError("a join must take a number that is not in use")
        except ContractError as error:
            pool.roster.end(member, wire.REASON_INVALID, f"the broker refused a note: {error}")
        self._changed(pool, now)

    def _join(self, number: int, join: wire.Join, now: float) -> None:
        tenant = join.tenant or self._tenant or DEFAULT_TENANT
        pool = self._admit(join.pool, tenant)
        port = (partial(self._update, number), partial(self._dismiss, number))
        try:
            member = pool.roster.join(join, tenant, self._replica.rng.getrandbits(64), port, now)
        except ContractError as error:
            raise _RefusedError(
                wire.REASON_INVALID, f"the broker refused a join: {error}"
            ) from None
        self._members[number] = (pool, member)
        self._replica.members += 1
        self._changed(pool, now)

    def _admit(self, name: str, tenant: str) -> Pool:
        for what, text in (("pool", name), ("tenant", tenant)):
            if fault := limits.name_fault(text):
                raise _RefusedError(wire.REASON_INVALID, f"the {what}'s name {fault}")
        if self._tenant not in (None, tenant):
            detail = f"this token acts as tenant {self._tenant!r}, not {tenant!r}; leave tenant out"
            raise _RefusedError(wire.REASON_DENIED, detail)
        pool = self._replica.pools.get(name)
        if pool is None:
            raise _RefusedError(wire.REASON_UNKNOWN_POOL, self._unknown(name, tenant))
        if denial := _disallowed(pool.spec, tenant):
            raise _RefusedError(wire.REASON_DENIED, denial)
        seats = pool.ledger.seats
        for full, what in (
            (len(self._members) >= limits.MEMBERS_PER_STREAM, "members on one client"),
            (self._replica.members >= limits.MEMBERS_PER_REPLICA, "members on one replica"),
            (len(seats.each) >= 2 * limits.MEMBERS_PER_REPLICA, "running leases in one pool"),
            (
                len(seats.tenants) >= limits.TENANTS_PER_POOL and tenant not in seats.tenants,
                "tenants in one pool",
            ),
        ):
            if full:
                detail = f"the broker is at its limit of {what}; see docs/limits.md"
                raise _RefusedError(wire.REASON_FULL, detail)
        return pool

    def _unknown(self, name: str, tenant: str) -> str:
        self._hints -= 1
        pools = self._replica.pools if self._hints >= 0 else {}
        known = sorted(n for n, pool in pools.items() if not _disallowed(pool.spec, tenant))
        if close := difflib.get_close_matches(name, known[:200], n=1):
            return f"the broker has no pool {name!r}; did you mean {close[0]!r}?"
        others = f", or use one of: {', '.join(known[:10])}" if known else ""
        return f"the broker has no pool {name!r}; add it to the broker's config{others}"

    def _changed(self, pool: Pool, now: float) -> None:
        pool.changed(now)
        self._replica.on_change(pool)

    def _update(self, number: int) -> wire.Update:
        update = self._outbox.get(number)
        if update is None:
            update = self._outbox[number] = wire.Update(member=number)
            self._on_output()
        return update

    def _dismiss(self, number: int) -> None:
        del self._members[number]
        self._replica.members -= 1


def _disallowed(spec: PoolSpec, tenant: str) -> str | None:
    if spec.allow is None or tenant in spec.allow:
        return None
    return f"pool {spec.name!r} does not allow tenant {tenant!r}; add it to the pool's `allow`"
