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
   hears what became of them or the loan ends. A loan ends at the borrower first.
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

from commonpool_broker.inputs import limits
from commonpool_broker.model.amounts import Amounts, covers, minus, plus, time_to_cover
from commonpool_broker.model.gossip import Gossip
from commonpool_broker.permits.charges import Charges
from commonpool_broker.permits.draw_rate import DrawRate
from commonpool_broker.permits.part import Reservation
from commonpool_broker.permits.peers.loans import REPEAT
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
# Busy limiters' rates are recalled for a request of this fraction of the reserve, or for a smaller
# one that has waited this long for its fair share to make room.
_MUCH, _LONG_WAIT = 0.5, 0.75
# They are recalled too for a debt that the reserve's own rate would take this many seconds to pay.
_LONG_DEBT = 3.0
# Keeping permits for longer than this costs a tenant turns, since it keeps the room from refilling.
_PROMPT = 0.1
_MOST_CALLERS = 1000
# A request that waits for a calendar's next window joins the queue this many seconds before it.
_BEFORE_RESET = 2.0


class Reserve(ReserveState):
    """Decides requests. After any change call `serve`, and again at `wake_at`."""

    def __init__(self, replica: int, shape: str, view: View, allotment: Allotment) -> None:
        super().__init__(replica, shape, view)
        self.allotment = allotment
        self.draw_rate = DrawRate(len(view.burst))
        #: Whether the part may serve requests, whether it may answer other replicas' asks now, and
        #: whether it may then lend them anything.
        self.serves = self.answers_asks = self.lends = False
        self.wake_at = math.inf
        self._charges = Charges(self.queue, len(view.burst))
        self._refunds = Refunds(self.part, self.peers, lambda amounts: self.refund(amounts))
        self._held: deque[Request] = deque()
        self._asked_at = -math.inf

    def request(self, draw: Request, now: float) -> None:
        """Answers a request, or puts it in the queue."""
        self.fill(now)
        if self._is_plain(draw, now):
            self._grant(draw, draw.amounts, None, now)
            return
        if self.allotment.quotas and (wait := self._refusal_by_quota(draw, now)):
            assert draw.answer is not None
            draw.answer(wait, now)
            return
        self.peers.look(now, in_need=True)
        if (delay := self._refusal(draw, now)) is not None:
            self._refuse(draw, delay, now)
        else:
            self.queue.add(draw)
            if not draw.waits:
                self._held.append(draw)

    def settle(self, loan: Reservation, now: float, *, spent: bool) -> None:
        """A limiter has said what became of its permits."""
        self.fill(now)
        running = loan in self.part.loans
        self.part.settle(loan, None if spent else loan.amounts)
        if running and not spent and loan.savings:
            self.part.save(loan.savings)

    def adjust(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Charges a tenant, or with amounts below zero refunds what it drew."""
        self.fill(now)
        self.draw_rate.add(amounts, now)
        large = self.large
        if any(refund := self._charges.add(tenant, amounts, large.largest, large.whole, now)):
            self._take_refund(refund, now)
            self.uncount(tenant, refund, now)

    def hear(self, news: Gossip, now: float) -> None:
        super().hear(news, now)
        for replica, amounts in news.refunds:
            if replica == self.replica:
                self._take_refund(amounts, now)

    def close(self, now: float) -> Amounts:
        """Stops serving, and turns every request away. Gives what tenants still owe."""
        self.serves, owed = False, self._charges.clear()
        for draw in list(self.queue):
            self._refuse(draw, SOON, now)
        self.peers.give_back()
        return list(map(min, owed, self.view.overdraft))

    def serve(self, now: float) -> None:
        """Serves the queue for as long as there are permits, and deals with the other parts."""
        self.fill(now)
        peers, held, wake_at = self.peers, self._held, math.inf
        refund_at = self._refunds.retry(now)
        while held and (held[0].deadline <= now or not held[0].in_queue):
            if (draw := held.popleft()).in_queue:
                self._refuse(draw, Supply(self, now).time_to(draw) or SOON, now)
        if peers.each:
            peers.look(now, in_need=bool(self.queue))
        self._drop_claims()
        head = None
        while self.queue and head is None and wake_at == math.inf:
            head, wake_at = self._next(now)
        if head and head.answer and self.allotment.quotas:
            self.allotment.keep_for(head.tenant, head.amounts, head.arrived)
        self.set_head(head, now)
        self.set_at_max(self._held_by_max(now), now)
        if peers.each or peers.in_hand or self.view.shared:
            wake_at = min(wake_at, self._deal(now))
        if self.maximums.overdrawn:
            wake_at = min(wake_at, self.maximums.review(now))
        if held:
            wake_at = min(wake_at, held[0].deadline)
        self.wake_at = min(wake_at, refund_at, self.part.next_end, self.recalls.next_change(now))

    def _drop_claims(self) -> None:
        self.allotment.drop_claims()
        self.queue.stalls.clear()

    def _take_refund(self, amounts: Amounts, now: float) -> None:
        supply = Supply(self, now)
        space = minus(plus(supply.room, supply.coming), supply.permits)
        self._refunds.add(amounts, space, now)

    def _is_plain(self, draw: Request, now: float) -> bool:
        """Whether a request can go at once from our own part, with nobody else to think of."""
        if self.queue or not (self.serves and covers(self.part.permits, draw.amounts)):
            return False
        for peer, news in self.peers.heard():
            if peer.head(now) or min(news.permits) < 0:
                return False
        if self.allotment.quotas and self.allotment.short_of(draw.tenant, draw.amounts, now):
            return False
        return not self.maximums.wait(draw.tenant, draw.amounts, now) and covers(
            self.part.permits, self.needs(draw, self.part.top, now)
        )

    def _refusal(self, draw: Request, now: float) -> float | None:
        """When to try again, for a request that is not to join the queue."""
        if self.queue.length(draw.tenant) >= limits.DRAWS_PER_TENANT:
            return REPEAT
        if self._has_no_rate(draw):
            return math.inf
        supply = Supply(self, now)
        if not covers(self.large.largest, draw.amounts):
            waits = draw.waits and not supply.is_hopeless(draw)
            self.save_for(draw.amounts, now, waiting=draw.tenant if waits else None)
        if not draw.waits:
            supply.set_aside_for_queue(draw.tenant)
        if self._is_saved_for(draw, supply) and not supply.is_hopeless(draw):
            return None
        self._recall_idle(now)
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
        """A reserve of no size is always full, so it must not let a request overdraw."""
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

    def _held_by_max(self, now: float) -> dict[str, float]:
        heads = self.queue.heads() if self.view.maximums and self.view.shared else ()
        wait = self.maximums.wait
        return {d.tenant: d.arrived for d in heads if wait(d.tenant, d.amounts, now)}

    def _wait_for_max(self, draw: Request, now: float) -> float:
        """Copies of a max drift apart, so the one that is ahead must let earlier requests go."""
        delay = self.maximums.wait(draw.tenant, draw.amounts, now)
        if not delay and draw.waits and draw.tenant in self.view.maximums:
            peers = self.peers.each.values()
            if any(peer.at_max_since(draw.tenant, now) < draw.arrived for peer in peers):
                return SOON
        return delay

    def _try(self, draw: Request, now: float) -> float | None:
        """Grants or refuses the first request, or else says when to look at it again."""
        if not self.serves:
            return math.inf
        if draw.answer is not None and self._has_no_rate(draw):
            self._refuse(draw, math.inf, now)
            return None
        supply = Supply(self, now)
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
            self._recall_idle(now)
        if draw.recalls:
            self._recall_all(draw, now)
        else:
            self._share_debt(draw, supply, now)
        if not covers(supply.room, needs):
            return self._make_room(draw, needs, supply, now)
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
        if may_go and covers(peers.at_hand(), needs):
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
            batch = map(min, self.queue.backlog, supply.permits)
            peers.ask_for(list(map(max, needs, batch)), now, everything=excess is not None)
        return self._asked_at + _ASK_GAP

    def _make_room(self, draw: Request, needs: Amounts, supply: Supply, now: float) -> float | None:
        """A request waits for room that is coming. Otherwise it steps aside, and draws again."""
        room, waited = plus(supply.room, supply.coming), now - draw.began
        if covers(room, needs) and (waited < _LONG_WAIT or not any(supply.busy)):
            return now + SOON
        is_much = not covers([size * _MUCH for size in self.large.whole], needs)
        would_fit = covers(plus(room, supply.busy), needs)
        may_recall = draw.waits and would_fit and (is_much or waited >= _LONG_WAIT)
        if may_recall and self._recall_all(draw, now):
            return now + SOON
        self._refuse(draw, min(max(waited / 2, SOON / 2), REPEAT) if draw.waits else REPEAT, now)
        return None

    def _share_debt(self, draw: Request, supply: Supply, now: float) -> None:
        """A debt is the whole pool's, so busy limiters must not leave it to those that draw."""
        each = zip(draw.amounts, supply.permits, supply.rate, supply.busy, strict=True)
        if any(n and busy and have < -rate * _LONG_DEBT for n, have, rate, busy in each):
            self._recall_all(draw, now)

    def _recall_all(self, draw: Request, now: float) -> bool:
        draw.recalls = self.recalls.recall_all(now, 2 + 2 * max(self.view.burst))
        self.announce(now)
        return draw.recalls

    def _recall_idle(self, now: float) -> None:
        if any(self.view.idle):
            self.recalls.recall_idle(now)
            self.announce(now)

    def _grant(self, draw: Request, needs: Amounts, excess: Amounts | None, now: float) -> None:
        part, peers = self.part, self.peers
        self.queue.remove(draw)
        until, on_end, debt, savings = math.inf, None, None, None
        if excess:
            debt, savings = self.large.payment(excess, part.savings)
            # Just after a cut the parts may hold more than the reserve's size. That goes too.
            each = zip(needs, draw.amounts, peers.at_hand(), debt, strict=True)
            needs = [n if owed else max(n, min(amount, have)) for n, amount, have, owed in each]
            self.large.stop_waiting()
        if peers.in_hand:
            needs, until, on_end = peers.spend(needs)
        if debt:
            needs = plus(needs, debt)
        loan = part.lend(needs, now, savings)
        loan.usable_until = min(loan.usable_until, until)
        if on_end:
            loan.on_end.append(on_end)
        self.count(draw.tenant, draw.amounts, now)
        if (saver := self.large.waiting(now)) is not None:
            self._skim(draw, saver, now)
        if draw.answer is None:
            part.settle(loan)
            self._charges.queue_piece(draw.tenant, self.large.whole, now)
            return
        self.allotment.take(draw.tenant, draw.amounts, now)
        if not draw.waits:
            self.queue.note_try(draw.tenant, draw.amounts, now, refused=False)
        loan.on_end.append(partial(self._end_loan, draw, now))
        draw.answer(loan, now)

    def _skim(self, served: Request, saver: str, now: float) -> None:
        """In a full pool nothing overflows, so an oversized request counts as one more caller."""
        part = 1 / (1 + len(list(islice(self.queue, _MOST_CALLERS))))
        if saver != served.tenant and (its_time := self.seconds_of_share(saver, served.amounts)):
            part *= min(self.seconds_of_share(served.tenant, served.amounts) / its_time, 1.0)
        amounts = [amount * part for amount in served.amounts]
        self.part.skim(list(map(min, amounts, self.maximums.left(saver, amounts))))

    def _end_loan(self, draw: Request, granted_at: float, spent: bool) -> None:
        self.allotment.settle(draw.tenant, draw.amounts, self.now, spent=spent)
        if spent:
            self.draw_rate.add(draw.amounts, self.now)
        else:
            self.uncount(draw.tenant, draw.amounts, self.now)
        if (late := self.now - granted_at - _PROMPT) > 0:
            fraction = min(seconds_of(self.large.whole, draw.amounts), 1.0)
            lost = [rate * fraction * late for rate in self.view.whole_rate]
            self.queue.delay(draw.tenant, self.seconds_of_share(draw.tenant, lost))

    def _refuse(self, draw: Request, delay: float, now: float) -> None:
        assert draw.answer is not None
        self.queue.remove(draw)
        if not draw.waits:
            self.queue.note_try(draw.tenant, draw.amounts, now, refused=True)
        draw.answer(delay, now)

    def _deal(self, now: float) -> float:
        """Lends, returns what was borrowed in vain, and evens out. Says when to do so again."""
        peers, again = self.peers, math.inf
        if not peers.asking:
            peers.give_back()
        if self.answers_asks:
            peers.lend(partial(self._may_lend, now), now)
        if self.serves and not peers.asking:
            again = peers.even_out(now)
        if peers.has_messages:
            self.gossip_at = now
        else:
            self.announce_changes(now)
        return min(again, peers.next_timer)

    def _may_lend(self, now: float, borrower: int) -> bool:
        """When two parts ask each other at once, the one whose request is first lends nothing."""
        ours, peer = self.head, self.peers.each.get(borrower)
        if ours is None or not self.peers.collecting:
            return self.serves and self.lends
        if not (self.serves and self.lends and peer and (theirs := peer.head(now))):
            return False
        place = self.queue.place
        return place(*theirs[:2], borrower) < place(ours.tenant, ours.arrived, self.replica)
