"""Carries a member's messages to its own replica, with no socket between them."""

import asyncio
import math

from commonpool._base.clock import monotonic
from commonpool._base.errors import ClosedError
from commonpool._protocol.member import Member
from commonpool._transport.seating import Seating
from commonpool_broker.replica.replica import Replica
from commonpool_broker.replica.stream import Stream

#: How long a caller waits for the replica to seat a member, or to renew its lease.
PATIENCE = 2.0


class Link(Seating):
    """The SDK's session joined to a `Stream`. Use it only on the event loop."""

    def __init__(self, replica: Replica, tenant: str, name: str = "") -> None:
        super().__init__(tenant, PATIENCE, name)
        #: While this is set the member hears the replica, and tells it nothing.
        self.is_muted = False
        self.stream = Stream(replica, tenant, self._send)
        self.stream.is_front_end = True
        self._loop = asyncio.get_running_loop()
        self._nudged: set[Member] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._is_due = self._is_cut = False
        self._session.connect()

    def seat(self, member: Member) -> None:
        """As `add`, for a member that the caller has made. Its join is sent at once."""
        self._session.add(member)
        self.exchange()

    def exchange(self) -> None:
        """Passes on what each side has to say."""
        session, stream, now = self._session, self.stream, monotonic()
        # Whatever is said meanwhile is picked up below, so it needs no turn of its own.
        self._is_due = True
        try:
            while self._nudged:
                session.touch(self._nudged.pop())
            if not self.is_muted and (request := session.poll(now)):
                stream.receive(request.notes, now)
            while not self._is_cut and (response := stream.poll()):
                # The time that the replica took is the member's round trip.
                session.receive(response, now := monotonic())
        finally:
            self._is_due = False
        if self.is_muted or self._is_cut:
            return
        if session.pending or self._nudged:
            self._send()
        elif session.wake_at < self._timer_at:
            self._set_timer(session.wake_at, now)

    def close(self, why: ClosedError | None = None) -> None:
        """Leaves the pool, which frees what the member holds."""
        if not self._is_cut:
            self.is_muted = False
            super().close(why)
            self.exchange()
            self.cut(why)

    def cut(self, why: ClosedError | None = None) -> None:
        """Stops without leaving. What the member holds stays counted until its lease ends."""
        if not self._is_cut:
            self._is_cut = True
            self._set_timer(math.inf, 0.0)
            self._session.disconnect()
            super().close(why)
            self.stream.close(monotonic())

    def outage(self, when: str) -> str:
        return f"the replica could not write the pool's books {when}; see its log"

    def nudge(self, member: Member) -> None:
        self._nudged.add(member)
        self._send()

    def _send(self) -> None:
        if not (self._is_due or self._is_cut):
            self._is_due = True
            self._loop.call_soon(self.exchange)

    def _set_timer(self, at: float, now: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = at
        # The loop rounds a delay to a millisecond, and a timer that rang early would be set again.
        self._timer = self._loop.call_later(at - now + 0.001, self._ring) if at < math.inf else None

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.exchange()
