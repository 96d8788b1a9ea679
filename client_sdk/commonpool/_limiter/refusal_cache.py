"""The broker's latest refusals, so that a caller that retries in a loop does not flood it."""

import math
from collections import OrderedDict
from typing import NamedTuple

from commonpool._limiter.bucket import Bucket, Needs
from commonpool._limiter.call import Call
from commonpool._protocol.outcomes import Cause
from commonpool.v1 import broker_pb2 as wire

_MOST_KEYS = 10_000


class _Refused(NamedTuple):
    key: str
    plan: str
    #: What the request asked for, and the part of that which was short.
    asked: Needs
    short: Needs
    answer: wire.Answer
    at: float
    until: float


class RefusalCache:
    """A refusal stands for any request that is as large. Use it under the limiter's lock."""

    def __init__(self) -> None:
        #: For the fast path: the broker is not asked for this much or more before that time.
        self.least, self.until = 0.0, math.inf
        #: That of the latest refusal by the pool.
        self.latest_cause: Cause | None = None
        # By key. A refusal by the pool is under "".
        self._each: OrderedDict[str, _Refused] = OrderedDict()

    def restart(self, *, has_reserve: bool) -> None:
        """Forgets every refusal. With no reserve, never ask the broker."""
        self._each.clear()
        self.least, self.until = 0.0, -math.inf if has_reserve else math.inf
        self.latest_cause = None

    def note(self, call: Call, asked: Needs, short: Needs, until: float) -> None:
        """Remembers the call's answer."""
        assert call.answer is not None
        key = call.key if call.is_stopped_by_key else ""
        self._each[key] = _Refused(
            call.key, call.customer.plan, asked, short, call.answer, call.answered_at, until
        )
        self._each.move_to_end(key)
        if len(self._each) > _MOST_KEYS:
            self._each.popitem(last=False)
        if not key:
            self.least, self.until = short[0][1], until

    def note_cause(self, answer: wire.Answer) -> None:
        """Callers that the broker never hears of are most likely held up by the same limit."""
        if (cause := answer.cause).reason in ("rate", "max", "quota"):
            self.latest_cause = (cause.reason, cause.resource, cause.limit)

    def refuses(self, key: str, needs: Needs, call: Call, now: float, *, exact: bool) -> bool:
        """Whether a key, or with "" the pool, lacks the needs. If so, the call gets that answer.

        With `exact`, it stands only for a call whose reason and time to retry follow from it.
        """
        if (known := self._each.get(key)) is None or now >= known.until:
            return False
        if key and known.plan != call.customer.plan:
            return False
        amounts = dict(needs)
        if any(amounts.get(bucket, 0.0) < amount for bucket, amount in known.short):
            return False
        later = 0.0
        if exact and (needs != known.asked or call.key != known.key):
            if call.key or known.answer.limit or any(b.allowance < math.inf for b in amounts):
                return False
            later = _time_for_the_rest(amounts, dict(known.asked), known.answer.cause.reason)
        call.answer, call.answered_at = known.answer, known.at + later
        if call.key == known.key:
            call.key_remaining = known.answer.key_remaining
        return True

    def forget(self, key: str) -> None:
        """Something has changed for a key, or with "" for the pool."""
        if self._each.pop(key, None) and not key:
            self.until = -math.inf


def _time_for_the_rest(
    amounts: dict[Bucket, float], before: dict[Bucket, float], reason: str
) -> float:
    """How much longer a larger request would wait. None needs more than a full bucket."""
    waits = [0.0]
    for bucket, amount in amounts.items():
        if rate := min(bucket.capacity, bucket.max if reason == "max" else math.inf):
            waits.append((min(amount, rate * bucket.burst) - before.get(bucket, 0.0)) / rate)
    return max(waits)
