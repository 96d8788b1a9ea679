"""The reserve: a rate's one bucket, from which quiet limiters draw. There is no I/O here.

The bound: in any T seconds a pool's limiters admit, less refunds, at most capacity × (T + burst).
Only a request larger than capacity × burst can pass that, and by no more than one such request.

Each unit of rate that the ledger grants comes with `burst` seconds of room for permits. A busy
limiter has its own rate and room. Each replica that has limiters holds a part of the rest, through
a seat in the ledger, and those parts together are the reserve. The ledger keeps the rates within
capacity, so the bound holds if permits come only from a rate, and never exist without room. Five
rules keep it so. docs/internals/reserve.md and the tests use the same numbers.

1. Permits come only from a rate, or from a refund of what was drawn.
   A bucket starts empty. Only a pool that nobody remembers starts full.
2. Permits on their way keep their room.
   Whoever lends permits, to a limiter or to another replica, does not refill their room until it
   hears what became of them or that reservation ends. It ends at the borrower first.
3. Permits change hands with their rate, through the books.
   The books keep a bucket for the rate that no row has booked. A write that gives up rate leaves
   its permits there, if nobody else can have used that room meanwhile. A write that books rate
   takes its part of them.
4. A request larger than the reserve takes all of it, and the rest is paid for.
   Parts save what overflows. With savings for the largest overdraft, a request overdraws and leaves
   a debt beside those savings, so that a crash loses both. With less, it uses up the savings.
   It must use up every part's, so a part that the others may have overlooked loses its own.
5. A part is given to others early only if nobody can be using it.
   That is when all members have moved off its replica, and every other part has stopped borrowing
   from it. Its replica gives it up before it serves anyone new.
"""

import math
from collections import deque
from functools import partial
from itertools import islice
from typing import Protocol

from commonpool_broker.inputs import limits
from commonpool_broker.model.amounts import (
    Amounts,
    at_least_zero,
    covers,
    minus,
    plus,
    time_to_cover,
)
from commonpool_broker.model.gossip import Gossip
from commonpool_broker.permits.charges import Charges
from commonpool_broker.permits.draw_rate import DrawRate
from commonpool_broker.permits.part import Reservation
from commonpool_broker.permits.peers.gossip import Gossiper
from commonpool_broker.permits.peers.loans import REPEAT
from commonpool_broker.permits.peers.pulse import Pulse
from commonpool_broker.permits.peers.refunds import Refunds
from commonpool_broker.permits.peers.supply import Supply
from commonpool_broker.permits.queue import Request, seconds_of
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.state import ReserveState
from commonpool_broker.permits.view import View

#: A request that does not wait is held this long if its permits are elsewhere in the pool.
GRACE = 0.06
#: Seconds between looks at a request that waits for something other than the rate.
SOON = 0.05
_ASK_GAP = 0.002
# A small request waits this long for its limiter's claim to make room, before rates are recalled.
_LONG_WAIT = 0.75
# Keeping permits for longer than this costs a tenant turns, since it keeps the room from refilling.
_PROMPT = 0.1
_MOST_CALLERS = 1000
# A request that waits for a calendar's next window joins the queue this many seconds before it.
_BEFORE_RESET = 2.0


class Backing(Protocol):
    """The seat in the ledger that gives the part its rate."""

    @property
    def is_funded(self) -> bool:
        """Whether the part may serve requests."""

    @property
    def is_proven(self) -> bool:
        """Whether other replicas are sure to count the seat, so that the part may lend to them."""

    @property
    def is_writing(self) -> bool:
        """Whether a write is on its way. Its reply may show that the part is no longer ours."""


