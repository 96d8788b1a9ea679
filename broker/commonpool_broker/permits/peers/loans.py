"""The other replicas' parts of the reserve, and the loans between them and ours.

What we know of a part is an estimate, and only decides when to ask. Permits move as loans,
or as a refund that did not fit.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus, times
from commonpool_broker.model.gossip import Ask, First, Gossip, Head, Lent, Settled
from commonpool_broker.permits.part import RESERVATION_TIME, Part, Reservation

#: A replica that has a queue says so this often, and is believed for a little over twice as long.
REPEAT = 0.2
_BELIEVED = 0.5
# A replica that has not answered for this long is left out, until it is heard again.
_PATIENCE = 0.25
# Parts are evened out when one would be full this fraction of the burst before ours.
_UNEVEN = 0.05
# A part that is to keep less than this fraction of its permits is asked for all of them.
_CRUMBS = 0.004
_EVEN_GAP = 0.02


@dataclass(eq=False, slots=True)
class Borrowed:
    """Permits from another part. They may be used until `until`, while the lender keeps room."""

    lender: int
    id: int
    amounts: Amounts
    until: float


@dataclass(eq=False, slots=True)
class Peer:
    """Another replica that has a part."""

    replica: int
    news: Gossip | None = None
    heard_at: float = -math.inf
    #: Our ask that it has not answered, and when that was sent.
    asked: Ask | None = None
    silent: bool = False
    #: Its loans to us that are not settled.
    owed: set[Borrowed] = field(default_factory=set)

    def permits(self, burst: Amounts, now: float) -> Amounts:
        """What it has, unless it has spent some since its last gossip message."""
        assert self.news is not None
        news, elapsed = self.news, now - self.heard_at
        return [
            max(have, min(have + rate * elapsed, rate * seconds - lent))
            for have, rate, seconds, lent in zip(
                news.permits, news.rate, burst, news.lent, strict=True
            )
        ]

    def for_stocks(self, burst: Amounts, now: float) -> Amounts:
        """What it has for a request that a stock covers, even if it is in debt."""
        assert self.news is not None
        permits, kept = self.permits(burst, now), self.news.kept
        return list(map(max, permits, kept)) if kept else permits

    def overflow(self, burst: Amounts, now: float) -> Amounts:
        """What it has added to its savings since its last gossip message."""
        assert self.news is not None
        earned = plus(self.news.permits, (r * (now - self.heard_at) for r in self.news.rate))
        return at_least_zero(minus(earned, self.permits(burst, now)))

    def head(self, now: float) -> Head | None:
        """The first request in its queue."""
        return self.news.head if self.news and now < self.heard_at + _BELIEVED else None

    def firsts(self, now: float) -> Mapping[str, First]:
        """Each tenant's first request there."""
        return self.news.firsts if self.news and now < self.heard_at + _BELIEVED else {}

    def held_back_since(self, tenant: str, now: float) -> float:
        """When the first request arrived of the tenant that is held back there."""
        if self.news and now < self.heard_at + _BELIEVED:
            return self.news.held_back.get(tenant, math.inf)
        return math.inf


