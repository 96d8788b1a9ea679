"""Decides when a request is a reason to recall limiters' rates. `recall.py` times the recalls."""

import math

from commonpool_broker.model.amounts import Amounts, covers, plus
from commonpool_broker.permits.peers.gossip import Gossiper
from commonpool_broker.permits.peers.supply import Supply
from commonpool_broker.permits.queue import LONG_WAIT, Request
from commonpool_broker.permits.state import ReserveState


class Recaller:
    """A rate that a limiter holds takes its room and its permits out of the reserve."""

    def __init__(self, state: ReserveState, gossip: Gossiper) -> None:
        self._state, self._gossip = state, gossip

    def for_permits(self, draw: Request, supply: Supply, now: float) -> None:
        """The reserve has too few permits for a request."""
        self._recall_spare(now)
        # A long debt is the whole pool's, so busy limiters must not leave it to those that draw.
        each = zip(draw.amounts, supply.debt, supply.room, supply.busy, strict=True)
        if any(n and busy and debt > room for n, debt, room, busy in each):
            self._recall_all(now)

    def for_room(self, draw: Request, supply: Supply, now: float) -> None:
        """Recalls busy limiters' rates, if a request does not fit in the room that they leave."""
        self.for_room_in_max(draw, now)
        if any(supply.busy) or draw.recalls:
            whole = self._state.large.whole
            needs, room = list(map(min, draw.amounts, whole)), plus(supply.room, supply.coming)
            lacks = not covers(supply.room, needs) and covers(plus(room, supply.busy), needs)
            if draw.recalls or (lacks and _is_worth_a_recall(draw, whole, now)):
                draw.recalls = self._recall_all(now)

    def for_room_in_max(self, draw: Request, now: float) -> None:
        """The same for the room in its tenant's max, until the request has had time to go."""
        tenant, maximums = draw.tenant, self._state.maximums
        if not maximums.fit(tenant, draw.amounts):
            self._recall_spare(now)
            wait = maximums.wait(tenant, draw.amounts, now)
            if wait < math.inf and _is_worth_a_recall(draw, maximums.whole(tenant), now):
                self._state.recalls.recall_tenant(tenant, now + wait)
                self._gossip.announce(now)

    def for_priorities(self, tenant: str, now: float) -> None:
        """Priorities order only the queue, so while they wait all of the tenant's callers draw."""
        if self._state.queue.has_priorities(tenant):
            if tenant not in self._state.recalls.tenants:
                self._gossip.announce(now)
            self._state.recalls.recall_tenant(tenant, now)

    def _recall_all(self, now: float) -> bool:
        self._gossip.announce(now)
        return self._state.recalls.recall_all(now, 2 + 2 * max(self._state.view.burst))

    def _recall_spare(self, now: float) -> None:
        view = self._state.view
        if (any(view.idle) or any(view.busy)) and self._state.recalls.recall_spare(now):
            self._gossip.announce(now)


def _is_worth_a_recall(draw: Request, size: Amounts, now: float) -> bool:
    """Whether a request is over half of a bucket, or has long waited for room in it."""
    is_large = not covers(size, [2 * amount for amount in draw.amounts])
    return draw.spare is None and (is_large or now >= draw.began + LONG_WAIT)
