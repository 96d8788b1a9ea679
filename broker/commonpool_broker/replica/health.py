"""Whether a pool can write its books, and what members are told when it cannot grow."""

import math

from commonpool.v1 import broker_pb2 as wire

# A write that fails once and works at the next try is not worth a message to every member.
_BRIEF = 0.15
_NO_OBSTACLE = wire.Obstacle()


class Health:
    """One pool's, on one replica."""

    def __init__(self) -> None:
        #: Why the pool's writes keep failing, or None if they do not.
        self.outage: str | None = None
        #: Whether the books refused the latest write, as opposed to being unavailable.
        self.refused = False
        #: A likely reason for lost books, if the driver knows of one.
        self.reason_for_losses = ""
        self.others_are_sound = True
        self._failing_since = math.inf

    def fail(self, cause: str, refused: bool, sent: float, now: float) -> None:
        """The write that was sent at `sent` has failed."""
        self.refused = refused
        self._failing_since = min(self._failing_since, sent)
        if now - self._failing_since >= _BRIEF:
            self.outage = cause

    def succeed(self, *, sound: bool) -> None:
        """A write was taken. `sound` says that the other replicas' rows make sense."""
        self.outage, self.refused = None, False
        self._failing_since, self.others_are_sound = math.inf, sound

    def obstacle(self, recovering: bool, lease: float) -> wire.Obstacle:
        """What keeps the pool from handing out free capacity."""
        if self.outage is not None:
            detail = f"the broker cannot write the pool's books ({self.outage}); see its log"
            return wire.Obstacle(kind=wire.OBSTACLE_KIND_OUTAGE, detail=detail)
        if not self.others_are_sound:
            detail = "another replica has written numbers that make no sense; restart that replica"
            return wire.Obstacle(kind=wire.OBSTACLE_KIND_OUTAGE, detail=detail)
        if not recovering:
            return _NO_OBSTACLE
        detail = (
            "the pool is in a recovery: its books in Redis are new or may have lost writes, so "
            f"free capacity is kept back for one lease of {lease:g} s"
        )
        detail += f". {self.reason_for_losses}" if self.reason_for_losses else "; try again then"
        return wire.Obstacle(kind=wire.OBSTACLE_KIND_RECOVERY, detail=detail)
