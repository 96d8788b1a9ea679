"""A caller's trips to the broker: when one is worth making, and what comes of it."""

import math
from collections.abc import Callable

from commonpool._base.waiting import Steps, Wake
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import NO_ANSWER, Call
from commonpool._limiter.permits import Permits
from commonpool._protocol.draws import MOST_DRAWS, Draw
from commonpool.v1 import broker_pb2 as wire

#: A refusal is believed for at most this many seconds. A limiter with a rate believes it for at
#: least as long, so that spare permits gather and come in one trip.
BELIEVED = 0.25
#: A caller that was refused draws again after no less, and no more, than this. A limiter with a
#: rate tries the reserve as often as the second.
SOONEST, LATEST = 0.005, 1.0
# A limiter with a rate leaves an overloaded replica alone for up to this long after a refusal.
_IN_OVERLOAD = 5.0


class Trips:
    """`send` has the member's notes sent. It takes the connection's lock, so never hold ours."""

    def __init__(
        self, permits: Permits, clock: Callable[[], float], send: Callable[[], object]
    ) -> None:
        self._permits, self._draws = permits, permits.draws
        self._clock, self._send = clock, send

    def flush(self) -> None:
        """Sends what is due."""
        if self._draws.due_at == -math.inf:
            self._send()

    def flush_soon(self) -> None:
        """Takes no lock, since the garbage collector may end a wait under the limiter's own."""
        if self._draws.due_at == -math.inf:
            self._permits.watcher.on_timer()

    def may_draw(self, needs: Needs, call: Call, now: float) -> bool:
        """Whether the reserve is worth asking, for a caller that will not wait in its queue."""
        permits = self._permits
        if not (permits.has_reserve and needs and permits.is_open(now)):
            return False
        if permits.waiting:
            return False
        return not self.is_refused("", needs, call, now)

    def is_refused(self, key: str, needs: Needs, call: Call, now: float) -> bool:
        """Whether a key, or with "" the pool, is known to lack the needs."""
        permits = self._permits
        # In a flood, the exact time to retry is not worth a trip for each caller.
        exact = call.explains and self._draws.waiting - len(permits.queueing) < MOST_DRAWS / 4
        with permits.lock:
            return permits.refusals.refuses(key, needs, call, now, exact=exact)

    def draw(
        self,
        needs: Needs,
        call: Call,
        wake: Wake,
        by: float,
        *,
        key_only: bool = False,
    ) -> Steps[bool]:
        """Draws without a place in the queue, and tries for a decision until `by`.

        With `key_only` the broker counts only the key, and the bucket gives the needs.
        """
        draws, began = self._draws, self._clock()
        if call.key and draws.is_cut_off:
            call.hear(NO_ANSWER, began)
            return False
        while not (yield from self._trip(needs, call, wake, began, by, key_only)):
            assert call.answer is not None
            now = self._clock()
            if not call.is_undecided:
                if needs and not (call.answer.granted or call.is_stopped_by_key):
                    self._remember(needs, call, now)
                return False
            again = now + max(call.answer.retry_after, SOONEST)
            if draws.is_cut_off or again >= self._ends(needs, call, began, by, now):
                return False
            while (now := self._clock()) < again:
                yield again - now
        return True

    def take(self, draw: Draw, needs: Needs, call: Call, now: float) -> bool:
        """Takes a draw's answer, and says whether the caller may go."""
        permits, due_at = self._permits, self._draws.due_at
        with permits.lock:
            call.hear(answer := draw.answer or NO_ANSWER, now)
            if needs and call.is_stopped_by_key:
                self._remember(needs, call, now)
            permits.refusals.note_cause(answer)
            if not (answer.granted and permits.is_open(now)):
                return False
            from_bucket = draw.key_only and needs and now < answer.until
            if from_bucket and not permits.admit(needs, now, will_wait=True):
                return False
            if not self._draws.take(draw, now):
                # It came too late to be used, so the caller may as well ask again.
                call.hear(wire.Answer(cause=NO_ANSWER.cause), now)
                return False
            if call.key and needs:
                permits.keyed_calls += 1
                permits.keys.note_admission(call.key, call.customer.plan, now)
            if not draw.key_only:
                permits.note_drawn(needs, answer, now)
        if self._draws.due_at < due_at:
            permits.watcher.on_timer()
        return True

    def _trip(
        self,
        needs: Needs,
        call: Call,
        wake: Wake,
        began: float,
        by: float,
        key_only: bool,
    ) -> Steps[bool]:
        permits, draws, now = self._permits, self._draws, self._clock()
        if now >= draws.silent_since + call.timeout:
            call.hear(NO_ANSWER, now)
            return False
        draw = Draw(permits.in_order(needs), now, None, wake)
        draw.key, draw.key_only = call.key, key_only
        draw.plan, draw.wants_usage = call.customer.plan, call.wants_usage
        # If each of several draws asked to fill the same room, the bucket would overflow.
        if permits.local and not (call.key or draws.has_asked_for_spare):
            draw.spare = permits.in_order([(b, max(b.top / 2 - b.balance, 0.0)) for b, _ in needs])
        is_taken = False
        try:
            if draws.ask(draw):
                self._send()
            while draw.answer is None and now < (ends := self._ends(needs, call, began, by, now)):
                yield ends - now
                now = self._clock()
            is_taken = self.take(draw, needs, call, self._clock())
            return is_taken
        finally:
            if not is_taken:
                draws.withdraw(draw)
                self.flush_soon()

    def _ends(self, needs: Needs, call: Call, began: float, by: float, now: float) -> float:
        """When to stop waiting for a decision.

        The timeout counts from when the replica fell silent, so that an outage holds up only its
        first callers. A late answer is not waited for once the limiter's own bucket will do.
        """
        permits, draws = self._permits, self._draws
        ends = min(by, draws.silent_since + call.timeout)
        if permits.local and not call.key and permits.allowance.covers(needs):
            with permits.lock:
                permits.fill(now)
                waits = [b.time_to(n) if n <= b.top else math.inf for b, n in needs]
            ends = min(ends, max(began + draws.answer_time, now + max(waits, default=math.inf)))
        return ends

    def _remember(self, needs: Needs, call: Call, now: float) -> None:
        assert call.answer is not None
        permits, short = self._permits, needs
        # A retry that is on time by an earlier answer must not be refused by a later one.
        seconds = call.answer.retry_after - self._draws.round_trip - SOONEST
        if call.key or not permits.local:
            seconds = min(seconds, BELIEVED)
        elif self._draws.is_overloaded:
            seconds = min(max(seconds, LATEST), _IN_OVERLOAD)
        else:
            seconds = min(max(seconds, BELIEVED), LATEST)
        if call.is_stopped_by_key:
            left = dict(zip(permits.names, call.key_remaining, strict=False))
            short = [(b, n) for b, n in needs if left.get(b.name, math.inf) < n] or needs
        with permits.lock:
            permits.refusals.note(call, needs, short, now + seconds)
