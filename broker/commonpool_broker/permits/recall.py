"""When limiters must give up rates or permits, because the reserve needs them."""

import math
from collections.abc import Mapping

from commonpool.v1 import broker_pb2 as wire

# A recall lasts this long after its last need, so that the request is sure to be over.
_LINGER = 0.3


class Recalls:
    """A recall of all rates is followed by as long a rest, so busy limiters keep half the time."""

    def __init__(self) -> None:
        #: The tenants whose limiters may hold no rates, and until when.
        self.tenants: dict[str, float] = {}
        self._spare_until = self._all_until = self._rest_until = self._began = -math.inf

    def in_force(self, now: float, tenant: str = "") -> wire.Recall.ValueType:
        """What limiters are told."""
        if now < self._all_until or tenant in self.tenants:
            return wire.RECALL_ALL
        return wire.RECALL_IDLE if now < self._spare_until else wire.RECALL_UNSPECIFIED

    def review(self, now: float, *, is_low: bool) -> float:
        """Ends the recalls that are over, and says when the next will be.

        Spare permits stay recalled for as long as the reserve `is_low`.
        """
        if self._spare_until <= now:
            is_on = is_low and self._spare_until > -math.inf
            self._spare_until = now + _LINGER if is_on else -math.inf
        if self.tenants:
            self.tenants = {name: end for name, end in self.tenants.items() if end > now}
        ends = (self._spare_until, self._all_until, *self.tenants.values())
        return min((end for end in ends if end > now), default=math.inf)

    def recall_spare(self, now: float) -> bool:
        """The reserve is short of permits. Says whether that is news."""
        is_news, self._spare_until = now >= self._spare_until, now + _LINGER
        return is_news

    def recall_all(self, now: float, longest: float) -> bool:
        """A request needs the room of busy limiters. Says whether it may have that now."""
        if now >= self._all_until:
            if now < self._rest_until:
                return False
            self._began = now
        elif now > self._began + longest:
            return False
        self._extend(now + _LINGER)
        return True

    def recall_tenant(self, tenant: str, until: float) -> None:
        """A request needs all of its tenant's max until then."""
        self.tenants[tenant] = max(self.tenants.get(tenant, until), until + _LINGER)

    def seconds_left(self, now: float) -> tuple[tuple[float, float], dict[str, float]]:
        """For the other replicas: of spare permits and of all rates, and of each tenant's rates."""
        seconds = max(self._spare_until - now, 0.0), max(self._all_until - now, 0.0)
        return seconds, {name: end - now for name, end in self.tenants.items()}

    def merge(self, seconds: tuple[float, float], tenants: Mapping[str, float], now: float) -> None:
        """Takes another replica's recalls. One that is nearly over is left, so an echo dies out."""
        spare, every = seconds
        if spare > _LINGER / 2:
            self._spare_until = max(self._spare_until, now + min(spare, _LINGER))
        if every > _LINGER / 2:
            self._began = self._began if now < self._all_until else now
            self._extend(now + every)
        for name, left in tenants.items():
            # Each echo would add its trip to a long recall, so ours is kept while it has a while.
            if left > _LINGER / 2 > self.tenants.get(name, now) - now:
                self.tenants[name] = now + left

    def _extend(self, until: float) -> None:
        self._all_until = max(self._all_until, until)
        self._rest_until = 2 * self._all_until - self._began
