"""One call to a limiter."""

import math

from commonpool.v1 import broker_pb2 as wire


class Call:
    """It has a key or an empty one, and the broker's latest answer to it."""

    __slots__ = ("answer", "answered_at", "key")

    def __init__(self, key: str = "") -> None:
        self.key = key
        self.answer: wire.Answer | None = None
        self.answered_at = 0.0

    @property
    def limit(self) -> wire.Limit.ValueType:
        """What that answer said was short."""
        return self.answer.limit if self.answer else wire.LIMIT_UNSPECIFIED

    @property
    def is_stopped_by_key(self) -> bool:
        """Whether its key has too little left, or cannot be counted."""
        return self.limit in (wire.LIMIT_KEY, wire.LIMIT_KEY_UNKNOWN)

    @property
    def can_never_fit(self) -> bool:
        """Whether the request is larger than the whole of a quota."""
        by_quota = self.limit in (wire.LIMIT_QUOTA, wire.LIMIT_KEY)
        return by_quota and self.retry_after(self.answered_at) == math.inf

    def retry_after(self, now: float) -> float:
        """What is left of the delay that the answer gave."""
        return max(self.answered_at + self.answer.retry_after - now, 0.0) if self.answer else 0.0
