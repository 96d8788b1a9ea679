"""When a command must stop, so that it is dead before the lease on its slots ends."""

import math

from commonpool import DeniedError, Slot, Slots
from commonpool_broker.cli.job.watchdog import Deadline, now

# The fractions of the lease that are left at TERM and at KILL. A member gives up on a silent
# replica when a quarter to a third is left, so it has time to move to another before TERM.
_TERM, _KILL = 0.2, 0.1
#: The most seconds from TERM to KILL, when it is not the end of the lease that sets the time.
LONGEST_GRACE = 10.0


class Lease:
    """A hold, and the lease that it depends on."""

    def __init__(self, slots: Slots, slot: Slot) -> None:
        self.slot = slot
        self._member = slots._member
        self._length = self._configured_length()
        assert self._member.terms is not None
        # The end of `max_hold` counts as that of a lease, so short that TERM follows the recall.
        self._ends = slot._ends
        self._last = min(self._length, self._member.terms.max_hold / 4 or math.inf)

    @property
    def check_every(self) -> float:
        """How often to call `deadline`, so that the watchdog hears of each renewal in good time."""
        return min(self._length / 20, self._last / 20, 0.1)

    def deadline(self) -> Deadline:
        """When to stop the command, unless the lease is renewed first."""
        # `lost` is read second, because `until` may belong to a new lease after the hold was lost.
        until = self._member.holder.until
        if self.slot.lost:
            if isinstance(self._member.error, DeniedError):
                # An evicted member's slots count until its lease ends, so there is time for TERM.
                kill_at = self._member.lease_end - self._length * _KILL
                return Deadline(-math.inf, kill_at, LONGEST_GRACE)
            return Deadline(-math.inf, -math.inf, 0.0)
        # A longer lease in the config applies only from the next renewal. Until then, a fifth of it
        # could be more than all that is left.
        self._length = length = min(self._configured_length(), max(self._length, until - now()))
        if self._ends - self._last * _TERM < until - length * _TERM:
            until, length = self._ends, self._last
        grace = min(length * (_TERM - _KILL), LONGEST_GRACE)
        return Deadline(until - length * _TERM, until - length * _KILL, grace)

    def why_it_ends(self) -> str:
        """The cause and the way out, for a message."""
        pool = f"pool {self._member.pool!r}"
        if self._member.error is not None:
            return f"the slots of {pool} are lost: {self._member.error}"
        if now() >= self._ends - self._last * _TERM:
            return f"the command has had its slots for the max_hold of {pool}; split the work"
        if self.slot.lost:
            return (
                f"the slots of {pool} are lost, because the lease ended or a resource was removed; "
                "check the broker and its config"
            )
        return (
            f"the lease on the slots of {pool} was not renewed in time; check the broker, or give "
            "the pool a longer `lease`"
        )

    def _configured_length(self) -> float:
        assert self._member.terms is not None
        return self._member.terms.lease
