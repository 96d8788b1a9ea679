"""Counts for keys in memory, for the simulator. `lua/keys.lua` does the same in Redis.

A key has a log for each quota. An entry is an amount and the millisecond at which it stops
counting. When a key's logs outgrow their bytes, two neighbours become one entry with the later
end. So spending may count for too long, but never for too short a time.

A refund cancels only what its own tenant spent. Most keys have one tenant, and their counts name it
as the owner. When a second tenant comes, each gets logs of its own beside the counts: its share.
When the shares outgrow their bytes they forget old entries, which can then no longer be refunded.
Counts that an earlier release wrote name nobody, and any tenant may refund those.

A pool's census says how many keys it has. It groups them by when they end, rounded up by about a
twentieth of their time to live, so that it needs no word of each key's end.
"""

import heapq
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from commonpool._model.spec import PoolSpec
from commonpool_broker.books.key_codec import (
    ENFORCES,
    HELD_BACK,
    NEVER,
    ONLY_COUNTS,
    SHADOWS,
    Batch,
    Change,
    Rule,
)
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict

# With Redis's own four bytes, a value of up to four rules fits an allocation of 128.
_LEAST_BYTES, _BYTES_PER_RULE, _MOST_SHARED_BYTES = 124, 31, 1020
# A shadow brings bytes of its own, so that trying one makes the real limits no less exact.
_BYTES_PER_SHADOW = 93
# A window that only other plans have matters only after a change of plan, so it is merged first.
_OTHER_PLANS_WEIGHT = 1 / 32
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
    #: Its group in the census, or None if it has nothing that counts.
    group: int | None = None


class MemoryKeys:
    """The counts of any number of pools. Its length is the number of keys that it remembers."""

    def __init__(self) -> None:
        self._keys: dict[tuple[str, str], _Counts] = {}
        # A heap with one item for each key: when to see whether it can be forgotten.
        self._visits: list[tuple[int, tuple[str, str]]] = []
        self._censuses: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def __len__(self) -> int:
        return len(self._keys)

    def count(self, spec: PoolSpec, counts: Sequence[KeyCount], now: float) -> list[KeyVerdict]:
        """Answers as `Store.count_keys` does when Redis's clock shows `now`."""
        # Rounding to microseconds first makes a verdict's `at` give its own millisecond again.
        batch, clock = Batch(spec, counts, now), round(now * 1e6) // 1000
        self._forget(clock)
        census, numbers = self._censuses[spec.name], []
        for group in [group for group, size in census.items() if group <= clock or not size]:
            del census[group]
        steps = [
            (spec, count.key, batch.rules[change[0]], change, clock)
            for count, change in zip(counts, batch.changes, strict=True)
        ]
        held_until = 0
        for n, count in enumerate(counts):
            joined = steps[n : n + count.together] if count.together > 1 else []
            if any(self._look(*step)[2] for step in joined):
                held_until = n + count.together
            numbers += self._apply(*steps[n], is_held_back=n < held_until)
        return batch.verdicts((clock, census.total(), *numbers))

    def _forget(self, now: int) -> None:
        while self._visits and self._visits[0][0] <= now:
            _, key = heapq.heappop(self._visits)
            if (last := _last_end(self._keys[key].logs)) > now:
                heapq.heappush(self._visits, (last, key))
            else:
                del self._keys[key]

    def _look(
        self, spec: PoolSpec, name: str, rules: Sequence[Rule], change: Change, now: int
    ) -> tuple[_Counts, bool, int, int]:
        """A key's counts, whether the pool has room for them, the wait, and that rule's place."""
        _, action, by_resource, owner, is_exempt, *_ = change
        census = self._censuses[spec.name]
        counts = _read(self._keys.get((spec.name, name)) or _Counts(), rules, owner, now)
        has_room = counts.group is not None or is_exempt or census.total() < spec.max_keys
        if action in (Action.RESET, Action.CORRECT):
            return counts, has_room, 0, 0
        amounts = [float(by_resource[rule.resource]) for rule in rules]
        wait, place = _longest_wait(counts.logs, rules, amounts, ENFORCES, now)
        is_limited = any(n and r.kind == ENFORCES for r, n in zip(rules, amounts, strict=True))
        if not wait and is_limited and not has_room:
            wait = min(+census) - now
        return counts, has_room, wait, place

    def _apply(
        self,
        spec: PoolSpec,
        name: str,
        rules: Sequence[Rule],
        change: Change,
        now: int,
        *,
        is_held_back: bool,
    ) -> list[float]:
        _, action, by_resource, owner, _, undoes, _ = change
        counts, has_room, wait, place = self._look(spec, name, rules, change, now)
        key, amounts = (spec.name, name), [float(by_resource[rule.resource]) for rule in rules]
        before = [_total(counts.logs[rule.id]) for rule in rules]
        if action is Action.RESET:
            counts = _Counts({rule.id: [] for rule in rules}, group=counts.group)
            self._store(key, counts, now)
        elif action is Action.TAKE and is_held_back and not wait:
            wait = HELD_BACK
        if not wait and any(amounts) and action in (Action.TAKE, Action.CORRECT):
            if action is Action.TAKE:
                _, place = _longest_wait(counts.logs, rules, amounts, SHADOWS, now)
            if place:
                amounts = [n * (r.kind != SHADOWS) for r, n in zip(rules, amounts, strict=True)]
            if has_room:
                _change(counts, rules, amounts, owner, undoes, now)
                self._store(key, counts, now)
        logs = [counts.logs[rule.id] for rule in rules]
        ends = [_more_at(log, rule.limit) for log, rule in zip(logs, rules, strict=True)]
        return [wait, place, *map(_total, logs), *(before if action is Action.CORRECT else ends)]

    def _store(self, key: tuple[str, str], counts: _Counts, now: int) -> None:
        census, last = self._censuses[key[0]], _last_end(counts.logs)
        if counts.group is not None and census[counts.group]:
            census[counts.group] -= 1
        counts.group = _group_of(now, last) if last else None
        if counts.group is not None:
            census[counts.group] += 1
            if key not in self._keys:
                heapq.heappush(self._visits, (last, key))
        if last or key in self._keys:
            self._keys[key] = counts


