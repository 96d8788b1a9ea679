"""Answers the draws of a fake pool's limiters.

Nothing runs between calls, so no draw can be answered later. One that must wait is refused with the
time to draw again, and its place in the queue is kept until then.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from commonpool._base.errors import UsageError
from commonpool._base.wants import unknown_resource
from commonpool._fake.bucket import FakeBucket
from commonpool._fake.quotas import Count, FakeQuota
from commonpool._protocol.member import REVISION
from commonpool.v1 import broker_pb2 as wire

# The first caller in the queue draws again after this many seconds, so that it soon sees a refund.
# The second waits twice as long and so on, up to `_LATEST`, which keeps a long queue cheap.
_REDRAW, _LATEST = 0.05, 1.0
# A caller keeps its place if it draws again up to this many seconds late.
_LATE = 0.25
# A caller is known by when it began to wait, which its draws give to within this many seconds.
_SAME = 1e-7

#: Each count, with the position of its resource.
_Counts = list[tuple[int, Count]]


class _Place(NamedTuple):
    since: float
    until: float
    amounts: Sequence[float]
    #: The quotas that it waits for. With none, it waits for the rate.
    lacks: list[Count]


class SeatDraws:
    """What one seat has drawn, and so may give back."""

    def __init__(self, resources: int) -> None:
        self.drawn = [0.0] * resources
        self.loans: dict[int, wire.Draw] = {}


class FakeReserve:
    """One pool's buckets, quotas, keys and queue."""

    def __init__(self, buckets: dict[str, FakeBucket], quotas: object, per_key: object) -> None:
        self.buckets = list(buckets.values())
        self._resources: Sequence[wire.Resource] = ()
        self._counts = [(index, Count(quota)) for index, quota in _read(quotas, list(buckets))]
        self._per_key = _read(per_key, list(buckets))
        self._keys: dict[str, _Counts] = {}
        self._queue: list[_Place] = []

    def describe(self, terms: wire.Terms) -> None:
        """Puts into the terms what a limiter must know of this reserve."""
        terms.reserve, terms.revision, self._resources = True, REVISION, terms.resources
        for index, _ in self._counts:
            terms.resources[index].quota = True
        for index, quota in sorted(self._per_key, key=lambda each: -each[1].amount):
            resource = terms.resources[index]
            resource.per_key, resource.most_per_key = True, quota.amount
            resource.limits["key"] = quota.text

    def hear(self, note: wire.Note, account: SeatDraws, news: wire.Reserve, now: float) -> None:
        """Reads a note's draws, and puts the answers in `news`."""
        draws = note.draws
        for bucket in self.buckets:
            bucket.fill(now)
        for number in draws.spent:
            account.loans.pop(number, None)
        for number in draws.withdrawn:
            if loan := account.loans.pop(number, None):
                refund = [-amount for amount in loan.amounts]
                self._adjust(account, refund, now)
                _add(self._counts, refund, now, account)
                _add(self._of_key(loan.key), refund, now)
        if draws.adjust:
            self._adjust(account, draws.adjust, now)
        for correction in draws.corrections:
            self._correct(correction, account, now)
        for draw in draws.draws:
            news.answers.append(self._answer(draw, account, note.clock - draw.waited, now))
        left = zip(self.buckets, self._left(self._counts, now), strict=True)
        news.remaining[:] = [min(max(bucket.level, 0.0), quota) for bucket, quota in left]

    def _adjust(self, account: SeatDraws, amounts: Sequence[float], now: float) -> None:
        amounts = [max(n, -drawn) for n, drawn in zip(amounts, account.drawn, strict=True)]
        for index, amount in enumerate(amounts):
            self.buckets[index].add(-amount)
            account.drawn[index] += amount

    def _correct(self, correction: wire.Correction, account: SeatDraws, now: float) -> None:
        """The pool counts a charge as far as its key allows, and up to the largest quota."""
        amounts, of_key = list(correction.amounts), self._of_key(correction.key)
        at = now - correction.age if correction.HasField("age") else math.inf
        debts = [0.0] * len(amounts)
        for index, count in of_key:
            debts[index] = max(debts[index], count.add(amounts[index], now, None, at), key=abs)
        amounts = [amount - debt for amount, debt in zip(amounts, debts, strict=True)]
        keyed = {index for index, _ in of_key}
        self._adjust(account, [max(n, 0.0) * (i in keyed) for i, n in enumerate(amounts)], now)
        for index, count in self._counts:
            largest = max(each.quota.amount for of, each in self._counts if of == index)
            count.add(min(amounts[index], largest), now, account, at)

    def _answer(self, draw: wire.Draw, account: SeatDraws, since: float, now: float) -> wire.Answer:
        amounts, of_key = draw.amounts, self._of_key(draw.key)
        self._queue = [p for p in self._queue if now < p.until and abs(p.since - since) > _SAME]
        ahead = [place for place in self._queue if place.since < since]
        for_rate = self._waits_for_rates(amounts, [p.amounts for p in ahead if not p.lacks])
        for_quotas = self._waits_for_quotas(amounts, ahead, now)
        for_key = {
            (i, count): count.wait(amounts[i], 0.0, now) for i, count in of_key if amounts[i]
        }
        answer, may_queue = wire.Answer(id=draw.id), False
        causes = [
            *(self._cause("key", i, count.quota.text, s) for (i, count), s in for_key.items()),
            *(self._cause("quota", i, n.quota.text, for_quotas.get(n, 0)) for i, n in self._counts),
            *(self._cause("rate", i, self._resources[i].limits["rate"], s) for i, s in for_rate),
        ]
        cause = max(causes, key=lambda cause: cause.retry_after, default=wire.Cause())
        if delay := max(for_key.values(), default=0.0):
            answer.limit, answer.retry_after = wire.LIMIT_KEY, delay
        elif for_quotas:
            answer.limit, answer.retry_after = wire.LIMIT_QUOTA, max(for_quotas.values())
            # A reset frees all of a quota, so until then smaller requests may have what is left.
            may_queue = all(count.quota.slides for count in for_quotas)
        elif cause.retry_after:
            answer.retry_after = cause.retry_after
            may_queue = not any(map(FakeBucket.is_oversized, self.buckets, amounts))
        else:
            answer.granted, answer.until, account.loans[draw.id] = True, math.inf, draw
            for index, amount in enumerate(amounts):
                self.buckets[index].take(amount)
                account.drawn[index] += amount
            _add(self._counts, amounts, now, account)
            _add(of_key, amounts, now)
        if not answer.granted:
            answer.cause.CopyFrom(cause)
        if may_queue and answer.retry_after < draw.wait:
            answer.retry_after = min(answer.retry_after, _REDRAW * (1 + len(ahead)), _LATEST)
            until = now + answer.retry_after + _LATE
            self._queue.append(_Place(since, until, amounts, list(for_quotas)))
        if of_key:
            answer.key_remaining.extend(self._left(of_key, now))
        return answer

    def _cause(self, reason: str, index: int, limit: str, seconds: float) -> wire.Cause:
        name = self._resources[index].name
        return wire.Cause(reason=reason, resource=name, limit=limit, retry_after=seconds)

    def _waits_for_rates(
        self, amounts: Sequence[float], ahead: list[Sequence[float]]
    ) -> list[tuple[int, float]]:
        """No request passes an earlier one, even if the two need different resources."""
        waits = []
        for index, bucket in enumerate(self.buckets if any(amounts) else ()):
            if needs := [each[index] for each in (*ahead, amounts) if each[index]]:
                waits.append((index, bucket.wait(needs[-1], sum(needs[:-1]))))
        return waits

    def _waits_for_quotas(
        self, amounts: Sequence[float], ahead: list[_Place], now: float
    ) -> dict[Count, float]:
        """The pool's quotas that have too little for a request, and the seconds until each has."""
        waits = {}
        for index, count in self._counts:
            claimed = sum(place.amounts[index] for place in ahead if count in place.lacks)
            if delay := count.wait(amounts[index], claimed, now):
                waits[count] = delay
        return waits

    def _of_key(self, key: str) -> _Counts:
        if key and key not in self._keys:
            self._keys[key] = [(index, Count(quota)) for index, quota in self._per_key]
        return self._keys.get(key, [])

    def _left(self, counts: _Counts, now: float) -> list[float]:
        left = [math.inf] * len(self.buckets)
        for index, count in counts:
            left[index] = min(left[index], count.left(now))
        return left


def _add(counts: _Counts, amounts: Sequence[float], now: float, spender: object = None) -> None:
    for index, count in counts:
        count.add(amounts[index], now, spender)


def _read(quotas: object, names: list[str]) -> list[tuple[int, FakeQuota]]:
    if not isinstance(quotas, Mapping):
        raise UsageError(f'give the quotas {quotas!r} by resource, as in {{"requests": "5/h"}}')
    read = []
    for name, written in quotas.items():
        if name not in names:
            raise unknown_resource(name, names)
        for each in written if isinstance(written, list | tuple) else [written]:
            read.append((names.index(name), FakeQuota(each)))
    return read
