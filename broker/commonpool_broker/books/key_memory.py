"""Counts for keys in memory, for the simulator. `lua/keys.lua` does the same in Redis.

A key has a log for each quota. An entry is an amount and the millisecond at which it stops
counting. When a key's logs outgrow their bytes, two neighbours become one entry with the later
end. So spending may count for too long, but never for too short a time.
"""

import heapq
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from commonpool_broker.books.key_codec import NEVER, Batch, CountChange, Rule
from commonpool_broker.model.keys import KeyCount, KeyVerdict
from commonpool_broker.model.spec import PoolSpec

# With Redis's own four bytes, a value then fits an allocation of 128.
_MOST_BYTES = 124
# Fractions may pass a quota by this part of it, so that three times 0.1 fits in 0.3.
_SLACK = 1e-12


@dataclass(slots=True)
class _Entry:
    ends: int
    amount: float
    #: Whether it also holds spending that would have ended earlier.
    merged: bool = False


_Log = list[_Entry]
#: By rule's id: this batch's rules in order, and then quotas that only other replicas have.
_Logs = dict[int, _Log]


class MemoryKeys:
    """The counts of any number of pools. Its length is the number of keys that it remembers."""

    def __init__(self) -> None:
        self._keys: dict[tuple[str, str], _Logs] = {}
        # A heap with one item for each key: when to see whether it can be forgotten.
        self._visits: list[tuple[int, tuple[str, str]]] = []

    def __len__(self) -> int:
        return len(self._keys)

    def count(self, spec: PoolSpec, counts: Sequence[KeyCount], now: float) -> list[KeyVerdict]:
        """Answers as `Store.count_keys` does when Redis's clock shows `now`."""
        # Rounding to microseconds first makes a verdict's `at` give its own millisecond again.
        batch, clock = Batch(spec, counts, now), round(now * 1e6) // 1000
        self._forget(clock)
        return [
            batch.verdict(clock, *self._apply((spec.name, count.key), batch.rules, change, clock))
            for count, change in zip(counts, batch.changes, strict=True)
        ]

    def _forget(self, now: int) -> None:
        while self._visits and self._visits[0][0] <= now:
            _, key = heapq.heappop(self._visits)
            if (last := _last_end(self._keys[key])) > now:
                heapq.heappush(self._visits, (last, key))
            else:
                del self._keys[key]

    def _apply(
        self, key: tuple[str, str], rules: Sequence[Rule], change: CountChange, now: int
    ) -> tuple[int, list[float]]:
        logs: _Logs = {rule.id: [] for rule in rules}
        for id_, log in self._keys.get(key, {}).items():
            if live := [entry for entry in log if entry.ends > now]:
                logs[id_] = live
        asked = list(zip(rules, change.amounts, strict=True))
        waits = [_wait(logs[r.id], amount, r.limit, now) for r, amount in asked if not change.force]
        wait = NEVER if NEVER in waits else max(waits, default=0)
        if wait == 0 and any(change.amounts) and not change.check_only:
            for n, (rule, amount) in enumerate(asked):
                if amount > 0:
                    _charge(logs[rule.id], amount, _end(rule, now))
                elif amount < 0:
                    _refund(
                        logs[rule.id], -amount, change.undoes[n] if change.undoes else None, now
                    )
            while _stored_size(logs, now) > _MOST_BYTES:
                _shrink(logs, rules, now)
            if key in self._keys:
                self._keys[key] = logs
            elif any(logs.values()):
                self._keys[key] = logs
                heapq.heappush(self._visits, (_last_end(logs), key))
        return wait, [_total(logs[rule.id]) for rule in rules]


def _end(rule: Rule, now: int) -> int:
    # The clock is rounded down, so a window that slides needs one more millisecond.
    return next((reset for reset in rule.resets if reset > now), now + rule.period + 1)


def _last_end(logs: _Logs) -> int:
    return max((log[-1].ends for log in logs.values() if log), default=0)


def _add(a: float, b: float) -> float:
    """Rounds up, so that a small amount is not lost beside a huge one."""
    both = a + b
    return both + both * 2.0**-52 if both - a < b or both - b < a else both


def _total(log: _Log) -> float:
    used = 0.0
    for entry in reversed(log):
        used = _add(used, entry.amount)
    return used


def _wait(log: _Log, amount: float, limit: float, now: int) -> int:
    """Until the end of the newest entry that leaves no room for the amount."""
    if amount > limit:
        return NEVER
    used = 0.0
    for entry in reversed(log):
        used = _add(used, entry.amount)
        slack = limit * _SLACK if amount % 1 or used % 1 else 0.0
        if _add(used, amount) > limit + slack:
            return entry.ends - now
    return 0


def _charge(log: _Log, amount: float, ends: int) -> None:
    if log and log[-1].ends >= ends:
        log[-1].amount = _add(log[-1].amount, amount)
        log[-1].merged |= log[-1].ends > ends
    else:
        log.append(_Entry(ends, amount))


def _refund(log: _Log, amount: float, ends: int | None, now: int) -> None:
    if ends is None:
        while amount > 0 and log:
            amount = _take_off(log, len(log) - 1, amount)
    elif ends > now:
        place = next((n for n, entry in enumerate(log) if entry.ends >= ends), None)
        if place is not None and (log[place].ends == ends or log[place].merged):
            _take_off(log, place, amount)


def _take_off(log: _Log, place: int, amount: float) -> float:
    """Gives what is left of the amount."""
    held = log[place].amount
    if held > amount:
        log[place].amount = held - amount
    else:
        del log[place]
    return amount - held


def _shrink(logs: _Logs, rules: Sequence[Rule], now: int) -> None:
    """Merges the two neighbours that hold back the least of their quota, as amount times time."""
    scales = {rule.id: rule.limit * rule.period for rule in rules}
    least, place = math.inf, 0
    chosen: _Log = []
    for id_, log in logs.items():
        if len(log) < 2:
            continue
        scale = scales.get(id_) or _total(log) * (log[-1].ends - now)
        # An entry may hold spending that would have ended just after the entry before it, or now.
        # Leaving that out would let one entry swallow a steady stream, and never end.
        first = now if log[0].merged else log[0].ends
        for n in range(len(log) - 1):
            span = log[n + 1].ends - (log[n - 1].ends if n else first)
            cost = (log[n].amount + log[n + 1].amount) * span / scale
            if not chosen or cost < least:
                least, chosen, place = cost, log, n
    if chosen:
        earlier = chosen.pop(place)
        chosen[place].amount, chosen[place].merged = (
            _add(earlier.amount, chosen[place].amount),
            True,
        )
    else:
        # A pool's four quotas always fit with one entry each, so this is not one of them.
        logs.popitem()


def _stored_size(logs: _Logs, now: int) -> int:
    """The bytes of the MessagePack array that the script would store."""
    words: list[float] = [1, now]
    for id_, log in logs.items():
        words += (id_, len(log)) if log else ()
        before = now
        for entry in log:
            words += ((entry.ends - before) * 2 + entry.merged, entry.amount)
            before = entry.ends
    return (1 if len(words) < 16 else 3) + sum(map(_packed_size, words))


def _packed_size(number: float) -> int:
    if number % 1 or number >= 2**63:
        return 5 if struct.unpack("f", struct.pack("f", number))[0] == number else 9
    if number < 2**8:
        return 1 if number < 2**7 else 2
    return 3 if number < 2**16 else 5 if number < 2**32 else 9
