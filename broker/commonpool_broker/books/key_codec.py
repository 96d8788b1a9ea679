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

from commonpool._inputs.limits import AMOUNT
from commonpool._model.spec import PoolSpec, QuotaSpec
from commonpool._model.windows import counts_until, lowest, same_windows
from commonpool_broker.books.codec import key_of
from commonpool_broker.model.keys import KeyCount, KeyVerdict

#: The wait of a count that can never fit.
NEVER = -1
#: The wait of a count that came after its batch's deadline.
LATE = -2
# Redis's clock picks among this many calendar resets, which start a little before the estimate.
_RESETS, _LEEWAY = 4, 5.0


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


class CountChange(NamedTuple):
    """One count. Its lists are by rule."""

    amounts: list[float]
    force: bool
    #: When the spending that a refund undoes was to stop counting. Empty if that is not known.
    undoes: list[int]
    check_only: bool
    #: Stands for its tenant.
    owner: int


class Outcome(NamedTuple):
    """What came of one count. The lists are by rule."""

    wait: int
    #: The place of the rule with that wait.
    rule: int
    used: Sequence[float]
    used_before: Sequence[float]


class Batch:
    """Counts for one pool, at about the time `now`."""

    def __init__(self, spec: PoolSpec, counts: Sequence[KeyCount], now: float) -> None:
        self._spec = spec
        found = [
            (number, resource.name, quota)
            for number, resource in enumerate(spec.resources)
            for quota in _distinct(resource.per_key)
        ]
        self._quotas = [quota for _, _, quota in found]
        self.rules = [
            Rule(
                _id_of(name, quota),
                number,
                float(quota.amount),
                _period(quota),
                _resets(quota, now),
                _aliases_of(name, quota),
            )
            for number, name, quota in found
        ]
        self.changes = [self._change(count) for count in counts]

    def encode(self, deadline: float) -> str:
        """The script's argument. After the deadline nobody waits for a count, so none is made."""
        return json.dumps([self.rules, self.changes, deadline * 1000], separators=(",", ":"))

    def verdict(self, now: int, outcome: Outcome) -> KeyVerdict:
        """The outcome by resource."""
        wait, size = outcome.wait, len(self._spec.resources)
        remaining, debt = [math.inf] * size, [0.0] * size
        for rule, used, before in zip(self.rules, outcome.used, outcome.used_before, strict=True):
            index, limit = rule.resource, rule.limit
            remaining[index] = min(remaining[index], max(0.0, limit - used))
            if used > limit or before > limit:
                debt[index] = max(debt[index], max(used, limit) - max(before, limit), key=abs)
        if wait == 0:
            return KeyVerdict(True, 0.0, remaining, now / 1000, None, debt if any(debt) else ())
        refuser = self.rules[outcome.rule].resource, self._quotas[outcome.rule]
        retry_after = math.inf if wait == NEVER else wait / 1000
        return KeyVerdict(False, retry_after, remaining, now / 1000, refuser)

    def _change(self, count: KeyCount) -> CountChange:
        least, size = -AMOUNT if count.force else 0, len(self._spec.resources)
        if len(count.amounts) != size or not all(least <= x <= AMOUNT for x in count.amounts):
            raise ValueError(
                f"a count for a key of pool {self._spec.name!r} has the amounts {count.amounts}; "
                f"give {size}, each from {least:g} to {AMOUNT:g}"
            )
        amounts = [float(count.amounts[rule.resource]) for rule in self.rules]
        at = count.spent_at
        undoes = [] if at is None else [_end_of(quota, at) for quota in self._quotas]
        return CountChange(
            amounts, bool(count.force), undoes, count.check_only, _owner(count.tenant)
        )


def redis_key(pool: str, key: str) -> str:
    """Where a key's counts are kept. Its length depends on neither of the two."""
    text = f"{key_of(pool)}{key}".encode(errors="surrogatepass")
    return prefix_of(pool) + base64.urlsafe_b64encode(hashlib.sha256(text).digest()[:18]).decode()


def shares_key(counts_key: str) -> str:
    """Where each tenant's part of a key's counts is kept, if several have spent them."""
    return f"{counts_key}+"


@lru_cache(maxsize=4096)
def prefix_of(pool: str) -> str:
    """Puts keys in the cluster slot of the pool's books, without the bytes of a long name."""
    slot = key_slot(key_of(pool).encode())
    tag = next(number for number in itertools.count() if key_slot(b"%d" % number) == slot)
    return f"commonpool:{{{tag}}}:"


@lru_cache(maxsize=4096)
def _id_of(resource: str, quota: QuotaSpec) -> int:
    text = f"{_period(quota)} {quota.resets or ''} {resource}"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4])


@lru_cache(maxsize=4096)
def _aliases_of(resource: str, quota: QuotaSpec) -> list[int]:
    return [_id_of(resource, same) for same in same_windows(quota) if same != quota]


@lru_cache(maxsize=4096)
def _owner(tenant: str) -> int:
    return int.from_bytes(hashlib.sha256(tenant.encode()).digest()[:4])


# Quotas that differ only in amount share a log, and the smallest decides.
_distinct = lru_cache(maxsize=4096)(lowest)


def _period(quota: QuotaSpec) -> int:
    return math.ceil(quota.period * 1000)


def _resets(quota: QuotaSpec, now: float) -> list[int]:
    resets, at = [], now - _LEEWAY
    for _ in range(_RESETS if quota.resets else 0):
        at = counts_until(quota, at)
        resets.append(round(at * 1000))
    return resets


def _end_of(quota: QuotaSpec, spent_at: float) -> int:
    if quota.resets:
        return round(counts_until(quota, spent_at) * 1000)
    return round(spent_at * 1000) + _period(quota) + 1
