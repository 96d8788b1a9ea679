"""Seats the members of fake pools, and divides shares and slots among them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError
from commonpool._base.wants import unknown_resource
from commonpool._fake.bucket import BURST, FakeBucket
from commonpool._fake.quotas import Quotas, parse
from commonpool._fake.reserve import FakeReserve, SeatDraws
from commonpool._protocol.member import Member
from commonpool._transport.seating import Seating
from commonpool.v1 import broker_pb2 as wire

Pools = Mapping[str, Mapping[str, float]]
Rates = Mapping[str, Mapping[str, float | str]]

_LEASE = 1e9
_ROUND, _WINDOW = 0.25, 1000
# After this many later holds have gone ahead of a hold of several slots, room is kept for it.
_MOST_PASSES = 8


@dataclass(eq=False)
class _Seat:
    pool: str
    granted: list[float]
    report: wire.Report | None = None
    token: int = 0
    #: For a limiter, which draws every request from the reserve and holds no rate.
    account: SeatDraws | None = None
    #: Its first waiting hold of several slots that did not fit, and how many have passed that.
    blocked: int = 0
    passes: int = 0
    #: What the member must be told even if its grant stays the same.
    news: wire.Update | None = field(default_factory=wire.Update)


class FakeBroker(Seating):
    """Divides each capacity in proportion to claims, and slots in the order of joining."""

    answers_at_once = True

    def __init__(
        self, rates: Rates, shares: Pools, slots: Pools, quotas: Quotas, per_key: Quotas
    ) -> None:
        super().__init__("", 0.0)
        self._terms: dict[str, wire.Terms] = {}
        self._seats: dict[int, _Seat] = {}
        self._tokens = itertools.count(1 << 32, 1 << 32)
        self._reserves: dict[str, FakeReserve] = {}
        for policy, rate, pools in (
            ("level", 1, rates),
            ("level", 0, shares),
            ("binary", 0, slots),
        ):
            if not isinstance(pools, Mapping):
                raise UsageError('give pools by name, as in shares={"cluster": {"cpu": 8}}')
            for pool, capacities in pools.items():
                if pool in self._terms or not isinstance(capacities, Mapping) or not capacities:
                    raise UsageError(f'give pool {pool!r} once, with capacities as in {{"cpu": 8}}')
                self._terms[checks.name(pool, "the pool")] = wire.Terms(
                    policy=policy,
                    resources=[
                        wire.Resource(
                            name=checks.name(name, "a resource"),
                            rate=bool(rate),
                            parameters={"tuned": 0.0},
                        )
                        for name in capacities
                    ],
                    round=_ROUND,
                    lease=_LEASE,
                    window=_WINDOW,
                    burst=BURST,
                    line=policy == "binary",
                )
                self.set_capacity(pool, capacities)
        for what, given in (("quotas", quotas), ("per_key", per_key)):
            if not isinstance(given, Mapping) or not set(given) <= set(rates):
                raise UsageError(
                    f"{what}= is {given!r}; name only pools that are in rates=, as in "
                    '{"api": {"requests": "5/h"}}'
                )
        for pool, written in rates.items():
            buckets = {
                name: FakeBucket(*_rate(name, n), monotonic()) for name, n in written.items()
            }
            self._reserves[pool] = FakeReserve(buckets, quotas.get(pool, {}), per_key.get(pool, {}))
            self._reserves[pool].describe(self._terms[pool])
        self._session.connect()

    def set_capacity(self, pool: str, capacities: Mapping[str, float | str]) -> None:
        """Changes the capacities of the named resources."""
        with self.lock:
            if pool not in self._terms:
                raise UsageError(self._unknown(pool))
            terms = self._terms[pool]
            resources = {resource.name: resource for resource in terms.resources}
            for name, capacity in capacities.items():
                if name not in resources:
                    raise unknown_resource(name, list(resources))
                if resources[name].rate:
                    amount, written = _rate(name, capacity)
                    text = capacity if isinstance(capacity, str) else f"{amount:g}/s"
                    resources[name].limits["rate"] = text
                    if reserve := self._reserves.get(pool):
                        bucket = reserve.buckets[list(resources).index(name)]
                        bucket.fill(monotonic())
                        bucket.resize(amount, written)
                else:
                    amount = checks.number(capacity, f"the capacity of {name!r}")
                resources[name].capacity = amount // 1 if terms.policy == "binary" else amount
            for seat in self._seats.values():
                if seat.pool == pool:
                    seat.news = wire.Update(terms=terms)
            self._send()

    def cut_off(self) -> None:
        """Ends the stream and every lease."""
        with self.lock:
            self._session.disconnect()
            self._seats.clear()
            for member in self._session.members:
                member.holder.until = now = monotonic()
                member.advance_to(now)
                self._notify(member)

    def reconnect(self) -> None:
        """Seats the members again."""
        with self.lock:
            if not self._session.connected:
                self._session.connect()
                self._send()

    def outage(self, when: str) -> str:
        return "this fake client is cut off; call its reconnect()"

    def nudge(self, member: Member) -> None:
        """Does nothing. What a limiter has to say goes with its next draw."""

    def _send(self) -> None:
        while self._session.connected:
            request = self._session.poll(monotonic())
            updates = [u for note in (request.notes if request else ()) if (u := self._hear(note))]
            updates += [update for pool in self._terms for update in self._divide(pool)]
            if not (updates or self._session.pending):
                break
            self._session.receive(wire.ExchangeResponse(updates=updates), monotonic())

    def _hear(self, note: wire.Note) -> wire.Update | None:
        if note.HasField("join"):
            if (terms := self._terms.get(note.join.pool)) is None:
                end = wire.End(
                    reason=wire.REASON_UNKNOWN_POOL, detail=self._unknown(note.join.pool)
                )
                return wire.Update(member=note.member, end=end)
            if not note.join.limiter and any(r.quota or r.per_key for r in terms.resources):
                detail = (
                    f"pool {note.join.pool!r} has quotas, which only a limiter can count; "
                    "use client.limiter"
                )
                end = wire.End(reason=wire.REASON_INVALID, detail=detail)
                return wire.Update(member=note.member, end=end)
            signal = wire.Signal(levels=[math.inf] * len(terms.resources))
            seat = self._seats[note.member] = _Seat(note.join.pool, [0.0] * len(terms.resources))
            seat.news = wire.Update(terms=terms, signal=signal)
            if note.join.limiter and terms.reserve:
                seat.account = SeatDraws(len(terms.resources))
                seat.news.reserve.recall = wire.RECALL_ALL
            return None
        seat = self._seats[note.member]
        if note.HasField("report"):
            seat.report, seat.granted = note.report, list(map(min, seat.granted, note.report.holds))
            if note.report.renew:
                seat.news = seat.news or wire.Update()
        if seat.account and note.HasField("draws"):
            seat.news = seat.news or wire.Update()
            seat.news.reserve.recall = wire.RECALL_ALL
            self._reserves[seat.pool].hear(note, seat.account, seat.news.reserve, monotonic())
        if note.HasField("leave"):
            del self._seats[note.member]
        return None

    def _divide(self, pool: str) -> list[wire.Update]:
        terms = self._terms[pool]
        seats = {number: seat for number, seat in self._seats.items() if seat.pool == pool}
        reports = [None if seat.account else seat.report for seat in seats.values()]
        capacities = [resource.capacity for resource in terms.resources]
        if terms.policy == "binary":
            grants = _slots(capacities, list(seats.values()))
        else:
            columns = [_amounts(each, index, reports) for index, each in enumerate(capacities)]
            grants = [(list(amounts), []) for amounts in zip(*columns, strict=True)]
        updates = []
        for (number, seat), (amounts, started) in zip(seats.items(), grants, strict=True):
            if amounts == seat.granted and seat.news is None:
                continue
            if any(new > old for new, old in zip(amounts, seat.granted, strict=True)):
                seat.token = next(self._tokens)
            update, seat.news, seat.granted = seat.news or wire.Update(), None, amounts
            update.member = number
            report = seat.report.sequence if seat.report else 0
            update.grant.CopyFrom(
                wire.Grant(amounts=amounts, report=report, lease=_LEASE, token=seat.token)
            )
            update.grant.started.extend(started)
            updates.append(update)
        return updates

    def _unknown(self, pool: str) -> str:
        return f"this fake client has no pool {pool!r}; pass it in rates=, shares= or slots="


def _rate(name: str, capacity: float | str) -> tuple[float, float]:
    """A rate per second, and its amount as written."""
    if isinstance(capacity, str):
        amount, seconds = parse(capacity)
    else:
        amount, seconds = checks.number(capacity, f"the capacity of {name!r}"), 1.0
    return amount / seconds, amount


def _amounts(capacity: float, index: int, reports: list[wire.Report | None]) -> list[float]:
    claims = [report.claims[index] if report else wire.Claim() for report in reports]
    asks = [capacity if claim.spare else claim.ask for claim in claims]
    total = sum(asks)
    return [ask if total <= capacity else ask / total * capacity for ask in asks]


def _slots(capacities: list[float], seats: list[_Seat]) -> list[tuple[list[float], list[int]]]:
    """Each seat's amounts, and the waiters that start with them."""
    nothing = wire.Report(holds=[0.0] * len(capacities), claims=[wire.Claim()] * len(capacities))
    reports = [seat.report or nothing for seat in seats]
    left = np.array(capacities)
    free = left - sum(np.array(report.holds) for report in reports)
    grants = []
    for seat, report in zip(seats, reports, strict=True):
        held = np.array(report.holds)
        amounts = np.minimum(held, left)
        left -= amounts
        started, blocked = [], 0
        for waiter in report.waiters:
            needs = np.array(waiter.amounts)
            if (needs <= np.maximum(free, 0.0)).all():
                started.append(waiter.id)
                amounts, free = amounts + needs, free - needs
                seat.passes += bool(blocked)
            elif not blocked:
                if (blocked := waiter.id) != seat.blocked:
                    seat.blocked, seat.passes = blocked, 0
                free -= needs * (seat.passes >= _MOST_PASSES)
        singles = [claim.ask + claim.spare for claim in report.claims] - held
        growth = np.maximum(np.minimum(singles, free), 0.0)
        free -= growth
        seat.passes += bool(blocked and growth.any())
        grants.append(((amounts + growth).tolist(), started))
    return grants
