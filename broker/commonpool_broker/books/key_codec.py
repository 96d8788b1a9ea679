"""Turns counts for keys into the terms of `lua/keys.lua` and `key_memory.py`, and back.

Both count in whole milliseconds. docs/reference/redis.md describes what is stored.
"""

import base64
import hashlib
import itertools
import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from redis.crc import key_slot

from commonpool._inputs.limits import AMOUNT, RULES_PER_POOL
from commonpool._model.key_limits import KeyLimits
from commonpool._model.spec import FIXED, PoolSpec, QuotaSpec
from commonpool._model.windows import counts_until, same_windows
from commonpool_broker.books.codec import key_of
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict

#: The waits of a count that can never fit, and of one that goes with a count that was refused.
NEVER, HELD_BACK = -1, -2
#: The kinds of rule. One that only counts belongs to another plan.
ENFORCES, SHADOWS, ONLY_COUNTS = 0, 1, 2
# Redis's clock picks among this many calendar resets, which start a little before the estimate.
_RESETS, _LEEWAY = 4, 5.0
_dumps = json.JSONEncoder(separators=(",", ":")).encode


class Rule(NamedTuple):
    """One quota, as it stands for one batch."""

    #: Names its log. It leaves out the amount and the resource's place, which a reload may change.
    id: int
    resource: int
    limit: float
    period: int
    #: The coming resets of a calendar. A window that slides has none.
    resets: list[int]
    #: The ids that its log has under the other names of its zone.
    aliases: list[int]
    kind: int
    #: Whether its windows follow each other from the epoch.
    is_fixed: bool


#: One count: the place of its rules in the batch, its action, its amounts by resource, a number
#: that stands for its tenant, whether it is exempt from `max_keys`, for a refund by rule when the
#: spending that it undoes was to stop counting if that is known, and how many counts go together.
Change = tuple[int, Action, Sequence[float], int, bool, Sequence[int], int]


