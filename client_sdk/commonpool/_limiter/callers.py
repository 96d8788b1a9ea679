"""Takes each caller to the limiter's own bucket or to the pool's reserve. There is no I/O here."""

import math
from collections.abc import Callable

from commonpool._base.waiting import Steps, Wake
from commonpool._limiter.bucket import Needs
from commonpool._limiter.drawn import await_draw, count_drawn, lacking
from commonpool._limiter.keys import Call
from commonpool._limiter.permits import Permits, Waiter
from commonpool._protocol.draws import Draw
from commonpool.v1 import broker_pb2 as wire

#: A caller that does not wait for permits waits this long for the reserve's answer.
ANSWER_TIME = 0.1
# A refusal is believed for at most this many seconds, and by a limiter with a rate for this many.
_DRY, _DRY_WITH_A_RATE = 0.25, 2.0
# A waiting caller that was refused draws again after no less, and no more, than this.
_SOONEST, _LATEST = 0.005, 1.0
# A draw that has had no answer for this long is in the line, so the limiter claims a rate for it.
_IN_LINE = 0.025


class Callers:
    """Each wait is a generator, as `_base/waiting.py` describes.

    `send` has the member's notes sent. It is called without the limiter's lock, since it takes the
    connection's. `alive` raises if the member has ended.
    """

    def __init__(
        self,
        permits: Permits,
        clock: Callable[[], float],
        send: Callable[[], object],
        alive: Callable[[], object],
    ) -> None:
        self._permits, self._draws = permits, permits.draws
        self._clock, self._send, self._alive = clock, send, alive

    def at_once(self, needs: Needs, *, may_draw: bool, counts: bool = False) -> bool | None:
        """Decides for a caller that does not wait. None means that `ask_once` must decide.

        `counts` is as for `Permits.admit`.
        """
        permits, now = self._permits, self._clock()
        if not may_draw:
            admitted = permits.admit(needs, now, counts=counts)
            permits.save_for(needs, now)
            return admitted
        may_draw = permits.may_draw(needs, now)
        if permits.admit(needs, now, will_wait=may_draw, counts=counts):
            return True
        return None if may_draw else False

    def ask_once(self, needs: Needs, call: Call, wake: Wake) -> Steps[bool]:
        """Draws without a place in the line."""
        if call.key:
            return (yield from self._ask_for_key(needs, call, wake))
        if not (admitted := (yield from self._probe(needs, call, math.inf, wake))):
            # A grant may have brought permits meanwhile. If not, this counts the refusal.
            return self._permits.admit(needs, self._clock())
        return admitted

    def wait(self, needs: Needs, call: Call, deadline: float, wake: Wake) -> Steps[bool]:
        """Waits for the permits, and says whether they came by the deadline."""
        permits, since = self._permits, self._clock()
        permits.wakes[wake] = None
        try:
            while True:
                if call.key:
                    outcome = yield from self._wait_for_key(needs, call, since, deadline, wake)
                elif permits.is_local(needs):
                    outcome = yield from self._wait_here(needs, call, deadline, wake)
                else:
                    outcome = yield from self._wait_in_line(needs, call, since, deadline, wake)
                if outcome is not None:
                    return outcome
        finally:
            permits.wakes.pop(wake, None)

    def adjust(self, changes: Needs, key: str = "") -> None:
        """Charges amounts, or refunds those below zero."""
        permits = self._permits
        with permits.lock:
            permits.adjust(changes, self._clock())
            if key and changes:
                permits.keys.forget(key)
                self._draws.correct_key(key, permits.in_order(changes))
        self._flush()

    def _flush(self) -> None:
        if self._draws.due_at == -math.inf:
            self._send()

    def _flush_soon(self) -> None:
        """Takes no lock, since the garbage collector may end a wait under the limiter's own."""
        if self._draws.due_at == -math.inf:
            self._permits.watcher.on_timer()

    def _take(self, draw: Draw, needs: Needs, call: Call, now: float) -> bool:
        """Takes a draw's answer, if it has one, and says whether the caller may go."""
        permits, due_at = self._permits, self._draws.due_at
        with permits.lock:
            call.answer, call.answered_at = (answer := draw.answer), now
            if call.key:
                permits.keys.note(call, needs, permits.names)
            if not (answer and answer.granted and permits.paused_until <= now < permits.until):
                return False
            if draw.key_only:
                if not (now < answer.until and permits.admit(needs, now, will_wait=True)):
                    return False
                self._draws.take(draw, now)
            elif self._draws.take(draw, now):
                count_drawn(permits, needs, now - draw.since, now)
            else:
                return False
        if self._draws.due_at < due_at and (draw.key_only or self._draws.due_at > -math.inf):
            permits.watcher.on_timer()
        return True

    def _probe(
        self, needs: Needs, call: Call, deadline: float, wake: Wake, *, key_only: bool = False
    ) -> Steps[bool]:
        permits, now = self._permits, self._clock()
        draw = Draw(permits.in_order(needs), now, None, wake)
        draw.key, draw.key_only = call.key, key_only
        deadline = min(deadline, now + ANSWER_TIME)
        try:
            self._draws.ask(draw)
            self._send()
            while draw.answer is None and now < deadline:
                yield deadline - now
                now = self._clock()
            if self._take(draw, needs, call, now := self._clock()):
                return True
            answer = call.answer
            if not (key_only or call.is_stopped_by_key or (answer and answer.granted)):
                retry_after = math.inf if answer is None else answer.retry_after
                longest = _DRY_WITH_A_RATE if permits.local else _DRY
                # A silent replica must not cost every call the whole wait for an answer.
                longest = ANSWER_TIME if answer is None else longest
                by_quota = bool(answer and answer.limit == wire.LIMIT_QUOTA)
                permits.set_dry(needs, now + retry_after, now + min(retry_after, longest), by_quota)
            return False
        finally:
            self._draws.withdraw(draw)
            self._flush_soon()

    def _ask_for_key(self, needs: Needs, call: Call, wake: Wake) -> Steps[bool]:
        permits, now = self._permits, self._clock()
        if not needs:
            return permits.admit(needs, now)
        if (
            self._is_key_refused(needs, call, now)
            or not permits.paused_until <= now < permits.until
        ):
            return False
        deadline = now + ANSWER_TIME
        if permits.could_admit(needs, now):
            if (yield from self._probe(needs, call, deadline, wake, key_only=True)):
                return True
            if not (call.answer and call.answer.granted):
                return False
        may_draw = permits.may_draw(needs, self._clock())
        if may_draw and (yield from self._probe(needs, call, deadline, wake)):
            return True
        # A key that is over its limit is no reason to ask the pool for more.
        if not call.is_stopped_by_key:
            permits.refuse(needs, self._clock())
        return False

    def _is_key_refused(self, needs: Needs, call: Call, now: float) -> bool:
        with self._permits.lock:
            return self._permits.keys.is_refused(call, needs, now)

    def _wait_for_key(
        self, needs: Needs, call: Call, since: float, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """None means that the key has been refused, or may no longer be."""
        permits, now = self._permits, self._clock()
        self._alive()
        if deadline - since < ANSWER_TIME / 100:
            return (yield from self._ask_for_key(needs, call, wake))
        if self._is_key_refused(needs, call, now):
            if now >= deadline or can_never_fit(call):
                return False
            yield min(call.retry_after(now), deadline - now, _LATEST)
            return None
        if permits.paused_until <= now < permits.until and permits.could_admit(needs, now):
            if (yield from self._probe(needs, call, math.inf, wake, key_only=True)):
                return True
            if call.is_stopped_by_key:
                return None if self._clock() < deadline else False
        return (yield from self._wait_in_line(needs, call, since, deadline, wake))

    def _wait_here(
        self, needs: Needs, call: Call, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """Waits for the limiter's own bucket. None means that it no longer has one that will do."""
        permits, clock = self._permits, self._clock
        if permits.may_draw(needs, clock()) and (
            yield from self._probe(needs, call, deadline, wake)
        ):
            return True
        waiter, late = Waiter(needs, wake), False
        try:
            while permits.is_hopeless(needs, deadline, now := clock()):
                self._alive()
                if now >= deadline:
                    permits.refuse(needs, now)
                    return False
                yield min(deadline - now, _LATEST)
            permits.enqueue(waiter, now)
            while (delay := permits.attempt(waiter, now := clock())) is not None:
                self._alive()
                if late := now >= deadline:
                    return False
                if not permits.is_local(needs):
                    return None
                yield min(delay, deadline - now)
            return True
        finally:
            permits.cancel(waiter, clock(), timed_out=late)

    def _wait_in_line(
        self, needs: Needs, call: Call, since: float, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """Waits for the reserve. None means that a bucket will now do, or the key was refused."""
        permits, clock, now = self._permits, self._clock, self._clock()
        if deadline - since < ANSWER_TIME / 100:
            # There is no time for a place in the line, but the permits may well be there.
            return permits.may_draw(needs, now) and (yield from self.ask_once(needs, call, wake))
        draw: Draw | None = None
        draw_at, claim_at = now, now + _IN_LINE
        claims: Needs = []
        try:
            while True:
                self._alive()
                if draw and (answer := draw.answer):
                    if self._take(draw, needs, call, now):
                        return True
                    if can_never_fit(call):
                        return False
                    if call.is_stopped_by_key:
                        return None if now < deadline else False
                    self._draws.withdraw(draw)
                    draw, draw_at = None, now + min(max(answer.retry_after, _SOONEST), _LATEST)
                if draw is None and not call.key and permits.admit(needs, now, will_wait=True):
                    return True
                if now >= deadline and not (draw and now < since + ANSWER_TIME and not claims):
                    return False
                if permits.is_local(needs) and not call.key:
                    return None
                if draw is None and now >= (draw_at := max(draw_at, permits.paused_until)):
                    draw = Draw(permits.in_order(needs), since, deadline, wake)
                    draw.key = call.key
                    self._draws.ask(draw)
                if now >= claim_at:
                    claim_at = math.inf
                    if not permits.is_hopeless(needs, deadline, now):
                        await_draw(permits, claims := lacking(permits, needs), 1, now)
                        if call.key:
                            permits.watcher.on_line(now)
                self._flush()
                ends = deadline if now < deadline else since + ANSWER_TIME
                yield min(ends, claim_at, math.inf if draw else draw_at) - now
                now = clock()
        finally:
            if draw:
                self._draws.withdraw(draw)
            if claims:
                await_draw(permits, claims, -1, clock())
            self._flush_soon()


def can_never_fit(call: Call) -> bool:
    """Whether the request is larger than the whole of a quota."""
    answer, by_quotas = call.answer, (wire.LIMIT_QUOTA, wire.LIMIT_KEY)
    return bool(answer and answer.limit in by_quotas and answer.retry_after == math.inf)
