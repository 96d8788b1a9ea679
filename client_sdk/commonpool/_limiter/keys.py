"""What a limiter knows of keys, whose counts are in the broker's books."""

import logging
import math
import reprlib
from collections import OrderedDict

from commonpool._base.errors import UsageError
from commonpool._limiter.bucket import Needs
from commonpool.v1 import broker_pb2 as wire

_log = logging.getLogger("commonpool")
_LONGEST_KEY = 1024
#: The most keys whose latest admission is remembered.
REMEMBERED = 4096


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
    """What the pool's terms say of keys, and when this limiter last admitted each."""

    def __init__(self, pool: str) -> None:
        #: For each resource that is counted for keys, the most that one request can take.
        self.most: dict[str, float] = {}
        self._pool, self._warned = pool, False
        self._admitted_at: OrderedDict[str, float] = OrderedDict()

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

    def note_admission(self, key: str, now: float) -> None:
        """A request with this key goes."""
        self._admitted_at[key] = now
        self._admitted_at.move_to_end(key)
        if len(self._admitted_at) > REMEMBERED:
            self._admitted_at.popitem(last=False)

    def time_of(self, key: str, changes: Needs) -> float | None:
        """When the request went that a correction is taken to be for, if that is known.

        Without that, a refund could cancel what another process has spent in a later window.
        """
        if any(amount > 0 for _, amount in changes):
            # The next refund may be of this charge, which the books count at a time of their own.
            return self._admitted_at.pop(key, None)
        return self._admitted_at.get(key)

    def never_fits(self, needs: Needs) -> wire.Answer | None:
        """The answer to needs that no key could ever take."""
        for bucket, amount in needs:
            if amount > self.most.get(bucket.name, math.inf):
                limit = bucket.limits.get("key", "")
                cause = wire.Cause(reason="key", resource=bucket.name, limit=limit)
                return wire.Answer(limit=wire.LIMIT_KEY, retry_after=math.inf, cause=cause)
        return None
