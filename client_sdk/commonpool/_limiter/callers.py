"""Takes each caller to the limiter's own bucket or to the pool's reserve. There is no I/O here."""

import math
from collections.abc import Callable

from commonpool._base.waiting import Steps, Wake
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.permits import Permits, Waiter
from commonpool._protocol.draws import Draw
from commonpool.v1 import broker_pb2 as wire

# A refusal is believed for at most this many seconds. A limiter with a rate believes it for at
# least half as long, so that spare permits gather and come in one trip.
_BELIEVED = 0.25
# A waiting caller that was refused draws again after no less, and no more, than this. A limiter
# with a rate tries the reserve as often as the second.
_SOONEST, _LATEST = 0.005, 1.0
# A limiter with a rate leaves an overloaded replica alone for up to this long after a refusal.
_IN_OVERLOAD = 5.0
_TOO_LARGE_FOR_A_KEY = wire.Answer(limit=wire.LIMIT_KEY, retry_after=math.inf)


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

    def at_once(
        self, needs: Needs, call: Call, *, waits: bool = False, counts: bool = False
    ) -> bool | None:
        """Decides a call if that needs no trip and no wait. None means that `decide` must do it.

        `counts` is as for `Permits.admit`.
        """
        permits, now = self._permits, self._clock()
        if call.key:
            return None
        if permits.admit(needs, now, will_wait=True, counts=counts):
            return True
        if waits or self._may_draw(needs, call, now):
            return None
        permits.refuse(needs, now)
        return False

    def decide(self, needs: Needs, call: Call, wait: float, wake: Wake) -> Steps[bool]:
        """Says whether the permits came within `wait` seconds. At 0 it waits only for an answer."""
        permits, since = self._permits, self._clock()
        if not wait:
            self._alive()
            return (yield from self._try(needs, call, wake))
        deadline, outcome = since + wait, None
        permits.wakes[wake] = None
        try:
            while outcome is None:
                if call.key:
                    outcome = yield from self._wait_for_key(needs, call, since, deadline, wake)
                elif permits.is_local(needs):
                    outcome = yield from self._wait_here(needs, call, deadline, wake)
                else:
                    outcome = yield from self._wait_in_queue(needs, call, since, deadline, wake)
            return outcome
        finally:
            permits.wakes.pop(wake, None)

    def on_loop(self, needs: Needs) -> bool:
        """Decides and counts a call that cannot wait even for an answer."""
        permits, now = self._permits, self._clock()
        admitted = permits.admit(needs, now, counts=True)
        permits.save_for(needs, now)
        return admitted

    def for_key_alone(self, needs: Needs, call: Call, wake: Wake) -> Steps[bool]:
        """Takes the needs from the call's key, and not from the pool."""
        if self._is_refused(call.key, needs, call, self._clock()):
            return False
        return (yield from self._draw_once(needs, call, wake, key_only=True, spends=False))

    def adjust(self, changes: Needs, key: str = "") -> None:
        """Charges amounts, or refunds those below zero."""
        permits = self._permits
        with permits.lock:
            permits.adjust(changes, self._clock())
            if key and changes:
                permits.refusals.forget(key)
                self._draws.correct_key(key, permits.in_order(changes))
        self._flush()

    def _flush(self) -> None:
        if self._draws.due_at == -math.inf:
            self._send()

    def _flush_soon(self) -> None:
        """Takes no lock, since the garbage collector may end a wait under the limiter's own."""
        if self._draws.due_at == -math.inf:
            self._permits.watcher.on_timer()

    def _may_draw(self, needs: Needs, call: Call, now: float) -> bool:
        """Whether the reserve is worth asking, for a caller that will not wait in its queue."""
        permits = self._permits
        if not (permits.has_reserve and needs and permits.is_open(now)):
            return False
        return not (self._is_refused("", needs, call, now) or permits.waiting)

    def _is_refused(self, key: str, needs: Needs, call: Call, now: float) -> bool:
        """Whether a key, or with "" the pool, is known to lack the needs."""
        permits = self._permits
        if key and permits.keys.are_too_large(needs):
            call.answer, call.answered_at = _TOO_LARGE_FOR_A_KEY, now
            return True
        with permits.lock:
            return permits.refusals.refuses(key, needs, call, now)

    def _try(self, needs: Needs, call: Call, wake: Wake) -> Steps[bool]:
        """Decides a call that does not wait for permits."""
        permits, now = self._permits, self._clock()
        if call.key and needs:
            if self._is_refused(call.key, needs, call, now) or not permits.is_open(now):
                return False
            if permits.could_admit(needs, now):
                if (yield from self._draw_once(needs, call, wake, key_only=True)):
                    return True
                if not (call.answer and call.answer.granted):
                    return False
        may_draw = self._may_draw(needs, call, self._clock())
        if may_draw and (yield from self._draw_once(needs, call, wake)):
            return True
        if not (call.key and needs):
            # A grant may have brought permits meanwhile. If not, this counts the refusal.
            return permits.admit(needs, self._clock())
        # A key that is over its limit is no reason to ask the pool for more.
        if not call.is_stopped_by_key:
            permits.refuse(needs, self._clock())
        return False

    def _draw_once(
        self, needs: Needs, call: Call, wake: Wake, *, key_only: bool = False, spends: bool = True
    ) -> Steps[bool]:
        """Draws without a place in the queue. With `key_only` the bucket `spends` the needs."""
        permits, draws, now = self._permits, self._draws, self._clock()
        draw = Draw(permits.in_order(needs), now, None, wake)
        draw.key, draw.key_only = call.key, key_only
        # If each of several draws asked to fill the same room, the bucket would overflow.
        if permits.local and not (call.key or draws.has_asked_for_spare):
            draw.spare = permits.in_order([(b, max(b.top / 2 - b.balance, 0.0)) for b, _ in needs])
        try:
            draws.ask(draw)
            self._send()
            while draw.answer is None and now < (deadline := draws.answer_by(draw)):
                yield deadline - now
                now = self._clock()
            if self._take(draw, needs, call, now := self._clock(), spends=spends):
                return True
            if not (key_only or call.is_stopped_by_key or (call.answer and call.answer.granted)):
                self._remember_refusal(needs, call, now)
            return False
        finally:
            draws.withdraw(draw)
            self._flush_soon()

    def _remember_refusal(self, needs: Needs, call: Call, now: float) -> None:
        permits = self._permits
        # A silent replica must not cost every call the whole wait for an answer.
        seconds = call.answer.retry_after - self._draws.round_trip if call.answer else _BELIEVED / 2
        if permits.local and not call.key and self._draws.is_overloaded:
            seconds = min(max(seconds, _LATEST), _IN_OVERLOAD)
        elif permits.local and not call.key:
            seconds = min(max(seconds, _BELIEVED / 2), _LATEST)
        else:
            seconds = min(seconds, _BELIEVED)
        if call.answer and call.is_stopped_by_key:
            left = dict(zip(permits.names, call.answer.key_remaining, strict=False))
            needs = [(b, n) for b, n in needs if left.get(b.name, math.inf) < n] or needs
        with permits.lock:
            permits.refusals.note(call, needs, now + seconds)

    def _take(
        self, draw: Draw, needs: Needs, call: Call, now: float, *, spends: bool = True
    ) -> bool:
        """Takes a draw's answer, if it has one, and says whether the caller may go."""
        permits, due_at = self._permits, self._draws.due_at
        with permits.lock:
            call.answer, call.answered_at = (answer := draw.answer), now
            if call.is_stopped_by_key:
                self._remember_refusal(needs, call, now)
            if not (answer and answer.granted and permits.is_open(now)):
                return False
            from_bucket = draw.key_only and spends and now < answer.until
            if from_bucket and not permits.admit(needs, now, will_wait=True):
                return False
            if not self._draws.take(draw, now):
                return False
            permits.keyed_calls += bool(call.key)
            if not draw.key_only:
                permits.note_drawn(needs, answer, now)
        if self._draws.due_at < due_at and (draw.key_only or self._draws.due_at > -math.inf):
            permits.watcher.on_timer()
        return True

    def _wait_for_key(
        self, needs: Needs, call: Call, since: float, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """None means that the key has been refused, or may no longer be."""
        permits, now = self._permits, self._clock()
        self._alive()
        if self._is_refused(call.key, needs, call, now):
            if now >= deadline or call.can_never_fit:
                return False
            yield min(call.retry_after(now), deadline - now, _LATEST - _BELIEVED)
            return None
        if permits.is_open(now) and permits.could_admit(needs, now):
            if (yield from self._draw_once(needs, call, wake, key_only=True)):
                return True
            if call.is_stopped_by_key:
                return None if self._clock() < deadline else False
        return (yield from self._wait_in_queue(needs, call, since, deadline, wake))

    def _wait_here(
        self, needs: Needs, call: Call, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """Waits for the limiter's own bucket. None means that it no longer has one that will do."""
        permits, clock = self._permits, self._clock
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
                if waiter is permits.head and permits.has_reserve and permits.is_open(now):
                    # The first caller fetches what the reserve can spare, for all of them.
                    if not self._is_refused("", needs, call, now):
                        if (yield from self._draw_once(needs, call, wake)):
                            return True
                        continue
                    delay = min(delay, permits.refusals.until - now)
                yield min(delay, deadline - now)
            return True
        finally:
            permits.cancel(waiter, clock(), timed_out=late)

    def _wait_in_queue(
        self, needs: Needs, call: Call, since: float, deadline: float, wake: Wake
    ) -> Steps[bool | None]:
        """Waits for the reserve. None means that a bucket will now do, or the key was refused."""
        permits, draws, now = self._permits, self._draws, self._clock()
        draw: Draw | None = None
        # In a long queue each draw is granted just before it ends. The answer must still come in
        # time, or nobody would be served.
        draw_at, last = now, deadline - 2 * draws.round_trip
        if not permits.is_hopeless(needs, deadline, now):
            permits.start_queueing(wake, needs, now)
        try:
            while True:
                self._alive()
                if draw and (answer := draw.answer):
                    if self._take(draw, needs, call, now):
                        return True
                    if call.can_never_fit:
                        return False
                    if call.is_stopped_by_key:
                        return None if now < deadline else False
                    draws.withdraw(draw)
                    draw, draw_at = None, now + min(max(answer.retry_after, _SOONEST), _LATEST)
                    draw_at = draw_at if draw_at < last else math.inf
                if draw is None and not call.key and permits.admit(needs, now, will_wait=True):
                    return True
                # A timeout that is shorter than a trip still leaves time for the first answer.
                ends = max(deadline, since + draws.answer_time) if draw else deadline
                if now >= ends:
                    return False
                if permits.is_local(needs) and not call.key:
                    return None
                if draw is None and now >= (draw_at := max(draw_at, permits.paused_until)):
                    draw = Draw(permits.in_order(needs), since, last, wake)
                    draw.key = call.key
                    draws.ask(draw)
                    ends = max(deadline, since + draws.answer_time)
                self._flush()
                yield min(ends, math.inf if draw else draw_at) - now
                now = self._clock()
        finally:
            if draw:
                draws.withdraw(draw)
            permits.queueing.pop(wake, None)
            self._flush_soon()
