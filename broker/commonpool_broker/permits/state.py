"""All that one replica keeps for its part of the reserve."""

import math

from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.permits.charges import Charges
from commonpool_broker.permits.debts import Debts
from commonpool_broker.permits.large import Large
from commonpool_broker.permits.maximums import Maximums
from commonpool_broker.permits.part import Part
from commonpool_broker.permits.peers.loans import Peers
from commonpool_broker.permits.queue import FairQueue, Request, seconds_of
from commonpool_broker.permits.recall import Recalls
from commonpool_broker.permits.stocks import Stocks
from commonpool_broker.permits.view import View

# Rates that members hold add at most this many seconds to what one request costs a tenant.
# They may be given up at any time, and the tenant's turn does not come back with them.
_MOST_ADDED = 10.0


class ReserveState:
    """`Reserve` adds the decisions."""

    def __init__(self, replica: int, view: View) -> None:
        resources = len(view.burst)
        self.replica, self.view = replica, view
        self.part = Part(resources)
        self.peers = Peers(replica, self.part)
        self.queue = FairQueue(resources)
        self.stocks = Stocks(view)
        self.large = Large(view)
        self.charges = Charges(self.queue, resources)
        self.debts = Debts(view)
        self.maximums = Maximums(self.debts)
        self.recalls = Recalls()
        #: The time up to which the part has been filled.
        self.now = -math.inf
        self.nothing = [0.0] * resources
        self.part.most_saved = self.large.most_saved(self.now)

    def define(self, view: View, now: float) -> None:
        """Takes a new view of the pool."""
        self.view = self.stocks.view = self.debts.view = view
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
        permits = self.maximums.left(tenant, permits)
        if owed := self.charges.owed.get(tenant):
            permits = minus(permits, owed)
        if times := self.debts.paid_at.get(tenant):
            permits = [have * (at <= now) for have, at in zip(permits, times, strict=True)]
        return at_least_zero(permits)

    def owed_freely(self) -> Amounts:
        """The charges that are still to join the queue, and that no max holds back."""
        total = self.nothing
        for tenant, owed in self.charges.owed.items():
            total = total if tenant in self.view.maximums else plus(total, owed)
        return total

    def needs(self, draw: Request, room: Amounts, now: float) -> Amounts:
        """What a bucket of that size must have for a request to go: its own, and others' stocks."""
        needs = list(map(min, draw.amounts, self.large.whole))
        if draw.from_stock:
            return needs
        tenant = draw.tenant if draw.spare is None else ""
        return plus(needs, self.stocks.to_leave(tenant, needs, room, now))

    def stocks_beside(self, draw: Request, excess: Amounts, now: float) -> Amounts:
        """What a request larger than the reserve leaves for stocks. The savings must cover it."""
        return list(
            map(min, self.stocks.for_modest(now), self.large.may_keep(draw.amounts, excess))
        )

    def seconds_of_share(self, tenant: str, amounts: Amounts) -> float:
        """How long a tenant's fair share takes to earn the amounts."""
        seconds = seconds_of(self.view.share_of(tenant), amounts)
        if full := self.view.full_shares.get(tenant) or self.view.full_shares.get(""):
            return min(seconds, seconds_of(full, amounts) + _MOST_ADDED)
        return seconds

    def save_for(self, amounts: Amounts, now: float, *, waiting: str | None) -> None:
        """Saves for an oversized request. `waiting` is its tenant, if its caller waits."""
        self.large.save_for(amounts, now, waiting=waiting)
        self.part.most_saved = self.large.most_saved(now)
