"""Writes the answers to one limiter's draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.model.amounts import covers
from commonpool_broker.model.keys import KeyCount, KeyVerdict
from commonpool_broker.permits.part import RESERVATION_TIME, Reservation
from commonpool_broker.permits.queue import Refusal, Request
from commonpool_broker.permits.reserve import SOON, Reserve
from commonpool_broker.permits.shortage import shortage_of
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.limiters.causes import UNAVAILABLE, Causes

# A reservation of more than this fraction of the part's room is to be settled at once.
_URGENT = 0.05


@dataclass(eq=False, slots=True)
class OpenDraw:
    """A draw that has come."""

    id: int
    came_at: float
    wants_usage: bool
    #: What it takes from its key, if the pool counts that.
    count: KeyCount | None
    #: What it asks of the reserve, if anything, and what the reserve has set aside for it.
    request: Request | None = None
    reservation: Reservation | None = None
    #: For how long it waited for permits, once it has an answer.
    queued: float = 0.0
    #: When its key may next be checked.
    check_at: float = -math.inf
    #: The latest word on its key.
    verdict: KeyVerdict | None = None


class Answers:
    """Each method adds to the member's next update."""

    def __init__(self, member: ConnectedMember, reserve: Reserve, causes: Causes) -> None:
        #: The member's clock in its latest note, and ours when that came.
        self.clock, self.heard_at = -math.inf, 0.0
        self._told_at = -math.inf
        self._member, self._reserve, self._causes = member, reserve, causes

    def tell(self, now: float) -> wire.Reserve:
        """Sends the state of the reserve."""
        news, reserve = self._member.outbox().reserve, self._reserve
        tenant, self._told_at = self._member.seat.tenant, now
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

    def grant(self, draw: OpenDraw, now: float) -> None:
        """With no reservation, the draw took nothing from the reserve."""
        request, reservation = draw.request, draw.reservation
        usable_until = reservation.usable_until if reservation else now + RESERVATION_TIME
        answer = self._add(draw, now)
        answer.granted = True
        answer.until = self.clock + (usable_until - self.heard_at) * CLOCK_SLACK
        if request:
            little = [top * _URGENT for top in self._reserve.part.top]
            answer.urgent = not covers(little, request.given)
            answer.spare.extend(request.spare or ())
        if draw.count and draw.verdict and draw.verdict.limit:
            answer.shadow.CopyFrom(self._causes.of_key(draw.verdict, draw.count.amounts))

    def give_usage(self, draw: OpenDraw, now: float) -> None:
        """For a draw of nothing, with no key."""
        allotment, tenant = self._reserve.allotment, self._member.seat.tenant
        if allotment.of(tenant) and not allotment.is_known:
            self.cannot_decide(draw, now)
        else:
            self.grant(draw, now)
            answer = self._member.outbox().reserve.answers[-1]
            self._causes.add_usage_of_quotas(answer, allotment, tenant, now)

    def cannot_decide(self, draw: OpenDraw, now: float) -> None:
        """The replica has no part of the reserve to serve it from, for now."""
        self.tell(now).answers.add(id=draw.id, retry_after=SOON, cause=UNAVAILABLE)

    def refuse(self, draw: OpenDraw, refusal: Refusal, now: float) -> None:
        """The reserve has refused it."""
        request, answer = draw.request, self._add(draw, now)
        assert request is not None
        short = shortage_of(self._reserve, request, refusal, now)
        answer.cause.CopyFrom(self._causes.of_shortage(request.tenant, short))
        # A caller that still waits draws again soon, since things may go better than expected.
        is_soon = (request.waits or short.reason == "unavailable") and not short.quota_wait
        answer.retry_after = refusal.delay if is_soon else short.seconds
        if short.quota_wait:
            answer.limit, self._member.outbox().reserve.quota_short = wire.LIMIT_QUOTA, True
            answer.retry_after = short.quota_wait if request.waits else short.seconds
        if short.is_for_long:
            answer.retry_after = max(answer.retry_after, 1.0 * (not request.waits))

    def refuse_key(self, draw: OpenDraw, now: float) -> None:
        """Its key has refused it, or has no verdict."""
        answer, verdict = self._add(draw, now), draw.verdict
        if verdict is None:
            answer.limit, answer.retry_after = wire.LIMIT_KEY_UNKNOWN, SOON
            answer.cause.CopyFrom(UNAVAILABLE)
            return
        amounts: Sequence[float] = draw.count.amounts if draw.count else ()
        answer.limit, answer.retry_after = wire.LIMIT_KEY, verdict.retry_after
        answer.cause.CopyFrom(self._causes.of_key(verdict, amounts))
        if (request := draw.request) and not draw.reservation:
            # The pool has not met it either, and may take longer to.
            short = shortage_of(self._reserve, request, Refusal(0.0), now)
            if short.seconds > verdict.retry_after and short.reason != "unavailable":
                answer.cause.CopyFrom(self._causes.of_shortage(request.tenant, short))

    def _add(self, draw: OpenDraw, now: float) -> wire.Answer:
        news, verdict = self._member.outbox().reserve, draw.verdict
        # The verdicts on a batch of keys all come at one time, and need the state only once.
        if not (verdict and now == self._told_at and news.answers):
            self.tell(now)
        answer = news.answers.add(id=draw.id, queued=draw.queued)
        if verdict:
            answer.key_remaining.extend(verdict.remaining)
            if draw.wants_usage:
                self._causes.add_usage_of_key(answer, verdict)
        return answer
