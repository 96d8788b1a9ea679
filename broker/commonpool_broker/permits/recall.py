"""When limiters must give their rates back, because the reserve needs the room."""

import math

from commonpool.v1 import broker_pb2 as wire

# Idle rates are recalled for the first of these seconds. If they are needed again soon after they
# have gone back, the next recall is four times as long, up to the second.
_SHORTEST_IDLE, _LONGEST_IDLE, _SOON_AFTER = 0.5, 60.0, 10.0
# A recall of all rates lasts this long after its last need, so that the request is sure to be over.
_LINGER = 0.3


class Recalls:
    """A recall of all rates is followed by as long a rest, so busy limiters keep half the time."""

    def __init__(self) -> None:
        self._idle_until = self._all_until = self._rest_until = -math.inf
        self._began = -math.inf
        self._idle_seconds = _SHORTEST_IDLE

    def in_force(self, now: float) -> wire.Recall.ValueType:
        """What limiters are told."""
        if now < self._all_until:
            return wire.RECALL_ALL
        return wire.RECALL_IDLE if now < self._idle_until else wire.RECALL_UNSPECIFIED

    def next_change(self, now: float) -> float:
        """When the recall in force ends."""
        if now < self._all_until:
            return self._all_until
        return self._idle_until if now < self._idle_until else math.inf

    def recall_idle(self, now: float) -> None:
        """A request could have been met from rates that are held only in case."""
        if now >= self._idle_until:
            again = now < self._idle_until + _SOON_AFTER
            longer = min(4 * self._idle_seconds, _LONGEST_IDLE)
            self._idle_seconds = longer if again else _SHORTEST_IDLE
        self._idle_until = max(self._idle_until, now + self._idle_seconds)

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
        """For a gossip message."""
        return max(self._idle_until - now, 0.0), max(self._all_until - now, 0.0)

    def merge(self, seconds_left: tuple[float, float], now: float) -> None:
        """Takes another replica's recalls. One that is nearly over is left, so an echo dies out."""
        idle, every = seconds_left
        if idle > _LINGER / 2:
            self._idle_until = max(self._idle_until, now + idle)
        if every > _LINGER / 2:
            self._began = self._began if now < self._all_until else now
            self._extend(now + every)

    def _extend(self, until: float) -> None:
        self._all_until = max(self._all_until, until)
        self._rest_until = 2 * self._all_until - self._began
