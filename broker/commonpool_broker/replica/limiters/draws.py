"""The broker's end of a limiter's draws: reads them from notes, and writes the answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from commonpool._inputs import limits
from commonpool._model.spec import MONTH
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.model.amounts import Amounts, covers, plus
from commonpool_broker.model.keys import KeyVerdict
from commonpool_broker.permits.part import RESERVATION_TIME, Reservation
from commonpool_broker.permits.queue import Refusal, Request, seconds_of
from commonpool_broker.permits.quotas.spender import Spender
from commonpool_broker.permits.reserve import GRACE, SOON, Reserve
from commonpool_broker.permits.shortage import shortage_of
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.limiters.amounts import read_amounts
from commonpool_broker.replica.limiters.causes import UNAVAILABLE, Causes
from commonpool_broker.replica.limiters.corrections import Correction, Corrector
from commonpool_broker.replica.limiters.keyed import KeyedDraws, read_key

# A reservation of more than this fraction of the part's room is to be settled at once.
_URGENT = 0.05
# A member's word for how long a caller has waited is taken back to this many seconds before it
# joined or was last given permits, or to the time that the pool takes to earn this many if longer.
_TRUSTED_WAIT, _TRUSTED_PERMITS = 60.0, 100.0


@dataclass(eq=False, slots=True)
class _Open:
    """A draw that has come, with its key or an empty one."""

    request: Request
    key: str
    came_at: float
    #: For how long it waited for permits, once it has an answer.
    queued: float = 0.0
    #: When its key may next be checked.
    check_at: float = -math.inf
    #: What its key had left at the latest check.
    key_remaining: Sequence[float] = ()


#: A draw for which the reserve has set permits aside.
_Met = tuple[_Open, Reservation]


class Drawer:
    """One connected limiter."""

    def __init__(
        self,
        member: ConnectedMember,
        reserve: Reserve,
        corrector: Corrector,
        causes: Causes,
        now: float,
    ) -> None:
        self.spender = Spender(
            reserve.allotment, member.seat.tenant, member.taker, len(reserve.view.burst)
        )
        self._member, self._reserve = member, reserve
        self._corrector, self._causes = corrector, causes
        self._keyed = KeyedDraws(corrector.keys, member.seat.tenant)
        self._closed = False
        self._waiting: dict[int, _Open] = {}
        self._reservations: dict[int, Reservation] = {}
        # The reservations that wait for their key's verdict, and so have not been sent.
        self._unsent: set[int] = set()
        self._last_id = 0
        self._served_at = now
        self._reported_at = math.inf
        self._rate = self._refundable = [0.0] * len(reserve.view.burst)
        # The member's clock in its latest note, and ours when that came.
        self._clock, self._heard_at = -math.inf, 0.0
        # When its newest caller began to wait, by its own clock and by the books'.
        self._newest = (-math.inf, -math.inf)

    def hear_clock(self, clock: float, now: float) -> None:
        """Takes the reading that came with a note."""
        if not math.isfinite(clock):
            raise ContractError("the clock is NaN or infinite")
        self._clock, self._heard_at = clock, now

    def hear_rate(self, rate: Amounts, now: float) -> None:
        """What its own rate has earned may be refunded after it has given that rate up."""
        seconds, self._reported_at = max(now - self._reported_at, 0.0), now
        self._refundable = plus(self._refundable, (held * seconds for held in self._rate))
        self._rate = rate

    def note_gift(self, permits: Amounts) -> None:
        """The permits that come with a rate may be refunded too."""
        self._refundable = plus(self._refundable, permits)

    def settle(self, draws: wire.Draws, now: float) -> None:
        """Takes what became of earlier draws."""
        reserve = self._reserve
        if len(draws.spent) + len(draws.withdrawn) > 2 * limits.DRAWS_PER_MEMBER:
            raise ContractError("a note ends more draws than a member can have")
        for number in draws.spent:
            if reservation := self._reservations.get(number):
                reserve.settle(reservation, now, spent=True)
            self._keyed.end(number, spent=True)
        for number in draws.withdrawn:
            if asked := self._waiting.pop(number, None):
                reserve.queue.remove(asked.request)
            elif reservation := self._reservations.get(number):
                reserve.settle(reservation, now, spent=False)
            self._keyed.end(number, spent=False)

    def correct(self, draws: wire.Draws, now: float) -> None:
        """Takes charges and refunds. Call it once the replica knows all that the member spent."""
        corrector, tenant, taker = self._corrector, self._member.seat.tenant, self._member.taker
        read = partial(read_amounts, bursts=self._reserve.view.burst, signed=True)
        if len(draws.keys) + len(draws.corrections) > limits.DRAWS_PER_MEMBER:
            raise ContractError(f"a note may have at most {limits.DRAWS_PER_MEMBER} corrections")
        if draws.adjust:
            amounts = read(draws.adjust, what="adjust")
            amounts = [max(a, -most) for a, most in zip(amounts, self._refundable, strict=True)]
            self._refundable = plus(self._refundable, (min(amount, 0.0) for amount in amounts))
            corrector.to_rate(tenant, amounts, now)
        if corrected := draws.allowance.corrected:
            corrector.to_counts(Correction(tenant, taker, read(corrected, what="corrected")), now)
        for of_key in draws.keys:
            amounts, key = read(of_key.amounts, what="a correction"), read_key(of_key.key)
            corrector.to_counts(Correction(tenant, taker, amounts, key, key_only=True), now)
        for each in draws.corrections:
            if not 0 <= each.age < math.inf:
                raise ContractError("a correction's age is negative, NaN or infinite")
            at: float | None = self._reserve.allotment.latest(now) - min(each.age, 2 * MONTH)
            at = at if each.HasField("age") else None
            amounts, key = read(each.amounts, what="a correction"), read_key(each.key)
            corrector.to_counts(Correction(tenant, taker, amounts, key, at), now)

    def draw(
        self, draws: wire.Draws, now: float, stamp: float, *, allowed: bool, holds_rate: bool
    ) -> None:
        """Takes new draws. `stamp` is the books' time."""
        reserve, tenant, most = self._reserve, self._member.seat.tenant, limits.DRAWS_PER_MEMBER
        longest = now - self._served_at + self._trusted_wait()
        for asked in draws.draws:
            number, wait, waited = asked.id, asked.wait, asked.waited
            if number <= self._last_id:
                continue
            amounts = read_amounts(asked.amounts, reserve.view.burst, "a draw")
            if not (wait >= 0 and 0 <= waited < math.inf):
                raise ContractError("a draw's wait or waited is negative or NaN")
            key = read_key(asked.key) if asked.key else ""
            if len(self._waiting) + max(len(self._reservations), len(self._keyed)) >= most:
                raise ContractError(f"a member may have at most {most} draws")
            spare = None
            if holds_rate and not wait:
                spare = (
                    read_amounts(asked.spare, reserve.view.burst, "spare") if asked.spare else []
                )
            self._last_id = number
            if key and self._keyed.is_backed_up:
                self._hear_verdict(number, None, None, now)
            elif key and asked.key_only:
                self._keyed.count(number, key, amounts, partial(self._hear_verdict, number, None))
            elif not (key or any(amounts) or any(spare or ())):
                self._grant(number, None, now)
            elif not allowed:
                self.tell(now).answers.add(id=number, retry_after=SOON, cause=UNAVAILABLE)
            else:
                waited = min(waited, longest)
                began, deadline = now - waited, now + (wait or GRACE)
                arrived, answer = self._arrival(waited, stamp), partial(self._answer, number)
                draw = Request(tenant, amounts, arrived, began, deadline, wait > 0, answer, spare)
                draw.taker, self._waiting[number] = self._member.taker, _Open(draw, key, now)
                if reserve.grant_at_once(draw, now):
                    continue
                if key:
                    draw.check_key = partial(self._check_key, number)
                    draw.check_key(now)
                else:
                    reserve.request(draw, now)
        if draws.ping:
            self.tell(now)

    def tell(self, now: float) -> wire.Reserve:
        """Sends the state of the reserve."""
        news, reserve, tenant = self._member.outbox().reserve, self._reserve, self.spender.tenant
        remaining = reserve.remaining(tenant, now)
        if reserve.allotment.quotas:
            remaining = reserve.allotment.left(tenant, remaining, now)
            news.quota_short |= reserve.allotment.is_waited_for(tenant, now)
        news.remaining[:] = remaining
        news.recall = reserve.recalls.in_force(now, tenant)
        news.pulse, news.has_all = reserve.pulse.beating, reserve.view.has_all
        # A part that cannot borrow needs a rate of its own.
        news.has_all &= not any(peer.silent for peer in reserve.peers.each.values())
        return news

    def close(self) -> None:
        """The member has gone. Reservations that it has not settled run until they end."""
        self._closed = True
        self._keyed.close()
        while self._waiting:
            self._reserve.queue.remove(self._waiting.popitem()[1].request)

    def is_unread(self) -> bool:
        """Whether the member draws and does not read the answers."""
        return len(self._member.outbox().reserve.answers) > 2 * limits.DRAWS_PER_MEMBER

    def _arrival(self, waited: float, stamp: float) -> float:
        """Notes take different times to come, which must not let a caller pass an earlier one."""
        since, arrived = self._clock - waited, stamp - waited
        if since >= self._newest[0]:
            arrived = max(arrived, min(self._newest[1], stamp))
            self._newest = (since, arrived)
        return arrived

    def _trusted_wait(self) -> float:
        rates = self._reserve.view.whole_rate
        return max(_TRUSTED_WAIT, seconds_of(rates, [_TRUSTED_PERMITS] * len(rates)))

    def _check_key(self, number: int, now: float) -> None:
        """A request whose key is spent must stay out of the queue, or it would hold others up."""
        if (asked := self._waiting[number]).check_at <= now:
            asked.check_at = math.inf
            self._keyed.check(asked.key, asked.request.amounts, partial(self._hear_check, number))

    def _hear_check(self, number: int, verdict: KeyVerdict | None, now: float) -> None:
        if (asked := self._waiting.get(number)) is None:
            return
        draw, asked.check_at = asked.request, now + SOON
        if not (verdict and verdict.allowed):
            self._reserve.queue.remove(self._waiting.pop(number).request)
            self._refuse_key(number, draw, verdict, now)
        elif not draw.in_queue:
            asked.key_remaining = verdict.remaining
            if not draw.waits:
                draw.deadline = now + GRACE
            self._reserve.request(draw, now)

    def _answer(self, number: int, outcome: Reservation | Refusal, now: float) -> None:
        asked = self._waiting.pop(number)
        asked.queued, amounts = now - asked.came_at, asked.request.amounts
        if not isinstance(outcome, Reservation):
            if asked.key and now >= asked.check_at and not self._keyed.is_backed_up:
                # Its key may have been spent while it waited, and then that is what to tell it.
                self._keyed.check(
                    asked.key, amounts, partial(self._refuse_last, number, asked, outcome)
                )
            else:
                self._refuse(number, asked, outcome, now)
            return
        self._reservations[number], self._served_at = outcome, now
        outcome.on_end.append(partial(self._end, number, asked.request))
        if asked.key:
            # The pool's permits are in hand, and go back if the key has too little left.
            self._unsent.add(number)
            on_verdict = partial(self._hear_verdict, number, (asked, outcome))
            self._keyed.count(number, asked.key, amounts, on_verdict)
        else:
            self._grant(number, (asked, outcome), now)

    def _refuse_last(
        self, number: int, asked: _Open, refusal: Refusal, verdict: KeyVerdict | None, now: float
    ) -> None:
        if verdict and not verdict.allowed:
            self._refuse_key(number, asked.request, verdict, now)
        elif not self._closed:
            self._refuse(number, asked, refusal, now)

    def _refuse(self, number: int, asked: _Open, refusal: Refusal, now: float) -> None:
        draw, news = asked.request, self.tell(now)
        short = shortage_of(self._reserve, draw, refusal, now)
        cause = self._causes.of_shortage(draw.tenant, short)
        # A caller that still waits draws again soon, since things may go better than expected.
        is_soon = (draw.waits or short.reason == "unavailable") and not short.quota_wait
        answer = news.answers.add(id=number, queued=asked.queued, cause=cause)
        answer.retry_after = refusal.delay if is_soon else short.seconds
        answer.key_remaining.extend(asked.key_remaining)
        if short.quota_wait:
            answer.limit, news.quota_short = wire.LIMIT_QUOTA, True
            answer.retry_after = short.quota_wait if draw.waits else short.seconds
        if short.is_for_long:
            answer.retry_after = max(answer.retry_after, 1.0 * (not draw.waits))

    def _refuse_key(
        self, number: int, draw: Request | None, verdict: KeyVerdict | None, now: float
    ) -> None:
        """With `draw`, the pool has not met the request either, and may take longer to."""
        if self._closed:
            return
        answer = self.tell(now).answers.add(id=number)
        if verdict is None:
            answer.limit, answer.retry_after = wire.LIMIT_KEY_UNKNOWN, SOON
            answer.cause.CopyFrom(UNAVAILABLE)
            return
        answer.limit, answer.retry_after = wire.LIMIT_KEY, verdict.retry_after
        answer.key_remaining.extend(verdict.remaining)
        answer.cause.CopyFrom(self._causes.of_key(verdict))
        if draw is not None:
            short = shortage_of(self._reserve, draw, Refusal(0.0), now)
            if short.seconds > verdict.retry_after and short.reason != "unavailable":
                answer.cause.CopyFrom(self._causes.of_shortage(draw.tenant, short))

    def _hear_verdict(
        self, number: int, met: _Met | None, verdict: KeyVerdict | None, now: float
    ) -> None:
        if verdict and verdict.allowed:
            if not self._closed:
                self._grant(number, met, now).key_remaining.extend(verdict.remaining)
            return
        if met:
            self._reserve.settle(met[1], now, spent=False)
        self._refuse_key(number, None, verdict, now)

    def _grant(self, number: int, met: _Met | None, now: float) -> wire.Answer:
        """Without `met`, the draw was for its key alone, or for nothing."""
        self._unsent.discard(number)
        usable_until = met[1].usable_until if met else now + RESERVATION_TIME
        until = self._clock + (usable_until - self._heard_at) * CLOCK_SLACK
        answer = self.tell(now).answers.add(id=number, granted=True, until=until)
        if met:
            draw, little = met[0].request, [top * _URGENT for top in self._reserve.part.top]
            answer.urgent, answer.queued = not covers(little, draw.given), met[0].queued
            answer.spare.extend(draw.spare or ())
        return answer

    def _end(self, number: int, draw: Request, spent: bool) -> None:
        del self._reservations[number]
        self._keyed.end(number, spent=spent)
        if spent:
            self._refundable = plus(self._refundable, draw.given)
            if number in self._unsent:
                # It ran out while the books were silent, so the quotas get it back.
                refund = Correction(draw.tenant, draw.taker, [-amount for amount in draw.amounts])
                self._corrector.to_counts(refund, self._reserve.now)
        self._unsent.discard(number)
