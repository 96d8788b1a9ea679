"""When limiters must give their rates back, because the reserve needs the room."""

import math

from commonpool.v1 import broker_pb2 as wire

_IDLE_SECONDS = 60.0
# A recall of all rates lasts this long after its last need, so that the request is sure to be over.
_LINGER = 0.3
_LONGEST_REST = 5.0


class Recalls:
    """A recall of all rates is followed by as long a rest, so busy limiters keep half the time."""

    def __init__(self) -> None:
        self._idle_until = self._all_until = self._rest_until = -math.inf
        self._began = -math.inf

    def in_force(self, now: float) -> wire.Recall.ValueType:
        """What limiters are told."""
        if now < self._all_until:
            return wire.RECALL_ALL
        return wire.RECALL_IDLE if now < self._idle_until else wire.RECALL_UNSPECIFIED

    def next_change(self, now: float) -> float:
        """When the recall in force ends."""
        return next((at for at in (self._all_until, self._idle_until) if at > now), math.inf)

    def recall_idle(self, now: float) -> None:
        """A request could have been met from rates that are held only in case."""
        self._idle_until = now + _IDLE_SECONDS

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

    def seconds_left(self, now: float) -> tuple[float, float]:
        """For a bulletin."""
        return max(self._idle_until - now, 0.0), max(self._all_until - now, 0.0)

    def merge(self, seconds_left: tuple[float, float], now: float) -> None:
        """Takes another replica's recalls. Each hop shortens them, so that an echo dies out."""
        idle, every = seconds_left
        if idle > 1 and now >= self._idle_until:
            self._idle_until = now + idle - 1
        if every > _LINGER / 2:
            self._began = self._began if now < self._all_until else now
            self._extend(now + every)

    def _extend(self, until: float) -> None:
        self._all_until = max(self._all_until, until)
        self._rest_until = self._all_until + min(self._all_until - self._began, _LONGEST_REST)
