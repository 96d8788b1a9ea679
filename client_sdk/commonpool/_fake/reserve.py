"""Answers the draws of a fake pool's limiters.

Nothing runs between calls, so no draw can be answered later. One that must wait is refused with the
time to draw again, and its place in the queue is kept until then.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._fake.bucket import FakeBucket
from commonpool._fake.clock import Clock, RealTime
from commonpool._fake.counts import Count, Log
from commonpool._fake.keys import FakeKeys, KeyCounts
from commonpool._model.quota_text import format_quota, format_rate
from commonpool._model.spec import PoolSpec
from commonpool.v1 import broker_pb2 as wire

# The first caller in the queue draws again after this many seconds, so that it soon sees a refund.
# The second waits twice as long and so on, up to `_LATEST`, which keeps a long queue cheap.
_REDRAW, _LATEST = 0.05, 1.0
# A caller keeps its place if it draws again up to this many seconds late.
_LATE = 0.25
# A caller is known by when it began to wait, which its draws give to within this many seconds.
_SAME = 1e-7


class _Place(NamedTuple):
    """Its times are by the machine's clock."""

    draw: wire.Draw
    since: float
    until: float
    #: The quotas that it waits for. With none, it waits for the rate.
    lacks: list[Count]


class _Rate(NamedTuple):
    """The bucket of a resource's capacity, or of the tenant's max."""

    reason: str
    resource: int
    bucket: FakeBucket


class SeatDraws:
    """What one seat has drawn, and so may give back."""

    def __init__(self, resources: int) -> None:
        self.drawn = [0.0] * resources
        self.loans: dict[int, wire.Draw] = {}


