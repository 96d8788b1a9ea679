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
            terms.resources[index].most_per_key = min(
                quota.amount for of, quota in self._per_key if of == index
            )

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
        if corrected := draws.allowance.corrected:
            self._correct_quotas(account, corrected, now)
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

    def _correct_quotas(self, account: SeatDraws, amounts: Sequence[float], now: float) -> None:
        """A refund cancels the seat's own spending. A charge counts up to the largest quota."""
        largest = [0.0] * len(amounts)
        for index, count in self._counts:
            largest[index] = max(largest[index], count.quota.amount)
        _add(self._counts, list(map(min, amounts, largest)), now, account)

    def _answer(self, draw: wire.Draw, account: SeatDraws, since: float, now: float) -> wire.Answer:
        amounts, of_key = draw.amounts, self._of_key(draw.key)
        self._queue = [p for p in self._queue if now < p.until and abs(p.since - since) > _SAME]
        ahead = [place for place in self._queue if place.since < since]
        for_rate = self._wait_for_rate(amounts, [p.amounts for p in ahead if not p.lacks])
        for_quotas = self._waits_for_quotas(amounts, ahead, now)
        answer, may_queue = wire.Answer(id=draw.id), False
        if delay := max((count.wait(amounts[i], 0.0, now) for i, count in of_key), default=0.0):
            answer.limit, answer.retry_after = wire.LIMIT_KEY, delay
        elif for_quotas:
            answer.limit, answer.retry_after = wire.LIMIT_QUOTA, max(for_quotas.values())
            # A reset frees all of a quota, so until then smaller requests may have what is left.
            may_queue = all(count.quota.slides for count in for_quotas)
        elif for_rate:
            answer.retry_after = for_rate
            may_queue = not any(map(FakeBucket.is_oversized, self.buckets, amounts))
        else:
            answer.granted, answer.until, account.loans[draw.id] = True, math.inf, draw
            for index, amount in enumerate(amounts):
                self.buckets[index].take(amount)
                account.drawn[index] += amount
            _add(self._counts, amounts, now, account)
            _add(of_key, amounts, now)
        if may_queue and answer.retry_after < draw.wait:
            answer.retry_after = min(answer.retry_after, _REDRAW * (1 + len(ahead)), _LATEST)
            until = now + answer.retry_after + _LATE
            self._queue.append(_Place(since, until, amounts, list(for_quotas)))
        if of_key:
            answer.key_remaining.extend(self._left(of_key, now))
        return answer

    def _wait_for_rate(self, amounts: Sequence[float], ahead: list[Sequence[float]]) -> float:
        """No request passes an earlier one, even if the two need different resources."""
        waits = [0.0]
        for index, bucket in enumerate(self.buckets):
            needs = [each[index] for each in (*ahead, amounts) if each[index]]
            if needs:
                waits.append(bucket.wait(needs[-1], sum(needs[:-1])))
        return max(waits)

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
