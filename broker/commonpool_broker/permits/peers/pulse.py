"""When a replica keeps telling its limiters that it is alive.

A silent replica's part is given to others only when all of its members have moved (rule 5). A
limiter that is idle, or has its own rate, would not notice the silence until it next renews, so it
gets a pulse. An overloaded replica sends one too, since it is the likeliest to stop.
"""

import math
from collections.abc import MutableMapping

from commonpool_broker.permits.part import Part
from commonpool_broker.permits.view import View

_PERIOD = 0.5
# A part from which nobody has drawn for this many seconds is left at rest.
_AT_REST = 60.0
# The most limiters that have a pulse, in all of a replica's pools together. This bounds the
# messages, and the moves that follow when an overloaded replica's pulse is late.
_MOST_LIMITERS = 200

#: How many limiters each of a replica's pulses goes to.
Pulsed = MutableMapping["Pulse", int]


class Pulse:
    """Call `poll` after each draw, and at `next_at`."""

    def __init__(self, part: Part) -> None:
        #: Whether limiters may count on another pulse.
        self.beating = False
        self.next_at = math.inf
        self._part = part
        self._drawn_at = -math.inf

    def poll(self, view: View, limiters: int, pulsed: Pulsed, now: float) -> bool:
        """Whether to send every limiter news now. The last such news says that no more follow."""
        if self._part.reservations:
            self._drawn_at = now
        if was_beating := self.beating:
            if limiters and now < self.next_at:
                return False
            del pulsed[self]
        self.beating = (
            view.shared
            and now < self._drawn_at + _AT_REST
            and 0 < limiters <= _MOST_LIMITERS - sum(pulsed.values())
        )
        self.next_at = now + _PERIOD if self.beating else math.inf
        if self.beating:
            pulsed[self] = limiters
        return self.beating or was_beating
