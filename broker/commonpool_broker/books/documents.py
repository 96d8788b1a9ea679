"""The stored form of the books' documents: the rank, a space, and the other fields as JSON."""

import json
import math
from functools import lru_cache

from commonpool._model.spec import QuotaSpec
from commonpool_broker.model.documents import (
    DEBT,
    EVICTED,
    HISTORY,
    ISSUER,
    KEY,
    LEARNED,
    TALLY,
    WAIVER,
    Debt,
    Document,
    Eviction,
    History,
    Issuer,
    KeyOverride,
    Learned,
    Tally,
    Waiver,
)

#: Begins a document's field in the pool's hash.
PREFIX = "kept/"


def encode(document: Document) -> str:
    """The field's value."""
    fields: list[object] = list(document[1:])
    if isinstance(document, History):
        fields[-1] = {name: list(spent.items()) for name, spent in document.spent.items()}
    if isinstance(document, KeyOverride):
        each = document.quotas.items()
        fields[-1] = {name: [(q.amount, q.period, q.resets) for q in own] for name, own in each}
    return f"{document.rank} {json.dumps(fields, separators=(',', ':'), allow_nan=False)}"


# Every write reads all documents, and most have not changed.
@lru_cache(maxsize=16384)
def decode(name: str, value: bytes) -> Document | None:
    """A field's value, or None if a later release wrote a kind that this one does not know."""
    rank, _, rest = value.partition(b" ")
    fields = json.loads(rest)
    if name == HISTORY:
        origin, before, spent = fields[:3]
        amounts = {quota: dict(map(_pair, each)) for quota, each in spent.items()}
        return History(int(rank), *_pair((origin, before)), amounts)
    if name == LEARNED:
        learned = Learned(int(rank), *map(_finite, fields[:4]))
        if min(learned.fraction, learned.refused) <= 0:
            raise ValueError("a learned fraction is not above zero")
        return learned
    if name.startswith(TALLY):
        until, spent, held, claims = fields[:4]
        return Tally(
            int(rank),
            _finite(until),
            {
                quota: [(_finite(e[0]), *_pair(e[1:])) for e in each]
                for quota, each in spent.items()
            },
            {quota: _pair(pair) for quota, pair in held.items()},
            {quota: _pair(pair) for quota, pair in claims.items()},
        )
    if name.startswith(EVICTED):
        return Eviction(int(rank), _finite(fields[0]), fields[1:2] == [True])
    if name == WAIVER:
        return Waiver(int(rank), _finite(fields[0]))
    if name.startswith(ISSUER):
        return Issuer(int(rank), _finite(fields[0]), str(fields[1]))
    if name.startswith(DEBT):
        return Debt(int(rank), _finite(fields[0]), {r: _pair(t) for r, t in fields[1].items()})
    if name.startswith(KEY):
        quotas = {r: tuple(QuotaSpec(*_pair(q), q[2]) for q in own) for r, own in fields[5].items()}
        key, by, plan = map(str, fields[2:5])
        return KeyOverride(int(rank), *_pair(fields[:2]), key, by, plan, quotas)
    return None


def _pair(numbers: tuple[float, float]) -> tuple[float, float]:
    return _finite(numbers[0]), _finite(numbers[1])


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("a number is not finite")
    return float(number)
