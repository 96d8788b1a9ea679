"""When a replica next writes to a pool's books."""

import math

# Events that come this close together share one write.
_COALESCE = 0.002
# A change that nobody waits for is written within this many seconds.
_UNHURRIED = 1.0
# A step costs time for every member, so large pools step less often. Work in Redis then does not
# grow with the number of members.
_GAP_PER_MEMBER = 50e-6
_LONGEST_GAP = 0.25
# The longest gap under overload, as a fraction of the lease: a member that moves needs its welcome.
_SLOWEST_STEP = 0.1
# A replica with no members reads the books only for its metrics.
_IDLE_GAP = 0.5
# Fractions of a lease after which a row is written again, with members and without.
_REFRESH, _IDLE_REFRESH = 0.2, 0.4
# Refreshes fall on multiples of this fraction of a lease, so that quiet pools share one wake-up.
# A wake-up costs more than a write does.
_GRID = 0.05
_LONGEST_RETRY, _LONGEST_REFUSED_RETRY = 0.2, 2.0
# Grants this close to their allocations are left alone for a while: the next signal usually makes
# members close the gap themselves, which saves a cut and its acknowledgement.
_TOLERANCE = 0.02
# Closing those gaps can cost two messages for every member, so a larger pool waits longer.
_EVEN_GAPS, _SOONEST_EVEN, _LATEST_EVEN = 80, 0.05, 4.0


class Pace:
    """Times are on the replica's own clock."""

    def __init__(self) -> None:
        self.round_at = math.inf
        #: When the latest write that the books took was sent.
        self.written_at = -math.inf
        self._changed_at = math.inf
        self._refresh_at = -math.inf
        self._exact_at = math.inf
        self._done_at = -math.inf
        self._retry_at = -math.inf
        self._hurried = False
        self._refusals = 0

    @property
    def quiet(self) -> bool:
        """Whether the only thing planned is to keep the row from expiring."""
        return not self._hurried and self._changed_at == self._exact_at == self.round_at == math.inf

    @property
    def is_written(self) -> bool:
        """Whether every change so far has gone into a write."""
        return self._changed_at == math.inf

    def write_at(self, members: int, stretch: float, lease: float) -> float:
        """When the next write is due. `stretch` is how long overload has made the rounds."""
        if self.quiet:
            return max(self._retry_at, self._refresh_at)
        gap = _gap(members) if members else _IDLE_GAP
        # A step can send every member a grant, so an overloaded replica takes fewer.
        gap = max(gap, min(gap * (1 + stretch), lease * _SLOWEST_STEP))
        after_change = max(self._changed_at + _COALESCE, self._done_at + gap)
        return max(
            self._retry_at, min(after_change, self._refresh_at, self._exact_at, self.round_at)
        )

    def change(self, now: float) -> None:
        """Something happened that the books or the members should hear of."""
        self._changed_at = min(self._changed_at, now)

    def change_slightly(self, now: float) -> None:
        """Something happened that nobody waits for, so it can share a later write."""
        self.change(now + _UNHURRIED)

    def hurry(self, now: float) -> None:
        """The rules have changed, so every grant must go to its allocation now."""
        self._exact_at = min(self._exact_at, now)
        self._hurried = True

    def begin(self) -> None:
        """A write is on its way, with every change so far in it."""
        self._changed_at = math.inf
        self._hurried = False

    def tolerance(self, now: float) -> float:
        """How far from its allocation a grant may stay at `now`."""
        return 0.0 if now >= self._exact_at else _TOLERANCE

    def succeed(self, sent: float, now: float, lease: float, members: int) -> None:
        """The books answered."""
        self.written_at, self._done_at, self._refusals = sent, now, 0
        due = sent + lease * (_REFRESH if members else _IDLE_REFRESH)
        self._refresh_at = due - due % (lease * _GRID)
        if self._exact_at <= now:
            self._exact_at = math.inf
        if self._hurried:
            self._refresh_at = now

    def even_out(self, uneven: bool, now: float, members: int) -> None:
        """Plans a step with no tolerance if small differences are left, or cancels it."""
        if not uneven:
            self._exact_at = math.inf
        elif self._exact_at == math.inf:
            self._exact_at = now + min(max(_EVEN_GAPS * _gap(members), _SOONEST_EVEN), _LATEST_EVEN)

    def look_again(self, at: float) -> None:
        """Something in the books runs out at this time."""
        self._refresh_at = min(self._refresh_at, at + _COALESCE)

    def fail(self, now: float, lease: float, refused: bool) -> None:
        """The books did not take a write. If they keep refusing it, the retries slow down."""
        self._refusals = min(self._refusals + 1, 16) if refused else 0
        delay = min(lease / 20, _LONGEST_RETRY) * 2 ** max(self._refusals - 1, 0)
        self.wait_until(now + min(delay, lease / 10, _LONGEST_REFUSED_RETRY))

    def wait_until(self, time: float) -> None:
        """The next write is at this time, and no sooner."""
        self._retry_at = self._refresh_at = time


def _gap(members: int) -> float:
    return min(members * _GAP_PER_MEMBER, _LONGEST_GAP)
