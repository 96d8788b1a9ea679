"""The broker's latest refusals, so that a caller that retries in a loop does not flood it."""

import math
from collections import OrderedDict
from typing import NamedTuple

from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool.v1 import broker_pb2 as wire

_MOST_KEYS = 10_000


class _Refusal(NamedTuple):
    needs: Needs
    answer: wire.Answer | None
    at: float
    until: float


class RefusalCache:
    """A refusal stands for any request that is as large. Use it under the limiter's lock."""

    def __init__(self) -> None:
        #: For the fast path: the broker is not asked for this much or more before that time.
        self.least, self.until = 0.0, math.inf
        # By key. A refusal by the pool is under "".
        self._each: OrderedDict[str, _Refusal] = OrderedDict()

    def restart(self, *, has_reserve: bool) -> None:
        """Forgets every refusal. With no reserve, never ask the broker."""
        self._each.clear()
        self.least, self.until = 0.0, -math.inf if has_reserve else math.inf

    def note(self, call: Call, needs: Needs, until: float) -> None:
        """Remembers that the call's answer refused these needs, or that none came."""
        key = call.key if call.is_stopped_by_key else ""
        self._each[key] = _Refusal(needs, call.answer, call.answered_at, until)
        self._each.move_to_end(key)
        if len(self._each) > _MOST_KEYS:
            self._each.popitem(last=False)
        if not key:
            self.least, self.until = needs[0][1], until

    def refuses(self, key: str, needs: Needs, call: Call, now: float) -> bool:
        """Whether a key, or with "" the pool, lacks the needs. If so, the call gets that answer."""
        if (known := self._each.get(key)) is None or now >= known.until:
            return False
        amounts = dict(needs)
        if any(amounts.get(bucket, 0.0) < amount for bucket, amount in known.needs):
            return False
        call.answer, call.answered_at = known.answer, known.at
        return True

    def forget(self, key: str) -> None:
        """Something has changed for a key, or with "" for the pool."""
        if self._each.pop(key, None) and not key:
            self.until = -math.inf
