"""The id with which a caller settles an estimate. It holds what was taken, under a seal.

So a permit that is never settled costs nothing in Redis, and nobody can refund what they never had.
"""

import base64
import hashlib
import hmac
import itertools
import json
import math
import secrets
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._base.errors import UnavailableError
from commonpool._inputs import limits
from commonpool_broker.books.store import Store
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica
from commonpool_broker.server.local.errors import ConflictError, NotFoundError

_VERSION = 1
_SEAL_BYTES = 16
_numbers = itertools.count()
_encode = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode

UNKNOWN_PERMIT = (
    f"there is no such permit; settle one within {limits.RECEIPT_LIFE / 60:g} minutes, as the "
    "tenant that took it"
)


class Permit(NamedTuple):
    """What was taken."""

    pool: str
    tenant: str
    key: str
    amounts: dict[str, float]
    #: When, by the books' clock. It is no earlier than when its key was counted.
    at: float
    plan: str = ""


def issue(replica: Replica, pool: Pool, permit: Permit) -> str:
    """An id that no other permit has."""
    ledger, time = pool.ledger, math.ceil(permit.at * 1000) / 1000
    if pool.issuers.note_issue(time):
        pool.write_soon(monotonic())
        replica.on_change(pool)
    taken = _in_json(
        ledger.replica, permit.pool, permit.tenant, permit.key, permit.plan, *permit.amounts.items()
    )
    text = b"[%d,%d,%.3f,%b]" % (_VERSION, next(_numbers), time, taken)
    return base64.urlsafe_b64encode(_seal(ledger.secret, text) + text).rstrip(b"=").decode()


def read(replica: Replica, permit_id: str) -> tuple[Permit, str]:
    """The permit and a name that only it has, if a replica of its pool lately issued this id."""
    try:
        data = base64.urlsafe_b64decode(permit_id + "==")
        seal, text = data[:_SEAL_BYTES], data[_SEAL_BYTES:]
        version, _, time, issuer, name, *rest = json.loads(text)
        pool = replica.pools[name]
        secret = pool.roster.moves.secret_of(issuer) or pool.issuers.secret_of(issuer)
    except (ValueError, TypeError, KeyError, RecursionError):
        raise NotFoundError(UNKNOWN_PERMIT) from None
    if not secret and (pool.health.outage or not pool.ledger.version):
        raise UnavailableError("this replica cannot read the pool's books to check the permit")
    is_genuine = secret and hmac.compare_digest(seal, _seal(secret, text)) and version == _VERSION
    if not is_genuine or pool.books_time(monotonic()) > time + limits.RECEIPT_LIFE:
        raise NotFoundError(UNKNOWN_PERMIT)
    tenant, key, amounts, *plan = rest
    # Release 71a422c rounded the time down to a second.
    return Permit(name, tenant, key, amounts, time + isinstance(time, int), *plan), seal.hex()


async def mark_settled(store: Store, pool: str, name: str, used: Mapping[str, float]) -> bool:
    """Says whether this is the permit's first settling. A repeat must state the same use."""
    stated = json.dumps(sorted(used.items()))
    mine = f"{_VERSION} {secrets.token_hex(8)} {stated}"
    # The mark outlasts the id, even if two replicas differ a little about the time.
    mark = await store.swap_receipt(pool, f"permit {name}", "", mine, limits.RECEIPT_LIFE + 60)
    if not mark.endswith(f" {stated}"):
        raise ConflictError("this permit has been settled already, with other amounts")
    return mark == mine


@lru_cache(maxsize=4096)
def _in_json(
    replica: str, pool: str, tenant: str, key: str, plan: str, *amounts: tuple[str, float]
) -> bytes:
    """Most permits are like an earlier one, and JSON is slow to write."""
    # Release 71a422c reads no plan, and serves no pool that has one.
    return _encode((replica, pool, tenant, key, dict(amounts), *[plan] * bool(plan)))[1:-1].encode()


def _seal(secret: str, text: bytes) -> bytes:
    key = secret.encode()
    return hashlib.blake2b(text, key=key, digest_size=_SEAL_BYTES, person=b"permit").digest()