class Reserve(ReserveState):
    """Decides requests. After any change call `serve`, and again at `wake_at`."""

    def __init__(
        self, replica: int, shape: str, view: View, allotment: Allotment, backing: Backing
    ) -> None:
        super().__init__(replica, view)
        self.allotment = allotment
        self.gossip = Gossiper(self, shape)
        self.pulse = Pulse(self.part)
        self.draw_rate = DrawRate(len(view.burst))
        self.wake_at = math.inf
        self._backing = backing
        self._charges = Charges(self.queue, len(view.burst))
        self._refunds = Refunds(self.part, self.peers, lambda amounts: self.refund(amounts))
        self._held: deque[Request] = deque()
        self._asked_at = -math.inf

    def grant_at_once(self, draw: Request, now: float) -> bool:
        """Grants a request if our own part has its permits, and nobody else has to be thought of."""
        self.fill(now)
        part, tenant, amounts = self.part, draw.tenant, draw.amounts
        if self.queue or not (self._backing.is_funded and covers(part.permits, amounts)):
            return False
        if any(peer.head(now) or min(news.permits) < 0 for peer, news in self.peers.heard()):
            return False
        if self.allotment.quotas and self.allotment.short_of(tenant, amounts, now):
            return False
        if self.maximums.wait(tenant, amounts, now) or self._is_for_savings(draw, now):
            return False
        if tenant in self.view.maximums and self._is_behind(draw, now):
            return False
        if not covers(part.permits, self.needs(draw, self.large.whole, now)):
            return False
        self._note(draw, now)
        self._grant(draw, amounts, None, now)
        return True

    def request(self, draw: Request, now: float) -> None:
        """Refuses a request that could not go at once, or puts it in the queue."""
        self.fill(now)
        if self.allotment.quotas and (wait := self._refusal_by_quota(draw, now)):
            self._refuse(draw, wait, now)
            return
        self._note(draw, now)
        self._check_stock(draw, plus(self.queue.backlog_of(draw.tenant), draw.amounts), now)
        self.peers.look(now, in_need=True)
        if (delay := self._refusal(draw, now)) is not None:
            self._refuse(draw, delay, now)
        else:
            self.queue.add(draw)
            if not draw.waits:
                self._held.append(draw)

    def settle(self, reservation: Reservation, now: float, *, spent: bool) -> None:
        """A limiter has said what became of its permits."""
        self.fill(now)
        running = reservation in self.part.reservations
        self.part.settle(reservation, None if spent else reservation.amounts)
        if running and not spent and reservation.savings:
            self.part.save(reservation.savings)

    def adjust(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Charges a tenant, or with amounts below zero refunds what it drew."""
        self.fill(now)
        self.draw_rate.add(amounts, now)
        large = self.large
        if any(refund := self._charges.add(tenant, amounts, large.largest, large.whole, now)):
            self._take_refund(refund, now)
            self._uncount(tenant, refund, now, of_stock=True)

    def give_with_rate(self, tenant: str, permits: Amounts, now: float) -> Amounts:
        """How many of the permits that come with a limiter's new rate its tenant's max allows."""
        self.maximums.take(tenant, self.nothing, now)
        permits = at_least_zero(self.maximums.left(tenant, permits))
        self._account(tenant, permits, now, of_stock=False)
        return permits

    def refund(self, amounts: Amounts) -> None:
        """Puts refunded permits in the part."""
        self.part.add(amounts)

    def hear(self, news: Gossip, now: float) -> None:
        """Takes another replica's message."""
        self.gossip.hear(news, now)
        for replica, amounts in news.refunds:
            if replica == self.replica:
                self._take_refund(amounts, now)

    def close(self, now: float) -> Amounts:
        """Turns every request away. Gives what tenants still owe."""
        owed = self._charges.clear()
        for draw in list(self.queue):
            self._refuse(draw, SOON, now)
        self.peers.give_back()
        return list(map(min, owed, self.view.overdraft))

    def serve(self, now: float) -> None:
        """Serves the queue for as long as there are permits, and deals with the other parts."""
        self.fill(now)
        part, peers, held, wake_at = self.part, self.peers, self._held, math.inf
        refund_at = self._refunds.retry(now)
        while held and (held[0].deadline <= now or not held[0].in_queue):
            if (draw := held.popleft()).in_queue:
                self._refuse(draw, self._supply(draw, now).time_to(draw) or SOON, now)
        if peers.each:
            peers.look(now, in_need=bool(self.queue))
        for draw in self.queue.heads():
            self._check_stock(draw, draw.amounts, now)
        self._drop_claims()
        head = None
        while self.queue and head is None and wake_at == math.inf:
            head, wake_at = self._next(now)
        if head and head.answer and self.allotment.quotas:
            self.allotment.keep_for(head.tenant, head.amounts, head.arrived)
        if head and head.check_key and wake_at > now + SOON:
            # Others wait behind it, and its key may have been spent since it joined the queue.
            head.check_key(now)
        part.keep(self.stocks.for_modest(now))
        self.gossip.note_waiting(head, self._held_back(now), now)
        if peers.each or peers.in_hand or self.view.shared:
            wake_at = min(wake_at, self._deal(now))
        if held:
            wake_at = min(wake_at, held[0].deadline)
        is_low = self.view.contested or not _is_half(part.permits, part.top)
        recalls_at = self.recalls.review(now, is_low=is_low)
        self.wake_at = min(wake_at, refund_at, part.next_end, recalls_at)

    def _note(self, draw: Request, now: float) -> None:
        if draw.spare is None:
            grows = self.stocks.note(draw.tenant, draw.amounts, now)
            self.gossip.note_request(draw.tenant, draw.amounts, now, urgent=grows)

    def _check_stock(self, draw: Request, amounts: Amounts, now: float) -> None:
        """Lets a request go first if its tenant's stock covers these amounts."""
        if draw.spare is None and not self.allotment.is_waited_for(draw.tenant, now):
            is_covered = self.stocks.cover(draw.tenant, amounts, now)
            draw.from_stock = is_covered and not self._is_behind(draw, now)

    def _is_for_savings(self, draw: Request, now: float) -> bool:
        """Whether what a busy limiter would take as spare is being saved for a waiting caller."""
        return draw.spare is not None and self.large.waiting(now) is not None

    def _supply(self, draw: Request, now: float) -> Supply:
        return Supply(self, now, for_stock=draw.from_stock)

    def _drop_claims(self) -> None:
        self.allotment.drop_claims()
        self.queue.stalls.clear()

    def _take_refund(self, amounts: Amounts, now: float) -> None:
        supply = Supply(self, now)
        space = minus(plus(supply.room, supply.coming), supply.permits)
        self._refunds.add(amounts, space, now)

    def _refusal(self, draw: Request, now: float) -> float | None:
        """When to try again, for a request that is not to join the queue."""
        if self.queue.length(draw.tenant) >= limits.DRAWS_PER_TENANT or self._is_for_savings(
            draw, now
        ):
            return REPEAT
        if self._has_no_rate(draw):
            return math.inf
        supply = self._supply(draw, now)
        if not covers(self.large.largest, draw.amounts):
            waiting = draw.tenant if draw.waits and not supply.is_hopeless(draw) else None
            self.save_for(draw.amounts, now, waiting=waiting)
            self.gossip.note_goal(draw.amounts, waiting, now)
            if not self._is_saved_for(draw, supply):
                return supply.time_to(draw) or SOON
        if not draw.waits:
            # A bucket that is being emptied would refuse this request even with all of its room.
            if _is_half(supply.permits, supply.room):
                self._recall_for(draw, supply, now)
            supply.set_aside_for_queue(draw)
        if not supply.is_hopeless(draw):
            return None
        self._recall_spare(now)
        self._share_debt(draw, supply, now)
        return supply.time_to(draw) or SOON

    def _is_saved_for(self, draw: Request, supply: Supply) -> bool:
        """False for an oversized request that the savings do not cover."""
        return covers(self.large.largest, draw.amounts) or covers(
            supply.savings, self.large.excess(draw.amounts) or self.nothing
        )

    def _refusal_by_quota(self, draw: Request, now: float) -> float:
        """When to try again, for a request that is not to wait for its quotas in the queue."""
        delay, is_for_reset = self.allotment.wait(
            draw.tenant, draw.amounts, draw.arrived, now, is_last=not (draw.waits or draw.in_queue)
        )
        # A reset frees all of a quota, so until then smaller requests may have what is left.
        steps_aside = delay == math.inf or (is_for_reset and delay > _BEFORE_RESET)
        return delay if steps_aside or not draw.waits or now + delay > draw.deadline else 0.0

    def _has_no_rate(self, draw: Request) -> bool:
        """With a rate of zero the empty bucket would look full, and allow an overdraft."""
        pairs = zip(draw.amounts, self.view.whole_rate, strict=True)
        return any(amount and not rate for amount, rate in pairs)

    def _next(self, now: float) -> tuple[Request | None, float]:
        """Deals with the first request that its tenant's max and its tenant's quotas allow.

        Gives the request if it must wait for the rate, and when to look again. None and infinity
        mean go on.
        """
        wake_at, allotment = math.inf, self.allotment
        if self.queue.stalls:
            self._drop_claims()
        for draw in self.queue.candidates():
            if delay := self._wait_for_max(draw, now):
                if draw.deadline < now + delay < math.inf:
                    self._refuse(draw, delay, now)
                    return None, math.inf
                wake_at = min(wake_at, now + min(delay + 1e-6, REPEAT))
            elif not (draw.answer and allotment.short_of(draw.tenant, draw.amounts, now)):
                at = self._try(draw, now)
                return (None, math.inf) if at is None else (draw, min(at, wake_at, now + REPEAT))
            elif delay := self._refusal_by_quota(draw, now):
                self._refuse(draw, delay, now)
                return None, math.inf
            else:
                backlog = self.queue.ahead_of(draw.tenant)
                delay, quotas = allotment.wait_for(
                    draw.tenant, draw.amounts, backlog, draw.arrived, now
                )
                wake_at = min(wake_at, now + min(delay + 1e-6 if delay else SOON, REPEAT))
                self.queue.stalls.update((quota.tenant, quota.resource) for quota in quotas)
        return None, wake_at

    def _held_back(self, now: float) -> dict[str, float]:
        """When each tenant's first request arrived, if its max holds it or it has long waited."""
        # A request keeps its place while it borrows, or others would empty the max again. Small
        # ones that wait long are left out, since each would cost its tenant a message's trip.
        wait, held = self.maximums.wait, self.gossip.held_back
        return {
            d.tenant: d.arrived
            for d in (self.queue.heads() if self.view.shared else ())
            if held.get(d.tenant) == d.arrived
            or (now >= d.began + _LONG_WAIT and seconds_of(self.view.whole_rate, d.amounts) > SOON)
            or wait(d.tenant, d.amounts, now)
        }

    def _wait_for_max(self, draw: Request, now: float) -> float:
        if draw.tenant not in self.view.maximums:
            return 0.0
        if delay := self.maximums.wait(draw.tenant, draw.amounts, now):
            self._recall_tenant_for(draw, now)
            return delay if self.maximums.fit(draw.tenant, draw.amounts) else max(delay, SOON)
        return SOON * self._is_behind(draw, now)

    def _is_behind(self, draw: Request, now: float) -> bool:
        """Whether an earlier request of its tenant is held back on another replica."""
        peers = self.peers.each.values()
        return any(peer.held_back_since(draw.tenant, now) < draw.arrived for peer in peers)

    def _try(self, draw: Request, now: float) -> float | None:
        """Grants or refuses the first request, or else says when to look at it again."""
        if not self._backing.is_funded:
            return math.inf
        if draw.answer is not None and self._has_no_rate(draw):
            self._refuse(draw, math.inf, now)
            return None
        # A cut can leave a stock larger than the reserve, and stocks must not pay for an overdraft.
        draw.from_stock &= self.large.excess(draw.amounts) is None
        supply = self._supply(draw, now)
        if draw.answer is None and not (
            covers(supply.room, draw.amounts)
            and not (self.large.excess(draw.amounts) or supply.is_hopeless(draw))
        ):
            # A piece of a charge that does not fit becomes a debt, once the last debt is paid.
            if min(supply.permits) < 0:
                return now + SOON
            self.peers.give_back()
            self._grant(draw, draw.amounts, None, now)
            return None
        # The parts go on saving for an oversized request only while its caller keeps drawing.
        if supply.is_hopeless(draw) or not self._is_saved_for(draw, supply):
            self._refuse(draw, supply.time_to(draw) or SOON, now)
            return None
        needs = self.needs(draw, supply.room, now)
        if not covers(supply.permits, needs):
            self._recall_spare(now)
            self._share_debt(draw, supply, now)
        self._recall_for(draw, supply, now)
        if not covers(supply.room, needs):
            if draw.recalls or covers(plus(supply.room, supply.coming), needs):
                return now + SOON
            # It steps aside, so that requests which fit can go, and draws again.
            waited = now - draw.began
            self._refuse(draw, min(max(waited / 2, SOON / 2), REPEAT), now)
            return None
        if delay := supply.time_to(draw):
            filling = time_to_cover(supply.permits, supply.filling, needs)
            return now + max(delay, min(filling, delay + SOON), 1e-6)
        return self._collect(draw, supply, now)

    def _collect(self, draw: Request, supply: Supply, now: float) -> float | None:
        """The reserve has the permits. Grants them, or borrows those that are in other parts."""
        peers, needs = self.peers, list(map(min, draw.amounts, self.large.whole))
        first, may_go = supply.precedence(draw, needs)
        if excess := self.large.excess(draw.amounts):
            may_go &= peers.have_given_everything() and covers(self.part.savings, excess)
        if may_go and covers(peers.at_hand(for_stock=draw.from_stock), needs):
            self._grant(draw, needs, excess, now)
            return None
        if excess and any(peer.silent for peer in peers.each.values()):
            self._refuse(draw, REPEAT, now)
            return None
        if not first or peers.asking:
            return math.inf
        if now >= self._asked_at + _ASK_GAP:
            self._asked_at = now
            peers.give_back()
            batch = list(map(max, needs, map(min, self.queue.backlog, supply.permits)))
            peers.ask_for(batch, now, everything=excess is not None, for_stock=draw.from_stock)
        return self._asked_at + _ASK_GAP

    def _recall_for(self, draw: Request, supply: Supply, now: float) -> None:
        """Recalls busy limiters' rates, for a request that does not fit in the room they leave."""
        self._recall_tenant_for(draw, now)
        if any(supply.busy) or draw.recalls:
            needs = list(map(min, draw.amounts, self.large.whole))
            room = plus(supply.room, supply.coming)
            lacks = not covers(supply.room, needs) and covers(plus(room, supply.busy), needs)
            if draw.recalls or (lacks and _is_worth_a_recall(draw, self.large.whole, now)):
                draw.recalls = self._recall_all(now)

    def _recall_tenant_for(self, draw: Request, now: float) -> None:
        """The same for the room in its tenant's max, until the request has had time to go."""
        tenant, maximums = draw.tenant, self.maximums
        if not maximums.fit(tenant, draw.amounts):
            self._recall_spare(now)
            wait = maximums.wait(tenant, draw.amounts, now)
            if wait < math.inf and _is_worth_a_recall(draw, maximums.whole(tenant), now):
                self.recalls.recall_tenant(tenant, now + wait)
                self.gossip.announce(now)

    def _share_debt(self, draw: Request, supply: Supply, now: float) -> None:
        """A long debt is the whole pool's, so busy limiters must not leave it to those that draw."""
        each = zip(draw.amounts, supply.permits, supply.room, supply.busy, strict=True)
        if any(n and busy and have < -room for n, have, room, busy in each):
            self._recall_all(now)

    def _recall_all(self, now: float) -> bool:
        self.gossip.announce(now)
        return self.recalls.recall_all(now, 2 + 2 * max(self.view.burst))

    def _recall_spare(self, now: float) -> None:
        if (any(self.view.idle) or any(self.view.busy)) and self.recalls.recall_spare(now):
            self.gossip.announce(now)

    def _grant(self, draw: Request, needs: Amounts, excess: Amounts | None, now: float) -> None:
        part, peers = self.part, self.peers
        self.queue.remove(draw)
        until, on_end, debt, savings = math.inf, None, None, None
        if draw.spare:
            draw.spare = self._spare_for(draw, now)
            needs = plus(needs, draw.spare)
        if excess:
            debt, savings = self.large.payment(excess, part.savings)
            # Just after a cut the parts may hold more than the reserve's size. That goes too.
            each = zip(needs, draw.amounts, peers.at_hand(), debt, strict=True)
            needs = [n if owed else max(n, min(amount, have)) for n, amount, have, owed in each]
            self.large.stop_waiting()
        if peers.in_hand:
            needs, until, on_end = peers.spend(needs)
        reservation = part.lend(plus(needs, debt) if debt else needs, now, savings)
        if debt:
            most = self.large.may_keep(draw.amounts, debt)
            part.kept = list(map(min, self.stocks.for_modest(now), most, part.top))
        reservation.usable_until = min(reservation.usable_until, until)
        if on_end:
            reservation.on_end.append(on_end)
        self._count(draw, draw.given, now)
        if (saver := self.large.waiting(now)) is not None:
            self._skim(draw, saver, now)
        if draw.answer is None:
            part.settle(reservation)
            self._charges.queue_piece(draw.tenant, self.large.whole, now)
            return
        self.allotment.take(draw.tenant, draw.amounts, now)
        reservation.on_end.append(partial(self._end_reservation, draw, now))
        draw.answer(reservation, now)

    def _spare_for(self, draw: Request, now: float) -> Amounts:
        """As much of what a busy limiter's bucket could take as our part has over."""
        assert draw.spare is not None
        if self.queue or self.gossip.head:
            return self.nothing
        supply = Supply(self, now)
        left = self.stocks.to_leave("", [1e-9] * len(supply.room), supply.room, now)
        if not any(draw.amounts):
            # Its bucket is not empty yet, so it gets only what would soon overflow here.
            left = [max(kept, room / 2) for kept, room in zip(left, supply.room, strict=True)]
        most = map(min, minus(supply.permits, left), self.part.permits)
        most = map(min, most, self.maximums.left(draw.tenant, draw.given))
        return at_least_zero(minus(list(most), draw.amounts))

    def _count(self, draw: Request, amounts: Amounts, now: float) -> None:
        tenant = draw.tenant
        # A request from a stock goes out of turn, which must not cost the others theirs.
        move_turn = self.queue.delay if draw.from_stock else self.queue.serve
        move_turn(tenant, self.seconds_of_share(tenant, amounts))
        self._account(tenant, amounts, now, of_stock=draw.spare is None)
        if tenant in self.view.maximums and not covers(self.maximums.whole(tenant), amounts):
            # Limiters with rates would leave all of the paying to those that draw.
            self.recalls.recall_tenant(tenant, now + self.maximums.time_to_pay(tenant))

    def _uncount(self, tenant: str, amounts: Amounts, now: float, *, of_stock: bool) -> None:
        self.queue.delay(tenant, -self.seconds_of_share(tenant, amounts))
        self._account(tenant, minus(self.nothing, amounts), now, of_stock=of_stock)

    def _account(self, tenant: str, amounts: Amounts, now: float, *, of_stock: bool) -> None:
        self.maximums.take(tenant, amounts, now)
        if of_stock:
            self.stocks.take(tenant, amounts, now)
        self.gossip.note_given(tenant, amounts, now, of_stock=of_stock)

    def _skim(self, served: Request, saver: str, now: float) -> None:
        """In a full pool nothing overflows, so an oversized request counts as one more caller."""
        part = 1 / (1 + len(list(islice(self.queue, _MOST_CALLERS))))
        if saver != served.tenant and (its_time := self.seconds_of_share(saver, served.amounts)):
            part *= min(self.seconds_of_share(served.tenant, served.amounts) / its_time, 1.0)
        amounts = [amount * part for amount in served.amounts]
        self.part.skim(list(map(min, amounts, self.maximums.left(saver, amounts))))

    def _end_reservation(self, draw: Request, granted_at: float, spent: bool) -> None:
        self.allotment.settle(draw.tenant, draw.amounts, self.now, spent=spent)
        if spent:
            self.draw_rate.add(draw.amounts, self.now)
        else:
            self._uncount(draw.tenant, draw.given, self.now, of_stock=draw.spare is None)
        if (late := self.now - granted_at - _PROMPT) > 0:
            fraction = min(seconds_of(self.large.whole, draw.given), 1.0)
            lost = [rate * fraction * late for rate in self.view.whole_rate]
            self.queue.delay(draw.tenant, self.seconds_of_share(draw.tenant, lost))

    def _refuse(self, draw: Request, delay: float, now: float) -> None:
        assert draw.answer is not None
        self.queue.remove(draw)
        draw.answer(delay, now)

    def _deal(self, now: float) -> float:
        """Lends, returns what was borrowed in vain, and evens out. Says when to do so again."""
        peers, again = self.peers, math.inf
        if not peers.asking:
            peers.give_back()
        if not self._backing.is_writing:
            peers.lend(partial(self._may_lend, now), now)
        if self._backing.is_funded and not peers.asking:
            again = peers.even_out(now)
        self.gossip.announce_changes(now)
        return min(again, peers.next_timer)

    def _may_lend(self, now: float, borrower: int) -> bool:
        """When two parts ask each other at once, the one whose request is first lends nothing."""
        ours, peer = self.gossip.head, self.peers.each.get(borrower)
        if not (self._backing.is_funded and self._backing.is_proven):
            return False
        if ours is None or not self.peers.collecting:
            return True
        if not (peer and (theirs := peer.head(now))):
            return False
        place = self.queue.place
        return place(*theirs[:2], borrower) < place(ours.tenant, ours.arrived, self.replica)


def _is_half(amounts: Amounts, size: Amounts) -> bool:
    """Whether the amounts are at least half of that size."""
    return covers(amounts, [each / 2 for each in size])


def _is_worth_a_recall(draw: Request, size: Amounts, now: float) -> bool:
    """Whether a request is over half of a bucket, or has long waited for room in it."""
    is_large = not covers(size, [2 * amount for amount in draw.amounts])
    return draw.spare is None and (is_large or now >= draw.began + _LONG_WAIT)