class FakeReserve:
    """One pool's buckets, quotas, keys and queue, for one tenant."""

    def __init__(self, spec: PoolSpec, tenant: str, clock: Clock | RealTime) -> None:
        self._spec, self._clock, own = spec, clock, spec.tenant(tenant)
        self._rates = [
            _Rate(reason, index, FakeBucket(rate, each.period, spec.burst_of(each), self._now()))
            for index, each in enumerate(spec.resources)
            for reason, rate in (("rate", each.capacity), ("max", own.max.get(each.name)))
            if rate is not None
        ]
        self._counts = [
            Count(index, quota, Log())
            for index, each in enumerate(spec.resources)
            for quota in (*each.quotas, *own.quotas.get(each.name, ()))
        ]
        self._keys = FakeKeys(spec)
        self._queue: list[_Place] = []
        # The keys that were served while others waited, numbered in that order.
        self._turns: dict[str, int] = {}
        self._numbers = itertools.count(1)

    def resize(self, spec: PoolSpec) -> None:
        """Takes the pool with other capacities."""
        self._spec = spec
        for reason, index, bucket in self._rates:
            if reason == "rate":
                bucket.fill(self._now())
                bucket.resize(spec.resources[index].capacity, spec.resources[index].period)

    def hear(self, note: wire.Note, account: SeatDraws, news: wire.Reserve) -> None:
        """Reads a note's draws, and puts the answers in `news`."""
        draws, now = note.draws, self._now()
        for rate in self._rates:
            rate.bucket.fill(now)
        for number in draws.spent:
            account.loans.pop(number, None)
        for number in draws.withdrawn:
            if loan := account.loans.pop(number, None):
                refund = [-amount for amount in loan.amounts]
                self._adjust(account, refund)
                for count in self._counts:
                    count.add(refund[count.resource], now, account)
                self._keys.of(loan.key, loan.plan).correct(refund, now, math.inf)
        if draws.adjust:
            self._adjust(account, draws.adjust)
        for correction in draws.corrections:
            self._correct(correction, account, now)
        for draw in draws.draws:
            news.answers.append(self._answer(draw, account, note.clock - draw.waited, now))
        news.remaining[:] = self._left(self._counts, now)
        for _, index, bucket in self._rates:
            news.remaining[index] = min(news.remaining[index], max(bucket.level, 0.0))

    def _now(self, age: float = 0.0) -> float:
        return self._clock._time_at(monotonic() - age)

    def _adjust(self, account: SeatDraws, amounts: Sequence[float]) -> None:
        amounts = [max(n, -drawn) for n, drawn in zip(amounts, account.drawn, strict=True)]
        account.drawn = [drawn + n for n, drawn in zip(amounts, account.drawn, strict=True)]
        for _, index, bucket in self._rates:
            bucket.add(-amounts[index])

    def _correct(self, correction: wire.Correction, account: SeatDraws, now: float) -> None:
        """The pool counts a charge as far as its key allows, and up to the largest quota."""
        at = self._now(correction.age) if correction.HasField("age") else math.inf
        debts = self._keys.of(correction.key, correction.plan).correct(correction.amounts, now, at)
        amounts = [amount - debt for amount, debt in zip(correction.amounts, debts, strict=True)]
        keyed = zip(amounts, self._spec.key_quotas, strict=True)
        self._adjust(account, [max(n, 0.0) * bool(correction.key and each) for n, each in keyed])
        for count in self._counts:
            largest = max(c.quota.amount for c in self._counts if c.resource == count.resource)
            count.add(min(amounts[count.resource], largest), now, account, at)

    def _answer(self, draw: wire.Draw, account: SeatDraws, since: float, now: float) -> wire.Answer:
        amounts, of_key = draw.amounts, self._keys.of(draw.key, draw.plan)
        ahead = self._ahead_of(draw, since)
        for_rates = self._waits_for_rates(amounts, [p.draw.amounts for p in ahead if not p.lacks])
        for_quotas = self._waits_for_quotas(amounts, ahead, now)
        for_key = {c: c.wait(amounts[c.resource], 0.0, now, of_key=True) for c in of_key.limits}
        causes = [
            *(self._cause("key", count, seconds) for count, seconds in for_key.items()),
            *(self._cause("quota", count, seconds) for count, seconds in for_quotas.items()),
            *for_rates,
        ]
        cause = max(causes, key=lambda cause: cause.retry_after, default=wire.Cause())
        answer, may_queue = wire.Answer(id=draw.id), False
        if delay := max(for_key.values(), default=0.0):
            answer.limit, answer.retry_after = wire.LIMIT_KEY, delay
        elif for_quotas:
            answer.limit, answer.retry_after = wire.LIMIT_QUOTA, max(for_quotas.values())
            # A reset frees all of a quota, so until then smaller requests may have what is left.
            may_queue = not any(count.quota.resets for count in for_quotas)
        elif cause.retry_after:
            answer.retry_after = cause.retry_after
            may_queue = not any(r.bucket.is_oversized(amounts[r.resource]) for r in self._rates)
        else:
            self._grant(draw, of_key, account, answer, now)
        if not answer.granted:
            answer.cause.CopyFrom(cause)
            self._come_back(
                _Place(draw, since, 0.0, list(for_quotas)), answer, may_queue, len(ahead)
            )
        if draw.key and self._spec.has_keys:
            answer.key_remaining.extend(self._left(of_key.limits, now))
        if draw.wants_usage:
            for count in of_key.limits if draw.key else self._counts:
                answer.usage.append(self._usage(count, now))
        return answer

    def _ahead_of(self, draw: wire.Draw, since: float) -> list[_Place]:
        """Takes the caller out of the queue, and gives those that go before it."""
        now = monotonic()
        self._queue = [p for p in self._queue if now < p.until and abs(p.since - since) > _SAME]

        def order(draw: wire.Draw, since: float) -> tuple[int, int, float]:
            return -draw.priority, self._turns.get(draw.key, 0), since

        own = order(draw, since)
        return [p for p in self._queue if not draw.wait or order(p.draw, p.since) < own]

    def _grant(
        self,
        draw: wire.Draw,
        of_key: KeyCounts,
        account: SeatDraws,
        answer: wire.Answer,
        now: float,
    ) -> None:
        answer.granted, answer.until, account.loans[draw.id] = True, math.inf, draw
        account.drawn = [had + n for had, n in zip(account.drawn, draw.amounts, strict=True)]
        for _, index, bucket in self._rates:
            bucket.take(draw.amounts[index])
        for count in self._counts:
            count.add(draw.amounts[count.resource], now, account)
        if shadow := of_key.take(draw.amounts, now):
            answer.shadow.CopyFrom(self._cause("key", shadow, 0.0))
        if any(draw.amounts):
            self._turns = self._turns if self._queue else {}
            self._turns[draw.key] = next(self._numbers)

    def _come_back(self, place: _Place, answer: wire.Answer, may_queue: bool, ahead: int) -> None:
        """Tells a refused caller when to draw again, and keeps its place if it will."""
        wait = place.draw.wait
        if isinstance(self._clock, Clock) and answer.retry_after < math.inf:
            # The test may move its clock at any moment.
            answer.retry_after, ahead = min(_REDRAW / 5, wait / 2), 0
        if may_queue and answer.retry_after < wait:
            answer.retry_after = min(answer.retry_after, _REDRAW * (1 + ahead), _LATEST)
            self._queue.append(place._replace(until=monotonic() + answer.retry_after + _LATE))

    def _cause(self, reason: str, count: Count, seconds: float) -> wire.Cause:
        name, limit = self._spec.names[count.resource], format_quota(count.quota)
        return wire.Cause(reason=reason, resource=name, limit=limit, retry_after=seconds)

    def _usage(self, count: Count, now: float) -> wire.Usage:
        return wire.Usage(
            resource=self._spec.names[count.resource],
            limit=format_quota(count.quota),
            amount=count.quota.amount,
            period=count.quota.period,
            used=count.used(now),
            resets_in=count.resets_in(now),
        )

    def _waits_for_rates(
        self, amounts: Sequence[float], ahead: list[Sequence[float]]
    ) -> list[wire.Cause]:
        """No request passes an earlier one, even if the two need different resources."""
        causes = []
        for reason, index, bucket in self._rates if any(amounts) else ():
            if needs := [each[index] for each in (*ahead, amounts) if each[index]]:
                resource = self._spec.resources[index]
                cause = wire.Cause(reason=reason, resource=resource.name)
                cause.limit = format_rate(bucket.rate, resource.period)
                cause.retry_after = bucket.wait(needs[-1], sum(needs[:-1]))
                causes.append(cause)
        return causes

    def _waits_for_quotas(
        self, amounts: Sequence[float], ahead: list[_Place], now: float
    ) -> dict[Count, float]:
        """The pool's quotas that have too little for a request, and the seconds until each has."""
        waits = {}
        for count in self._counts:
            claimed = sum(p.draw.amounts[count.resource] for p in ahead if count in p.lacks)
            if delay := count.wait(amounts[count.resource], claimed, now):
                waits[count] = delay
        return waits

    def _left(self, counts: Sequence[Count], now: float) -> list[float]:
        left = [math.inf] * len(self._spec.resources)
        for count in counts:
            left[count.resource] = min(left[count.resource], count.left(now))
        return left
