"""What a limiter knows of keys, whose counts are in the broker's books."""

import logging
import math
import reprlib

from commonpool._base.errors import UsageError
from commonpool._limiter.bucket import Needs
from commonpool.v1 import broker_pb2 as wire

_log = logging.getLogger("commonpool")
_LONGEST_KEY = 1024


def checked_key(key: object) -> str:
    """A caller's key, or an empty one if it has none."""
    if key is None:
        return ""
    try:
        size = len(key.encode()) if isinstance(key, str) and len(key) <= _LONGEST_KEY else 0
    except UnicodeError:
        size = 0
    if not (isinstance(key, str) and 0 < size <= _LONGEST_KEY):
        raise UsageError(
            f"the key is {reprlib.repr(key) if isinstance(key, str) else type(key).__name__}; "
            f"give a string of 1 to {_LONGEST_KEY:,} bytes in UTF-8"
        )
    return key


class KeyRules:
    """What the pool's terms say of keys."""

    def __init__(self, pool: str) -> None:
        #: For each resource that is counted for keys, the most that one request can take.
        self.most: dict[str, float] = {}
        self._pool, self._warned = pool, False

    def define(self, terms: wire.Terms) -> None:
        """Takes the terms."""
        self.most = {
            each.name: each.most_per_key if each.HasField("most_per_key") else math.inf
            for each in terms.resources
            if each.per_key
        }

    def check(self, key: object) -> str:
        """A caller's key, or an empty one if it has none or the pool counts none."""
        if key is None:
            return ""
        key = checked_key(key)
        if not (self.most or self._warned):
            # An operator may take `per_key` out of the file, and that must not break callers.
            self._warned = True
            _log.warning("pool %r has no per_key, so key= limits nothing", self._pool)
        return key if self.most else ""

    def are_too_large(self, needs: Needs) -> bool:
        """Whether no key could ever take the needs."""
        return any(amount > self.most.get(bucket.name, math.inf) for bucket, amount in needs)