class Peers:
    """Its messages go out with the next gossip message."""

    def __init__(self, replica: int, part: Part) -> None:
        self.each: dict[int, Peer] = {}
        #: Borrowed permits that did not fit in our own room.
        self.in_hand: list[Borrowed] = []
        # The replicas that have lent us all that they had, for the request that is first.
        self._gave_everything: set[int] = set()
        self._asks: list[Ask] = []
        self._loans: list[Lent] = []
        self._settled: list[Settled] = []
        self._refunds: list[tuple[int, Amounts]] = []
        self._replica, self._part = replica, part
        self._ids = itertools.count(1)
        self._asked_of_us: dict[int, Ask] = {}
        self._lent: dict[tuple[int, int], Reservation] = {}
        self._evened_at, self._asked_for_request = -math.inf, False
        # Replicas that we may no longer borrow from, and whose loans are still running.
        self._former: list[Peer] = []

    @property
    def asking(self) -> bool:
        """Whether a replica that is thought to be alive has yet to answer us."""
        return self.next_timer < math.inf

    @property
    def collecting(self) -> bool:
        """Whether we are borrowing for a request."""
        return bool(self.in_hand) or (self.asking and self._asked_for_request)

    @property
    def has_messages(self) -> bool:
        """Whether a gossip message must go at once."""
        return bool(self._asks or self._loans or self._settled or self._refunds)

    def take_messages(
        self,
    ) -> tuple[list[Ask], list[Lent], list[Settled], list[tuple[int, Amounts]]]:
        """For a gossip message."""
        messages = self._asks, self._loans, self._settled, self._refunds
        self._asks, self._loans, self._settled, self._refunds = [], [], [], []
        return messages

    def at_hand(self, *, for_stock: bool = False) -> Amounts:
        """Our own permits and those that we have borrowed."""
        permits = self._part.for_stocks if for_stock else self._part.permits
        for borrowed in self.in_hand:
            permits = plus(permits, borrowed.amounts)
        return permits

    def have_given_everything(self) -> bool:
        """Whether every other part has lent us its permits and savings."""
        return self._gave_everything >= self.each.keys()

    @property
    def next_timer(self) -> float:
        """When an ask will have gone unanswered for too long."""
        soonest = math.inf
        for peer in self.each.values():
            if peer.asked and not peer.silent:
                soonest = min(soonest, peer.asked.clock + _PATIENCE)
        return soonest

    def heard(self) -> list[tuple[Peer, Gossip]]:
        """The replicas that can be expected to lend."""
        if not self.each:
            return []
        return [(peer, peer.news) for peer in self.each.values() if peer.news and not peer.silent]

    def owes(self, replica: int) -> bool:
        """Whether permits from that replica may still reach a caller through us."""
        return any(p.replica == replica and p.owed for p in (*self.each.values(), *self._former))

    def define(self, holders: Mapping[int, Amounts]) -> None:
        """Sets the replicas that we may borrow from."""
        if holders.keys() != self.each.keys():
            self.give_back()
            gone = [peer for peer in self.each.values() if peer.replica not in holders]
            self._former = [peer for peer in (*self._former, *gone) if peer.owed]
            self.each = {replica: self.each.get(replica) or Peer(replica) for replica in holders}

    def look(self, now: float, *, in_need: bool) -> None:
        """Gives up on unanswered asks. While we have requests, it calls on parts not yet heard."""
        for peer in self.each.values():
            if peer.asked and now >= peer.asked.clock + _PATIENCE:
                peer.asked, peer.silent = None, True
            if in_need and not peer.asked and (peer.silent or peer.news is None):
                self._ask(peer, [0.0] * len(self._part.rate), now)
        if self.in_hand and any(now >= borrowed.until for borrowed in self.in_hand):
            self.give_back()

    def hear(self, news: Gossip, now: float) -> None:
        """Takes a gossip message's state, loans and settlements, and keeps its asks for `lend`."""
        for settled in news.settled:
            if settled.lender == self._replica and (
                loan := self._lent.get((news.replica, settled.id))
            ):
                self._part.settle(loan, settled.unused)
        self._asked_of_us.update((news.replica, a) for a in news.asks if a.lender == self._replica)
        if peer := self.each.get(news.replica):
            peer.news, peer.heard_at, peer.silent = news, now, False
        for lent in news.loans:
            if lent.borrower == self._replica:
                self._borrow(peer, news.replica, lent, now)

    def lend(self, may_lend: Callable[[int], bool], now: float) -> None:
        """Answers the asks. One that may not be met gets a loan of nothing."""
        part, nothing = self._part, [0.0] * len(self._part.rate)
        while self._asked_of_us:
            borrower, ask = self._asked_of_us.popitem()
            amounts, savings, seconds = nothing, nothing, 0.0
            if may_lend(borrower):
                # A part that is in debt must not help to make the reserve look full.
                have = part.permits if ask.everything else part.for_stocks
                amounts = at_least_zero(map(min, ask.amounts, have))
                seconds = min(RESERVATION_TIME, part.until - now) * CLOCK_SLACK
                if ask.everything:
                    savings = part.free_savings
                if any(amounts) or ask.everything:
                    key = (borrower, ask.id)
                    self._lent[key] = part.lend(amounts, now, savings if ask.everything else None)
                    self._lent[key].on_end.append(partial(self._forget, key))
            self._loans.append(Lent(borrower, ask.id, amounts, savings, ask.clock + seconds))

    def ask_for(self, needs: Amounts, now: float, *, everything: bool, for_stock: bool) -> None:
        """Asks for so much that all parts are about equally full once the needs are met."""
        part, self._asked_for_request = self._part, True
        has = Peer.for_stocks if for_stock else Peer.permits
        parts = [(peer, has(peer, part.burst, now), news.rate) for peer, news in self.heard()]
        left, rate = minus(self.at_hand(for_stock=for_stock), needs), part.rate
        for _, permits, their_rate in parts:
            left, rate = plus(left, permits), plus(rate, their_rate)
        fullness = [max(a, 0.0) / b if b else 0.0 for a, b in zip(left, rate, strict=True)]
        for peer, permits, their_rate in parts:
            # A part that is to be emptied may have earned more than we think.
            amounts = [
                max(have - keep, 0.0) if keep > have * _CRUMBS else top
                for have, keep, top in zip(
                    permits,
                    times(their_rate, fullness),
                    times(their_rate, part.burst),
                    strict=True,
                )
            ]
            self._ask(peer, amounts, now, everything=everything)

    def even_out(self, now: float) -> float:
        """Borrows from parts that would overflow while ours has space. Says when to look again."""
        part, again = self._part, math.inf
        if part.is_within(_UNEVEN):
            return again
        space = part.space
        for peer, news in self.heard():
            permits = peer.permits(part.burst, now)
            theirs = at_least_zero(minus(minus(times(news.rate, part.burst), news.lent), permits))
            amounts, due = [], math.inf
            for ours, their_space, rate, their_rate, burst in zip(
                space, theirs, part.rate, news.rate, part.burst, strict=True
            ):
                amount = (ours * their_rate - their_space * rate) / (rate + their_rate or 1.0)
                if their_rate and amount > their_rate * burst * _UNEVEN:
                    due = min(due, now + their_space / their_rate - _EVEN_GAP)
                amounts.append(max(amount, 0.0))
            due = max(due, self._evened_at + _EVEN_GAP)
            if due > now:
                again = min(again, due)
            elif not peer.asked:
                self._evened_at, self._asked_for_request = now, False
                self._ask(peer, amounts, now)
        return again

    def spend(self, needs: Amounts) -> tuple[Amounts, float, Callable[[bool], object]]:
        """Pays with the permits in hand.

        Gives what is left to pay, until when they may be used, and what to call when that is over.
        """
        paid = []
        for borrowed in self.in_hand:
            part = list(map(min, needs, borrowed.amounts))
            needs = minus(needs, part)
            paid.append((borrowed, part))
        until = min((borrowed.until for borrowed in self.in_hand), default=math.inf)
        self.in_hand, self._gave_everything = [], set()

        def end(spent: bool) -> None:
            for borrowed, part in paid:
                self._settle(borrowed, minus(borrowed.amounts, part) if spent else borrowed.amounts)

        return needs, until, end

    def pass_on(self, refund: Amounts, now: float) -> Amounts:
        """Sends other parts as much of a refund as they have space for, and gives the rest."""
        burst = self._part.burst
        for peer, news in self.heard():
            permits = peer.permits(burst, now)
            space = at_least_zero(minus(minus(times(news.rate, burst), news.lent), permits))
            if any(part := list(map(min, refund, space))):
                self._refunds.append((peer.replica, part))
                peer.news = news._replace(permits=plus(news.permits, part))
                refund = minus(refund, part)
        return refund

    def give_back(self) -> None:
        """Returns the permits in hand, which no request has taken."""
        while self.in_hand:
            borrowed = self.in_hand.pop()
            self._settle(borrowed, borrowed.amounts)
        self._gave_everything.clear()

    def _ask(self, peer: Peer, amounts: Amounts, now: float, *, everything: bool = False) -> None:
        peer.asked = Ask(peer.replica, next(self._ids), amounts, everything, now)
        self._asks.append(peer.asked)

    def _borrow(self, peer: Peer | None, lender: int, lent: Lent, now: float) -> None:
        ask = peer.asked if peer and peer.asked and peer.asked.id == lent.id else None
        if peer and ask:
            peer.asked = None
        borrowed = Borrowed(lender, lent.id, lent.amounts, lent.until)
        if not (peer and ask and now < lent.until):
            if any(lent.amounts):
                self._settle(borrowed, lent.amounts)
            return
        part = self._part
        part.save(lent.savings)
        taken_in = list(map(min, lent.amounts, part.space))
        part.receive(taken_in)
        borrowed.amounts = minus(lent.amounts, taken_in)
        if ask.everything:
            self._gave_everything.add(lender)
        if ask.everything or any(borrowed.amounts):
            peer.owed.add(borrowed)
            self.in_hand.append(borrowed)
        elif any(lent.amounts):
            self._settle(borrowed, borrowed.amounts)

    def _settle(self, borrowed: Borrowed, unused: Amounts) -> None:
        self._settled.append(Settled(borrowed.lender, borrowed.id, unused))
        for peer in (*self.each.values(), *self._former):
            peer.owed.discard(borrowed)
        if (lender := self.each.get(borrowed.lender)) and (news := lender.news):
            # It will say so itself, but a request here may need to know sooner.
            lender.news = news._replace(
                permits=plus(news.permits, unused), lent=[0.0] * len(unused)
            )

    def _forget(self, key: tuple[int, int], spent: bool) -> None:
        del self._lent[key]
