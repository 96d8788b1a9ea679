"""One fault from its start until all is well again, and what it cost."""

import math
import time
from typing import NamedTuple

from commonpool._base.clock import monotonic
from tests.chaos.checker import Dip
from tests.chaos.rig import HIGH_USE, WINDOW

_STEP = 0.1
# A stretch that a fault takes past the bound may have begun with the surge before it.
_LOOK_BACK = 2.5


class Cost(NamedTuple):
    """Times are seconds from the start of the fault."""

    #: When the fault was over and both replicas were ready.
    mended: float
    #: Clients, other than the fault's own victims, of which a lease ran out.
    lost: int
    #: From when on all of those clients had a lease.
    served: float
    #: From when on use stayed above 90%. For a fault of several blows, the worst after any one.
    used: float
    #: The highest fraction of any capacity that was held.
    peak: float
    #: The longest that a quiet limiter, other than a victim's, went unserved, and when that ended.
    unserved: float
    resumed: float
    #: The fraction of those limiters' calls that was admitted.
    admitted: float
    #: The highest fraction of a rate's burst that was used. Above 1 the bound is broken.
    burst_used: float
    #: The pools whose use fell below 90%. `used` alone cannot tell a late dip from a long one.
    dips: list[Dip]
    #: The longest round of a replica that was overloaded, or 0 if none was.
    stretch: float


class Episode:
    """What a fault is given to act on. It starts at once, or at the last call of `begin`."""

    def __init__(self, rig, measured):
        self.rig = rig
        #: Whether this is the long run, whose timing counts.
        self.measured = measured
        #: The clients that the fault itself strikes, which are expected to lose their grants.
        self.victims = []
        self.begin()

    def begin(self):
        self._blows = [monotonic()]

    def again(self):
        """Marks a further blow of the same fault."""
        self._blows.append(monotonic())

    def last(self, leases):
        """Lets the fault go on for that many leases."""
        time.sleep(leases * self.rig.lease)

    def finish(self):
        """Waits until all is well, and gives the cost."""
        rig, began, checker = self.rig, self._blows[0], self.rig.checker
        rig.wait(rig.ready)
        mended = monotonic()
        # A lease can run out well after the fault that stopped its renewal.
        watched = max(mended + WINDOW, self._blows[-1] + 1.1 * rig.lease)
        rig.wait(lambda: not self.measured or monotonic() > watched)
        rig.settle()
        end = rig.read_logs()
        absent = {a.name: (began, mended if a in rig.apps else math.inf) for a in self.victims}
        gaps = {
            app.name: [gap for p in rig.pools for gap in checker.gaps(p, app.name, began, end)]
            for app in rig.apps
            if app.name not in absent and checker.holds("level", app.name, began)
        }
        served = max((ended for each in gaps.values() for _, ended in each), default=began)
        lost = sum(map(bool, gaps.values()))
        used = self._slowest_return(end, absent)
        quiet = [name for name in gaps if rig.roles[name] != "busy"]
        service = checker.admissions.service("calm-rate", quiet, began, end)
        ends = (end - step * _STEP for step in reversed(range(int((end - began) / _STEP) + 2)))
        return Cost(
            mended - began,
            lost,
            served - began,
            used,
            checker.peak(began, end),
            service.unserved,
            service.resumed - began,
            service.admitted,
            checker.admissions.burst_used(began - _LOOK_BACK, end),
            checker.dips(rig.steady, [(at - WINDOW, at) for at in ends], HIGH_USE, absent),
            max((pause for at, pause in checker.overloads if began <= at <= end), default=0.0),
        )

    def _slowest_return(self, end, absent):
        def high(at):
            return self.rig.checker.use(self.rig.steady, at - WINDOW, at, absent) >= HIGH_USE

        slowest = 0.0
        for blow in reversed(self._blows):
            # A blow that comes while use is still low counts from the one before.
            if blow == self._blows[0] or high(blow):
                while end > blow and high(end):
                    end -= _STEP
                slowest, end = max(slowest, end - blow), blow
        return slowest


def suffer(rig, fault, measured=False):
    """Runs one fault on a settled rig, and gives its cost."""
    rig.spread()
    episode = Episode(rig, measured)
    fault.strike(rig, episode)
    return episode.finish()
