"""When a replica keeps telling its limiters that it is alive.

A silent replica's part is given to others only when all of its members have moved (rule 5). A
limiter that is idle, or has its own rate, would not notice the silence until it next renews. That
matters when the other parts are too small to serve those that have moved, so then it gets a pulse.
"""

import math

from commonpool_broker.permits.part import Part
from commonpool_broker.permits.view import View

_PERIOD = 0.5
# A pool in which nobody has drawn for this many seconds is left at rest.
_AT_REST = 60.0
# A pulse is a message for each limiter, so there is none for more than this many.
_MOST_LIMITERS = 100
# The part must be more than this many times as large as all other parts together.
_DOMINANT = 2.0


class Pulse:
    """Call `poll` after each draw, and at `next_at`."""

    def __init__(self, part: Part) -> None:
        #: Whether limiters may count on another pulse.
        self.beating = False
        self.next_at = math.inf
        self._part = part
        self._drawn_at = -math.inf

    def poll(self, view: View, limiters: int, now: float, *, overloaded: bool) -> bool:
        """Whether to send every limiter news now. The last such news says that no more follow."""
        if self._part.loans:
            self._drawn_at = now
        was_beating = self.beating
        if was_beating and now < self.next_at:
            return False
        self.beating = (
            view.shared
            and 1 < limiters <= _MOST_LIMITERS
            and not overloaded
            and now < self._drawn_at + _AT_REST
            and self._is_dominant(view)
        )
        self.next_at = now + _PERIOD if self.beating else math.inf
        return self.beating or was_beating

    def _is_dominant(self, view: View) -> bool:
        for ours, *others in zip(self._part.rate, *view.holders.values(), strict=True):
            if ours > _DOMINANT * sum(others):
                return True
        return False