def _group_of(written: int, last: int) -> int:
    width: int = 2 ** max((last - written).bit_length() - 5, 7)
    return -(-last // width) * width


def _longest_wait(
    logs: _Logs, rules: Sequence[Rule], amounts: Sequence[float], kind: int, now: int
) -> tuple[int, int]:
    """Under the rules of one kind, and the place of that rule, from 1."""
    wait = place = 0
    for n, (rule, amount) in enumerate(zip(rules, amounts, strict=True), 1):
        own = _wait(logs[rule.id], amount, rule.limit, now) if rule.kind == kind else 0
        if wait != NEVER and (own == NEVER or own > wait):
            wait, place = own, n
    return wait, place


def _more_at(log: _Log, limit: float) -> float:
    """When more is left, in seconds. A debt has to end first."""
    used = 0.0
    for entry in reversed(log):
        used = _add(used, entry.amount)
        if used >= limit > 0 or entry is log[0]:
            return entry.ends / 1000
    return 0.0


def _live(logs: _Logs, now: int) -> _Logs:
    each = {id_: [entry for entry in log if entry.ends > now] for id_, log in logs.items()}
    return {id_: log for id_, log in each.items() if log}


def _read(stored: _Counts, rules: Sequence[Rule], owner: int, now: int) -> _Counts:
    logs: _Logs = {rule.id: [] for rule in rules}
    places = {id_: rule.id for rule in rules for id_ in (rule.id, *rule.aliases)}
    for id_, log in (live := _live(stored.logs, now)).items():
        place = places.get(id_, id_)
        logs[id_ if logs.get(place) else place] = log
    owned_by, group = (stored.owner, stored.group) if live else (owner, None)
    return _Counts(logs, owned_by, _live(stored.shares, now), group)


def _change(
    counts: _Counts,
    rules: Sequence[Rule],
    amounts: Sequence[float],
    owner: int,
    undoes: Sequence[int],
    now: int,
) -> None:
    logs, is_shared = counts.logs, counts.owner != owner
    if is_shared and (counts.owner is not None or not counts.shares):
        earlier = counts.owner or _NOBODY
        each = {_share_id(earlier, rule): list(map(replace, logs[rule.id])) for rule in rules}
        counts.owner, counts.shares = None, each
    for n, (rule, amount) in enumerate(zip(rules, amounts, strict=True)):
        log = logs[rule.id]
        own = counts.shares.setdefault(_share_id(owner, rule), []) if is_shared else log
        if amount > 0:
            for each_log in (own, log)[: 1 + is_shared]:
                _charge(each_log, amount, _end(rule, now))
        elif amount < 0:
            rest, until = -amount, undoes[n] if undoes else math.inf
            unnamed = counts.shares.setdefault(_share_id(_NOBODY, rule), []) if is_shared else []
            for each_log in (own, unnamed):
                for ends, piece in _refund(each_log, rest, until, now):
                    rest -= piece
                    if is_shared:
                        _refund(log, piece, ends, now, only_one=True)
    most = max(_LEAST_BYTES, _BYTES_PER_RULE * len(rules))
    most += _BYTES_PER_SHADOW * sum(rule.kind == SHADOWS for rule in rules)
    while _stored_size(logs, counts.owner, now) > most:
        _shrink(logs, rules, now)
    while is_shared and _stored_size(counts.shares, None, now) > _MOST_SHARED_BYTES:
        del max(counts.shares.values(), key=len)[0]


def _share_id(owner: int, rule: Rule) -> int:
    return (owner + rule.id) % 2**32


def _end(rule: Rule, now: int) -> int:
    if rule.is_fixed:
        return (now // rule.period + 1) * rule.period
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
    known = {rule.id: rule for rule in rules}
    least, place = math.inf, 0
    chosen: _Log = []
    for id_, log in logs.items():
        if len(log) < 2:
            continue
        rule = known.get(id_)
        scale = max(rule.limit if rule else 0, _total(log))
        scale *= rule.period if rule else log[-1].ends - now
        if rule and rule.kind == ONLY_COUNTS:
            scale /= _OTHER_PLANS_WEIGHT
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
        # A key's own rules always fit with one entry each, so this is not one of them.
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
