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
from commonpool.v1 import broker_pb2 as wire

# A waiting caller draws again within `_REDRAW` seconds, and keeps its place for `_LATE` longer.
_REDRAW, _LATE = 1.0, 0.25
# A caller is known by when it began to wait, which its draws give to within this many seconds.
_SAME = 1e-7

#: Each count, with the position of its resource.
_Counts = list[tuple[int, Count]]


class _Place(NamedTuple):
    since: float
    until: float
    amounts: Sequence[float]


class SeatDraws:
    """What one seat has drawn, and so may give back."""

    def __init__(self, resources: int) -> None:
        self.drawn = [0.0] * resources
        self.loans: dict[int, wire.Draw] = {}


class FakeReserve:
    """One pool's buckets, quotas, keys and queue."""

    def __init__(self, buckets: dict[str, FakeBucket], quotas: object, per_key: object) -> None:
        self.buckets = list(buckets.values())
        self._counts = [(index, Count(quota)) for index, quota in _read(quotas, list(buckets))]
        self._per_key = _read(per_key, list(buckets))
        self._keys: dict[str, _Counts] = {}
        self._queue: list[_Place] = []

    def describe(self, terms: wire.Terms) -> None:
        """Puts into the terms what a limiter must know of this reserve."""
        terms.reserve = True
        for index, _ in self._counts:
            terms.resources[index].quota = True
        for index, _ in self._per_key:
            terms.resources[index].per_key = True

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
                _add([*self._counts, *self._of_key(loan.key)], refund, now)
        if draws.adjust:
            self._adjust(account, draws.adjust, now)
        if corrected := draws.allowance.corrected:
            _add(self._counts, corrected, now)
        for correction in draws.keys:
            _add(self._of_key(correction.key), correction.amounts, now)
        for draw in draws.draws:
            news.answers.append(self._answer(draw, account, note.clock - draw.waited, now))
        left = zip(self.buckets, self._left(self._counts, now), strict=True)
        news.remaining[:] = [min(max(bucket.level, 0.0), quota) for bucket, quota in left]

    def _adjust(self, account: SeatDraws, amounts: Sequence[float], now: float) -> None:
        amounts = [max(n, -drawn) for n, drawn in zip(amounts, account.drawn, strict=True)]
        for index, amount in enumerate(amounts):
            self.buckets[index].add(-amount)
            account.drawn[index] += amount

    def _answer(self, draw: wire.Draw, account: SeatDraws, since: float, now: float) -> wire.Answer:
        amounts, of_key = draw.amounts, self._of_key(draw.key)
        self._queue = [p for p in self._queue if now < p.until and abs(p.since - since) > _SAME]
        ahead = [place.amounts for place in self._queue if place.since < since]
        for_rate = max(
            bucket.wait(amounts[index], sum(each[index] for each in ahead))
            for index, bucket in enumerate(self.buckets)
        )
        answer = wire.Answer(id=draw.id)
        if delay := _wait(of_key, amounts, now):
            answer.limit, answer.retry_after = wire.LIMIT_KEY, delay
        elif delay := _wait(self._counts, amounts, now):
            answer.limit, answer.retry_after = wire.LIMIT_QUOTA, delay
        elif for_rate:
            answer.retry_after = for_rate
            is_oversized = any(map(FakeBucket.is_oversized, self.buckets, amounts))
            if for_rate < draw.wait and not is_oversized:
                self._queue.append(_Place(since, now + min(for_rate, _REDRAW) + _LATE, amounts))
        else:
            answer.granted, answer.until, account.loans[draw.id] = True, math.inf, draw
            for index, amount in enumerate(amounts):
                self.buckets[index].take(amount)
                account.drawn[index] += amount
            _add(self._counts + of_key, amounts, now)
        if of_key:
            answer.key_remaining.extend(self._left(of_key, now))
        return answer

    def _of_key(self, key: str) -> _Counts:
        if key and key not in self._keys:
            self._keys[key] = [(index, Count(quota)) for index, quota in self._per_key]
        return self._keys.get(key, [])

    def _left(self, counts: _Counts, now: float) -> list[float]:
        left = [math.inf] * len(self.buckets)
        for index, count in counts:
            left[index] = min(left[index], count.left(now))
        return left


def _wait(counts: _Counts, amounts: Sequence[float], now: float) -> float:
    return max((count.wait(amounts[index], now) for index, count in counts), default=0.0)


def _add(counts: _Counts, amounts: Sequence[float], now: float) -> None:
    for index, count in counts:
        count.add(amounts[index], now)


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
