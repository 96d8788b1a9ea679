"""All that one replica keeps for its part of the reserve, and the gossip that share it."""

import math

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.model.gossip import Gossip, Head
from commonpool_broker.permits.large import Large
from commonpool_broker.permits.maximums import Maximums
from commonpool_broker.permits.part import RESERVATION_TIME, Part
from commonpool_broker.permits.peers.loans import REPEAT, Peers
from commonpool_broker.permits.peers.pulse import Pulse
from commonpool_broker.permits.queue import FairQueue, Request, seconds_of
from commonpool_broker.permits.recall import Recalls
from commonpool_broker.permits.view import View

# Gossip messages are this far apart unless they carry a loan. Others may think that we have this
# fraction of our room more than we do, since they find out when they ask.
_GAP, _SMALL_CHANGE = 0.01, 0.1
# Most loans end within this time, so gossip leave younger ones out.
_BRIEF_LOAN = 0.05
# Rates that members hold add at most this many seconds to what one request costs a tenant.
# They may be given up at any time, and the tenant's turn does not come back with them.
_MOST_ADDED = 10.0


class ReserveState:
    """`Reserve` adds the decisions."""

    def __init__(self, replica: int, shape: str, view: View) -> None:
        resources = len(view.burst)
        self.replica, self.view = replica, view
        self.part = Part(resources)
        self.peers = Peers(replica, self.part)
        self.queue = FairQueue(resources)
        self.large = Large(view)
        self.maximums = Maximums()
        self.recalls = Recalls()
        self.pulse = Pulse(self.part)
        #: The time up to which the part has been filled.
        self.now = -math.inf
        self.gossip_at = math.inf
        #: The request that the queue is waiting on.
        self.head: Request | None = None
        self.nothing = [0.0] * resources
        self.part.most_saved = self.large.most_saved(self.now)
        self._shape = shape
        self._at_max: dict[str, float] = {}
        self._goal: tuple[Amounts, str | None] | None = None
        self._told: Gossip | None = None
        self._told_at = -math.inf

    def define(self, view: View, now: float) -> None:
        """Takes a new view of the pool."""
        self.view = view
        self.large.define(view, now)
        self.maximums.define(view, now)
        self.peers.define(view.holders)
        self.part.most_saved = self.large.most_saved(now)

    def fill(self, now: float) -> None:
        """Brings the part up to `now`."""
        if now != self.now:
            self.now = now
            self.part.fill(now)

    def remaining(self, tenant: str, now: float) -> Amounts:
        """About how many permits a tenant could draw now."""
        permits = self.part.permits
        for peer, _ in self.peers.heard():
            permits = plus(permits, peer.permits(self.view.burst, now))
        return at_least_zero(self.maximums.left(tenant, permits))

    def recall_for(self, tenant: str, now: float) -> wire.Recall.ValueType:
        """What a tenant's limiters are told."""
        return wire.RECALL_ALL if tenant in self.maximums.overdrawn else self.recalls.in_force(now)

    def needs(self, draw: Request, room: Amounts, now: float) -> Amounts:
        """What a bucket of that size must have for a request to go."""
        needs = list(map(min, draw.amounts, self.large.whole))
        refused = self.queue.refused(now)
        for peer, news in self.peers.heard():
            if news.refused and now < peer.heard_at + FairQueue.REFUSAL_MEMORY:
                refused.update(news.refused)
        if not refused:
            return needs
        return plus(needs, self.queue.to_leave(draw.tenant, needs, room, refused))

    def seconds_of_share(self, tenant: str, amounts: Amounts) -> float:
        """How long a tenant's fair share takes to earn the amounts."""
        seconds = seconds_of(self.view.shares.get(tenant) or self.view.shares[""], amounts)
        if full := self.view.full_shares.get(tenant) or self.view.full_shares.get(""):
            return min(seconds, seconds_of(full, amounts) + _MOST_ADDED)
        return seconds

    def count(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Notes what a tenant was given."""
        self.queue.serve(tenant, self.seconds_of_share(tenant, amounts))
        self.maximums.take(tenant, amounts, now)

    def uncount(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Notes what a tenant gave back."""
        self.queue.delay(tenant, -self.seconds_of_share(tenant, amounts))
        self.maximums.take(tenant, minus(self.nothing, amounts), now)

    def refund(self, amounts: Amounts) -> None:
        """Puts refunded permits in the part."""
        self.part.add(amounts)

    def save_for(
        self, amounts: Amounts, now: float, *, waiting: str | None, tell: bool = True
    ) -> None:
        """Has every part save for an oversized request. `waiting` is its tenant, if it waits."""
        self.large.save_for(amounts, now, waiting=waiting)
        self.part.most_saved = self.large.most_saved(now)
        if tell:
            self._goal = (amounts, waiting)
            self.announce(now)

    def set_head(self, head: Request | None, now: float) -> None:
        """Other replicas must keep hearing of a request for as long as it waits."""
        if head is not self.head or (head and now >= self._told_at + REPEAT * 0.9):
            self.head = head
            self.announce(now)

    def set_at_max(self, arrivals: dict[str, float], now: float) -> None:
        """The same for the first request of each tenant whose max holds it back."""
        if arrivals != self._at_max or (arrivals and now >= self._told_at + REPEAT * 0.9):
            self._at_max = arrivals
            self.announce(now)

    def announce(self, now: float) -> None:
        """Has a gossip message sent soon, if there is anyone to read it."""
        if self.view.shared:
            self.gossip_at = min(self.gossip_at, max(now, self._told_at + _GAP))

    def announce_changes(self, now: float) -> None:
        """Announces the part if others would think it emptier than it is, or much fuller."""
        told, part = self._told, self.part
        if told is None or self.gossip_at < math.inf:
            self.announce(now)
            return
        changed = bool(self.maximums.untold) or (any(told.lent) and told.lent != part.lent)
        for have, had, rate, top in zip(
            part.permits, told.permits, part.rate, part.top, strict=True
        ):
            thought = max(had, min(had + rate * (now - self._told_at), top))
            changed |= not -top * _SMALL_CHANGE <= have - thought <= top * 1e-6
        if changed:
            self.announce(now)

    def hear(self, news: Gossip, now: float) -> None:
        """Takes another replica's gossip message."""
        self.fill(now)
        if news.goal:
            self.save_for(news.goal[0], now, waiting=news.goal[1], tell=False)
        self.queue.merge(news.turns)
        self.recalls.merge(news.recalls, now)
        for tenant, amounts in news.drawn.items():
            self.maximums.take(tenant, amounts, now, tell=False)
        self.peers.hear(news, now)

    def gossip(self, now: float) -> Gossip | None:
        """The gossip message to publish, if one is due."""
        if now < self.gossip_at:
            return None
        self.fill(now)
        part, head = self.part, self.head
        news = Gossip(
            self.replica,
            self._shape,
            part.rate,
            part.permits.copy(),
            part.lent if part.next_end < now + RESERVATION_TIME - _BRIEF_LOAN else self.nothing,
            part.savings.copy(),
            Head(head.tenant, head.arrived, self.queue.backlog) if head else None,
            self.queue.turns(),
            self.queue.refused(now),
            self.maximums.untold,
            self._goal,
            self.recalls.seconds_left(now),
            *self.peers.take_messages(),
            self._at_max,
        )
        self.gossip_at, self._told, self._told_at = math.inf, news, now
        self.maximums.untold, self._goal = {}, None
        return news
