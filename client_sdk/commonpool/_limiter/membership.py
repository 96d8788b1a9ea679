"""What all of a client's limiters for one pool share."""

import asyncio
from collections import Counter
from functools import partial

import numpy as np

from commonpool._base.clock import monotonic
from commonpool._base.waiting import Steps, Wake
from commonpool._limiter.callers import Callers
from commonpool._limiter.holder import RateHolder
from commonpool._limiter.offline import Offline, OfflineRates
from commonpool._transport.membership import Lifeline, Membership
from commonpool._transport.seating import LiveMember, check

# A new limiter waits up to this long for its first permit, so that a first try can succeed.
_WARM_UP = 0.25


class RateMembership(Membership[RateHolder]):
    """A member of a pool of rates, with its permits and the way that callers reach them."""

    _warm_at: float | None

    def __init__(self, lifeline: Lifeline, pool: str, *, for_loop: bool) -> None:
        self._for_loop = for_loop
        super().__init__(lifeline, pool)

    def offline(self, rates: OfflineRates) -> Offline:
        """The permits that stand in for the pool's at these rates."""
        if (known := self._offline.get(rates)) is None:
            known = self._offline.setdefault(rates, Offline(rates, self.member, self.permits))
        return known

    def warm_up(self, wake: Wake) -> Steps[None]:
        """Waits briefly for the first permits of a member that has just been served."""
        permits, holder, now = self.permits, self.holder, monotonic()

        def is_warm() -> bool:
            return not (holder.bids and permits.time_to_first(monotonic()))

        if self._warm_at is None:
            # With a reserve the first permits come with a grant, and otherwise with time.
            delay = _WARM_UP if permits.has_reserve else permits.time_to_first(now)
            self._warm_at = now + delay if delay <= _WARM_UP else now
        if now < self._warm_at:
            yield from self.seating.until(self.member, is_warm, self._warm_at, wake)

    def _make_holder(self) -> RateHolder:
        return RateHolder(self.pool, np.random.default_rng(), for_loop=self._for_loop)

    def _adopt(self, holder: RateHolder, member: LiveMember) -> None:
        holder.alarm = partial(self.seating.nudge, member)
        self.permits = holder.permits
        self.callers = Callers(
            holder.permits, monotonic, partial(self.seating.touch, member), partial(check, member)
        )
        #: How many tasks of each event loop are waiting for permits.
        self.suspended: Counter[asyncio.AbstractEventLoop] = Counter()
        self._offline: dict[OfflineRates, Offline] = {}
        self._warm_at = None
