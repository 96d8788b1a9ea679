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
# A refusal is believed for at most this many seconds, since another process may refund the key.
_BELIEVED = 5.0
_MOST_KNOWN = 10_000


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


class Call:
    """One call to a limiter, with its key or an empty one, and the latest answer that it had."""

    __slots__ = ("answer", "answered_at", "key")

    def __init__(self, key: str = "") -> None:
        self.key = key
        self.answer: wire.Answer | None = None
        self.answered_at = 0.0

    @property
    def is_stopped_by_key(self) -> bool:
        """Whether that answer was that its key has too little left, or cannot be counted."""
        limit = self.answer.limit if self.answer else None
        return limit in (wire.LIMIT_KEY, wire.LIMIT_KEY_UNKNOWN)

    def retry_after(self, now: float) -> float:
        """What is left of the delay that the answer gave."""
        return max(self.answered_at + self.answer.retry_after - now, 0.0) if self.answer else 0.0


class Keys:
    """The keys that have lately been refused. Call every method but `check` under the lock."""

    def __init__(self, pool: str) -> None:
        #: Whether the pool counts keys.
        self.are_counted = False
        self._pool, self._warned = pool, False
        self._refused: OrderedDict[str, tuple[Needs, wire.Answer, float]] = OrderedDict()

    def check(self, key: object) -> str:
        """A caller's key, or an empty one if it has none or the pool counts none."""
        if key is None:
            return ""
        key = checked_key(key)
        if not (self.are_counted or self._warned):
            # An operator may take `per_key` out of the file, and that must not break callers.
            self._warned = True
            _log.warning("pool %r has no per_key, so key= limits nothing", self._pool)
        return key if self.are_counted else ""

    def is_refused(self, call: Call, needs: Needs, now: float) -> bool:
        """Whether the call's key is known to lack the needs. If so, the call gets that answer."""
        if (known := self._refused.get(call.key)) is None:
            return False
        refused, answer, at = known
        if now >= at + min(answer.retry_after, _BELIEVED):
            del self._refused[call.key]
            return False
        amounts = dict(needs)
        if any(amounts.get(bucket, 0.0) < amount for bucket, amount in refused):
            return False
        call.answer, call.answered_at = answer, at
        return True

    def note(self, call: Call, needs: Needs, names: list[str]) -> None:
        """Remembers the call's answer, if it refused the key."""
        if call.answer and call.is_stopped_by_key:
            left = dict(zip(names, call.answer.key_remaining, strict=False))
            short = [(b, n) for b, n in needs if left.get(b.name, math.inf) < n] or needs
            self._refused[call.key] = (short, call.answer, call.answered_at)
            self._refused.move_to_end(call.key)
            if len(self._refused) > _MOST_KNOWN:
                self._refused.popitem(last=False)

    def forget(self, key: str | None = None) -> None:
        """A refund has changed a key's count, or new terms may have changed every key's limit."""
        if key is None:
            self._refused.clear()
        else:
            self._refused.pop(key, None)
