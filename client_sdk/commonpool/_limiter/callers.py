"""Takes each caller to the limiter's own bucket or to the pool's reserve. There is no I/O here."""

import math
from collections.abc import Callable

from commonpool._base.waiting import Steps, Wake
from commonpool._limiter.drawn import await_draw, count_drawn, lacking
from commonpool._limiter.permits import Needs, Permits, Waiter
from commonpool._protocol.draws import Draw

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

    def at_once(self, needs: Needs, *, may_draw: bool) -> bool | None:
        """Decides for a caller that does not wait. None means that `ask_once` must decide."""
        permits, now = self._permits, self._clock()
        if not may_draw:
            admitted = permits.admit(needs, now)
            permits.save_for(needs, now)
            return admitted
        may_draw = permits.may_draw(needs, now)
        if permits.admit(needs, now, will_wait=may_draw):
            return True
        return None if may_draw else False

    def ask_once(self, needs: Needs, wake: Wake) -> Steps[bool]:
        """Draws without a place in the line."""
        if not (admitted := (yield from self._probe(needs, math.inf, wake))):
            # A grant may have brought permits meanwhile. If not, this counts the refusal.
            return self._permits.admit(needs, self._clock())
        return admitted

    def wait(self, needs: Needs, deadline: float, wake: Wake) -> Steps[bool]:
        """Waits for the permits, and says whether they came by the deadline."""
        permits, since = self._permits, self._clock()
        permits.wakes[wake] = None
        try:
            while True:
                if permits.is_local(needs):
                    outcome = yield from self._wait_here(needs, deadline, wake)
                else:
                    outcome = yield from self._wait_in_line(needs, since, deadline, wake)
                if outcome is not None:
                    return outcome
        finally:
            permits.wakes.pop(wake, None)

    def adjust(self, changes: Needs) -> None:
        """Charges amounts, or refunds those below zero."""
        self._permits.adjust(changes, self._clock())
        self._flush()

    def _flush(self) -> None:
        if self._draws.due_at == -math.inf:
            self._send()

    def _flush_soon(self) -> None:
        """Takes no lock, since the garbage collector may end a wait under the limiter's own."""
        if self._draws.due_at == -math.inf:
            self._permits.watcher.on_timer()

    def _take(self, draw: Draw, needs: Needs, now: float) -> bool:
        permits, due_at = self._permits, self._draws.due_at
        with permits.lock:
            if not (permits.paused_until <= now < permits.until and self._draws.take(draw, now)):
                return False
            count_drawn(permits, needs, now - draw.since, now)
        if -math.inf < self._draws.due_at < due_at:
            permits.watcher.on_timer()
        return True

    def _probe(self, needs: Needs, deadline: float, wake: Wake) -> Steps[bool]:
        permits, now = self._permits, self._clock()
        draw = Draw(permits.in_order(needs), now, None, wake)
        deadline = min(deadline, now + ANSWER_TIME)
        try:
            self._draws.ask(draw)
            self._send()
            while (answer := draw.answer) is None and now < deadline:
                yield deadline - now
                now = self._clock()
            if self._take(draw, needs, now := self._clock()):
                return True
            if answer is None or not answer.granted:
                retry_after = math.inf if answer is None else answer.retry_after
                longest = _DRY_WITH_A_RATE if permits.local else _DRY
                # A silent replica must not cost every call the whole wait for an answer.
                longest = ANSWER_TIME if answer is None else longest
                permits.set_dry(needs, now + retry_after, now + min(retry_after, longest))
            return False
        finally:
            self._draws.withdraw(draw)
            self._flush_soon()

    def _wait_here(self, needs: Needs, deadline: float, wake: Wake) -> Steps[bool | None]:
        """Waits for the limiter's own bucket. None means that it no longer has one that will do."""
        permits, clock = self._permits, self._clock
        if permits.may_draw(needs, clock()) and (yield from self._probe(needs, deadline, wake)):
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
        self, needs: Needs, since: float, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """Waits for the reserve. None means that the limiter now has a bucket that will do."""
        permits, clock, now = self._permits, self._clock, self._clock()
        if deadline - since < ANSWER_TIME / 100:
            # There is no time for a place in the line, but the permits may well be there.
            return permits.may_draw(needs, now) and (yield from self.ask_once(needs, wake))
        draw: Draw | None = None
        draw_at, claim_at = now, now + _IN_LINE
        claims: Needs = []
        try:
            while True:
                self._alive()
                if draw and (answer := draw.answer):
                    if self._take(draw, needs, now):
                        return True
                    self._draws.withdraw(draw)
                    draw, draw_at = None, now + min(max(answer.retry_after, _SOONEST), _LATEST)
                if draw is None and permits.admit(needs, now, will_wait=True):
                    return True
                if now >= deadline and not (draw and now < since + ANSWER_TIME and not claims):
                    return False
                if permits.is_local(needs):
                    return None
                if draw is None and now >= (draw_at := max(draw_at, permits.paused_until)):
                    self._draws.ask(draw := Draw(permits.in_order(needs), since, deadline, wake))
                if now >= claim_at:
                    claim_at = math.inf
                    if not permits.is_hopeless(needs, deadline, now):
                        await_draw(permits, claims := lacking(permits, needs), 1, now)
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
