"""What the whole reserve has at one moment, and so when a request could go.

The other replicas' parts are estimates. They decide who waits and who asks, and never who is paid.
"""

import math

from commonpool_broker.model.bulletin import Amounts
from commonpool_broker.permits.amounts import ALMOST, covers, minus, plus, time_to_cover, times
from commonpool_broker.permits.line import Draw, seconds_of
from commonpool_broker.permits.part import Part

# Less than this fraction of the rate is a rounding error.
_DUST = 1e-9
# A request that takes the pool this long to earn may pass one elsewhere that came this much sooner.
_TINY, _SAME_TIME = 0.005, 0.02


class Supply:
    """Sums over our part and those that can lend to us."""

    def __init__(self, part: Part, now: float) -> None:
        self._part, self._now = part, now
        stock, peers, view = part.stock, part.peers, part.view
        permits, savings, rate = peers.at_hand(), stock.savings, stock.rate
        filling = [r if space else 0.0 for r, space in zip(rate, stock.space, strict=True)]
        for peer, news in peers.heard():
            theirs = peer.permits(view.burst, now)
            permits, rate = plus(permits, theirs), plus(rate, news.rate)
            savings = plus(plus(savings, news.savings), peer.overflow(view.burst, now))
            room = minus(times(news.rate, view.burst), news.lent)
            sizes = zip(news.rate, theirs, room, strict=True)
            filling = plus(filling, (r * (have < most * ALMOST) for r, have, most in sizes))
        missing = minus(minus(minus(view.whole_rate, view.busy), view.stuck), rate)
        for peer in peers.each.values():
            if peer.silent:
                missing = minus(missing, view.holders[peer.replica])
        missing = [m * (m > w * _DUST) for m, w in zip(missing, view.whole_rate, strict=True)]
        self.permits, self.savings, self.rate = permits, savings, rate
        self.room = times(rate, view.burst)
        #: The rate of the parts that are not full.
        self.filling = filling
        #: The room that is on its way here, or that a recall of idle rates would bring.
        self.coming = times(missing, view.burst)
        #: The room that a recall of all rates would bring besides.
        self.busy = times(view.busy, view.burst)

    def time_to(self, draw: Draw) -> float:
        """Seconds until a request could go if it were first."""
        return self._time_to(draw, self.permits, self.rate)

    def is_hopeless(self, draw: Draw) -> bool:
        """Whether a request would miss its deadline even with all that it could be given."""
        part = self._part
        unheard = any(peer.news is None and not peer.silent for peer in part.peers.each.values())
        if unheard and part.large.excess(draw.amounts):
            # That part may have the savings.
            return False
        permits = plus(self.permits, self.coming)
        if draw.waits:
            permits = plus(permits, self.busy)
        seconds = self._time_to(draw, permits, part.view.whole_rate)
        return seconds > (draw.deadline - self._now if draw.waits else 0.0) or seconds == math.inf

    def set_aside_for_line(self, tenant: str) -> None:
        """Leaves out the permits for the requests that a new one of this tenant would be behind."""
        line = self._part.line
        self.permits = minus(self.permits, line.ahead_of(tenant))
        for peer in self._part.peers.each.values():
            if (head := peer.head(self._now)) and line.turn(head.tenant) <= line.turn(tenant):
                self.permits = minus(self.permits, head.backlog)

    def precedence(self, draw: Draw, needs: Amounts) -> tuple[bool, bool]:
        """Whether a request may borrow, and whether it may go, given the other replicas' lines."""
        part, left, first = self._part, self.permits, True
        place = part.line.place(draw.tenant, draw.arrived, part.replica)
        close = seconds_of(part.view.whole_rate, needs) <= _TINY
        for peer in part.peers.each.values():
            head = peer.head(self._now)
            if head and part.line.place(head.tenant, head.arrived, peer.replica) < place:
                left, first = minus(left, head.backlog), False
                close &= head.tenant == draw.tenant and draw.arrived < head.arrived + _SAME_TIME
        first = first or covers(left, needs)
        return first, first or close

    def _time_to(self, draw: Draw, permits: Amounts, rate: Amounts) -> float:
        part, now = self._part, self._now
        seconds = time_to_cover(permits, rate, part.needs(draw, self.room, now))
        if excess := part.large.excess(draw.amounts):
            seconds = max(seconds, part.large.wait(excess, now))
        if excess and not covers(self.savings, excess):
            seconds = max(seconds, time_to_cover(plus(permits, self.savings), rate, draw.amounts))
        return max(seconds, part.maximums.wait(draw.tenant, draw.amounts, now))