class Batch:
    """Counts for one pool, at about the time `now`."""

    def __init__(self, spec: PoolSpec, counts: Sequence[KeyCount], now: float) -> None:
        self._spec, self._counts = spec, counts
        places: dict[KeyLimits, int] = {}
        self.changes = [self._change(c, places.setdefault(c.limits, len(places))) for c in counts]
        minute = int((now - _LEEWAY) // 60) * 60
        each = [_rules_of(limits, minute) for limits in places]
        self.rules, self._texts = [rules for rules, _ in each], [text for _, text in each]

    def encode(self, deadline: float) -> str:
        """The script's argument. After the deadline nobody waits for a count, so none is made."""
        rules, changes = ",".join(self._texts), _dumps(self.changes)
        return f"[[{rules}],{changes},{deadline * 1000},{self._spec.max_keys}]"

    def verdicts(self, numbers: Sequence[float]) -> list[KeyVerdict]:
        """Reads the numbers that `lua/keys.lua` gives."""
        verdicts, at, start = [], numbers[0] / 1000, 2
        keys, size = int(numbers[1]), len(self._spec.resources)
        for count, change in zip(self._counts, self.changes, strict=True):
            rules, counts = self.rules[change[0]], count.limits.counts
            wait, place, middle = numbers[start], int(numbers[start + 1]), start + 2 + len(rules)
            used, more = numbers[start + 2 : middle], numbers[middle : middle + len(rules)]
            start, remaining = middle + len(rules), [math.inf] * size
            for rule, amount in zip(rules, used, strict=True):
                if rule.kind == ENFORCES and rule.limit - amount < remaining[rule.resource]:
                    remaining[rule.resource] = max(rule.limit - amount, 0.0)
            debt = _debt(rules, more, used, size) if count.action is Action.CORRECT else ()
            retry_after = math.inf if wait == NEVER else max(wait, 0.0) / 1000
            limit = counts[place - 1] if place else None
            verdicts.append(
                KeyVerdict(
                    not wait, retry_after, remaining, at, counts, used, more, limit, debt, keys
                )
            )
        return verdicts

    def _change(self, count: KeyCount, place: int) -> Change:
        amounts, size = count.amounts, len(self._spec.resources)
        least = -AMOUNT if count.action is Action.CORRECT else 0
        if len(amounts) != size or not all(least <= x <= AMOUNT for x in amounts):
            raise ValueError(
                f"a count for a key of pool {self._spec.name!r} has the amounts {amounts}; "
                f"give {size}, each from {least:g} to {AMOUNT:g}"
            )
        at = count.spent_at
        undoes = () if at is None else [_end_of(each.quota, at) for each in count.limits.counts]
        owner = _owner(count.tenant)
        return place, count.action, amounts, owner, count.is_exempt, undoes, count.together


def _debt(
    rules: Sequence[Rule], before: Sequence[float], after: Sequence[float], size: int
) -> Sequence[float]:
    debt = [0.0] * size
    for rule, had, used in zip(rules, before, after, strict=True):
        if rule.kind == ENFORCES:
            change = max(used, rule.limit) - max(had, rule.limit)
            debt[rule.resource] = max(debt[rule.resource], change, key=abs)
    return debt if any(debt) else ()


@lru_cache(maxsize=RULES_PER_POOL)
def _rules_of(limits: KeyLimits, minute: int) -> tuple[list[Rule], str]:
    """The rules from that time on, and the same as JSON. Calendars reset on whole minutes."""
    rules = []
    for number, quota, applies in limits.counts:
        name = limits.spec.names[number]
        aliases = [_id_of(name, same) for same in same_windows(quota) if same != quota]
        kind = ONLY_COUNTS if not applies else SHADOWS if quota.shadow else ENFORCES
        window = _period(quota), _resets(quota, minute), aliases, kind, quota.resets == FIXED
        rules.append(Rule(_id_of(name, quota), number, float(quota.amount), *window))
    return rules, _dumps(rules)


def redis_key(pool: str, key: str) -> str:
    """Where a key's counts are kept. Its length depends on neither of the two."""
    text = f"{key_of(pool)}{key}".encode(errors="surrogatepass")
    return prefix_of(pool) + base64.urlsafe_b64encode(hashlib.sha256(text).digest()[:18]).decode()


def shares_key(counts_key: str) -> str:
    """Where each tenant's part of a key's counts is kept, if several have spent them."""
    return f"{counts_key}+"


def census_key(pool: str) -> str:
    """Where the number of a pool's keys is kept. No caller's key is empty."""
    return f"{redis_key(pool, '')}#"


@lru_cache(maxsize=4096)
def prefix_of(pool: str) -> str:
    """Puts keys in the cluster slot of the pool's books, without the bytes of a long name."""
    slot = key_slot(key_of(pool).encode())
    tag = next(number for number in itertools.count() if key_slot(b"%d" % number) == slot)
    return f"commonpool:{{{tag}}}:"


@lru_cache(maxsize=4096)
def _id_of(resource: str, quota: QuotaSpec) -> int:
    text = f"{_period(quota)} {quota.resets or ''} {resource}" + "\nshadow" * quota.shadow
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])


@lru_cache(maxsize=4096)
def _owner(tenant: str) -> int:
    return int.from_bytes(hashlib.sha256(tenant.encode()).digest()[:4])


def _period(quota: QuotaSpec) -> int:
    return math.ceil(quota.period * 1000)


def _resets(quota: QuotaSpec, at: float) -> list[int]:
    resets = []
    for _ in range(_RESETS if quota.resets not in (None, FIXED) else 0):
        at = counts_until(quota, at)
        resets.append(round(at * 1000))
    return resets


def _end_of(quota: QuotaSpec, spent_at: float) -> int:
    if quota.resets:
        return round(counts_until(quota, spent_at) * 1000)
    return round(spent_at * 1000) + _period(quota) + 1
