"""Counts for keys in memory, for the simulator. `lua/keys.lua` does the same in Redis.

A key has a log for each quota. An entry is an amount and the millisecond at which it stops
counting. When a key's logs outgrow their bytes, two neighbours become one entry with the later
end. So spending may count for too long, but never for too short a time.

A refund cancels only what its own tenant spent. Most keys have one tenant, and their counts name it
as the owner. When a second tenant comes, each gets logs of its own beside the counts: its share.
When the shares outgrow their bytes they forget old entries, which can then no longer be refunded.
Counts that an earlier release wrote name nobody, and any tenant may refund those.
"""

import heapq
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from commonpool._model.spec import PoolSpec
from commonpool_broker.books.key_codec import NEVER, Batch, CountChange, Outcome, Rule
from commonpool_broker.model.keys import KeyCount, KeyVerdict

# With Redis's own four bytes, a value then fits an allocation of 128.
_MOST_BYTES, _MOST_SHARED_BYTES = 124, 1020
# Fractions may pass a quota by this part of it, so that three times 0.1 fits in 0.3.
_SLACK = 1e-12
_NOBODY = 0


@dataclass(slots=True)
class _Entry:
    ends: int
    amount: float
    #: Whether it also holds spending that would have ended earlier.
    merged: bool = False


_Log = list[_Entry]
#: By rule's id: this batch's rules in order, and then quotas that only other replicas have.
_Logs = dict[int, _Log]


@dataclass(slots=True)
class _Counts:
    logs: _Logs = field(default_factory=dict)
    #: The tenant that spent all that is in them, if one did.
    owner: int | None = None
    #: Otherwise each tenant's logs, by the sum of its id and the rule's.
    shares: _Logs = field(default_factory=dict)


class MemoryKeys:
    """The counts of any number of pools. Its length is the number of keys that it remembers."""

    def __init__(self) -> None:
        self._keys: dict[tuple[str, str], _Counts] = {}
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
            batch.verdict(clock, self._apply((spec.name, count.key), batch.rules, change, clock))
            for count, change in zip(counts, batch.changes, strict=True)
        ]

    def _forget(self, now: int) -> None:
        while self._visits and self._visits[0][0] <= now:
            _, key = heapq.heappop(self._visits)
            if (last := _last_end(self._keys[key].logs)) > now:
                heapq.heappush(self._visits, (last, key))
            else:
                del self._keys[key]

    def _apply(
        self, key: tuple[str, str], rules: Sequence[Rule], change: CountChange, now: int
    ) -> Outcome:
        counts = _read(self._keys.get(key) or _Counts(), rules, change.owner, now)
        logs, wait, refuser = counts.logs, 0, 0
        for n, (rule, amount) in enumerate(zip(rules, change.amounts, strict=True)):
            own = 0 if change.force else _wait(logs[rule.id], amount, rule.limit, now)
            if wait != NEVER and (own == NEVER or own > wait):
                wait, refuser = own, n
        before = [_total(logs[rule.id]) for rule in rules]
        if wait == 0 and any(change.amounts) and not change.check_only:
            _change(counts, rules, change, now)
            if key not in self._keys and any(logs.values()):
                heapq.heappush(self._visits, (_last_end(logs), key))
            if key in self._keys or any(logs.values()):
                self._keys[key] = counts
        used = [_total(logs[rule.id]) for rule in rules]
        return Outcome(wait, refuser, used, before if change.force else used)


def _live(logs: _Logs, now: int) -> _Logs:
    each = {id_: [entry for entry in log if entry.ends > now] for id_, log in logs.items()}
    return {id_: log for id_, log in each.items() if log}


def _read(stored: _Counts, rules: Sequence[Rule], owner: int, now: int) -> _Counts:
    logs: _Logs = {rule.id: [] for rule in rules}
    places = {id_: rule.id for rule in rules for id_ in (rule.id, *rule.aliases)}
    for id_, log in (live := _live(stored.logs, now)).items():
        place = places.get(id_, id_)
        logs[id_ if logs.get(place) else place] = log
    return _Counts(logs, stored.owner if live else owner, _live(stored.shares, now))


def _change(counts: _Counts, rules: Sequence[Rule], change: CountChange, now: int) -> None:
    logs, is_shared = counts.logs, counts.owner != change.owner
    if is_shared and (counts.owner is not None or not counts.shares):
        owner = counts.owner or _NOBODY
        each = {_share_id(owner, rule): list(map(replace, logs[rule.id])) for rule in rules}
        counts.owner, counts.shares = None, each
    for n, (rule, amount) in enumerate(zip(rules, change.amounts, strict=True)):
        log = logs[rule.id]
        own = counts.shares.setdefault(_share_id(change.owner, rule), []) if is_shared else log
        if amount > 0:
            for each_log in (own, log)[: 1 + is_shared]:
                _charge(each_log, amount, _end(rule, now))
        elif amount < 0:
            rest, undoes = -amount, change.undoes[n] if change.undoes else math.inf
            unnamed = counts.shares.setdefault(_share_id(_NOBODY, rule), []) if is_shared else []
            for each_log in (own, unnamed):
                for ends, piece in _refund(each_log, rest, undoes, now):
                    rest -= piece
                    if is_shared:
                        _refund(log, piece, ends, now, only_one=True)
    while _stored_size(logs, counts.owner, now) > _MOST_BYTES:
        _shrink(logs, rules, now)
    while is_shared and _stored_size(counts.shares, None, now) > _MOST_SHARED_BYTES:
        del max(counts.shares.values(), key=len)[0]


def _share_id(owner: int, rule: Rule) -> int:
    return (owner + rule.id) % 2**32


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


def _refund(
    log: _Log, amount: float, ends: float, now: int, *, only_one: bool = False
) -> list[tuple[int, float]]:
    """Cancels spending that was to end by `ends`, latest first. Gives each piece and its end.

    `only_one` leaves alone what was to end sooner.
    """
    pieces = []
    for place in reversed(range(len(log) if ends > now else 0)):
        entry = log[place]
        may_hold = entry.merged and (place == 0 or log[place - 1].ends < ends)
        if amount > 0 and (entry.ends <= ends or may_hold):
            if only_one and entry.ends < ends:
                break
            piece = min(amount, entry.amount)
            if piece < entry.amount:
                entry.amount -= piece
            else:
                del log[place]
            amount -= piece
            pieces.append((entry.ends, piece))
    return pieces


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


def _stored_size(logs: _Logs, owner: int | None, now: int) -> int:
    """The bytes of the MessagePack array that the script would store."""
    words: list[float] = [1, now] if owner is None else [1, now, owner, 0]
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
