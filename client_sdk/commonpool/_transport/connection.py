"""Drives a session over gRPC on its own threads, so that a busy app does not lose its leases."""

import logging
import math
import queue
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

import grpc

from commonpool._base import loops
from commonpool._base.clock import monotonic
from commonpool._base.errors import ClosedError, CommonpoolError, DeniedError, InheritedError
from commonpool._base.waiting import sleep
from commonpool._protocol.member import Member, is_answer
from commonpool._protocol.session import Session
from commonpool._transport import fork, green
from commonpool._transport.backoff import Backoff
from commonpool._transport.seating import LiveMember, Seating
from commonpool._transport.settings import Settings
from commonpool.v1 import broker_pb2 as wire
from commonpool.v1.broker_pb2_grpc import BrokerServiceStub

_log = logging.getLogger("commonpool")
# A wait's timeout does not count time that the machine is suspended, so keep every wait short.
_LONGEST_WAIT = 1.0
_CLOSE_WAIT = 2.0
# Keeps a busy loop in the app below the broker's limit on reports.
_SEND_GAP = 0.001
# A stream that fails sooner than this counts as a failure to connect, so that delays grow.
_STABLE_AFTER = 2.0
# With several addresses, the first try of each gets only this many seconds, so that a dead address
# cannot use up a join's timeout.
_FIRST_TRY = 1.5
# A replica that asks for more rejoins than this, per member per second, cannot seat anyone.
_MOST_REJOINS = 3
# If it was this process that stood still, the answer is waiting. The reader gets this long for it.
_CATCH_UP = 0.05
_PATCHED_LATE = (
    "this client cannot connect, since gevent patched the process after it was made; "
    "call patch_all() first"
)
_OUTAGE = wire.OBSTACLE_KIND_OUTAGE
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


class _Link:
    def __init__(self, address: str, channel: grpc.Channel, answer_by: float) -> None:
        self.address = address
        self.channel = channel
        self.answer_by = answer_by
        self.answered_at = math.inf
        #: Whether the replica has sent anything, even an obstacle, and has not ended the stream.
        self.heard = False
        #: Set to end the stream once everything has been sent.
        self.ending = False
        self.threads: list[threading.Thread] = []
        self.rejoins = 0
        self.rejoins_since = -math.inf
        self._closing, self._is_open = threading.Lock(), True

    def close(self) -> None:
        """Closes the channel only once. Under gevent, gRPC miscounts its channels otherwise."""
        with self._closing:
            if self._is_open:
                self.channel.close()
                self._is_open = False

    @property
    def answered(self) -> bool:
        return self.answered_at < math.inf


class Connection(Seating):
    """One stream at a time, to whichever address answers."""

    def __init__(self, settings: Settings, tenant: str, timeout: float, name: str = "") -> None:
        super().__init__(tenant, timeout, name)
        self._settings = settings
        self._reset()
        self.start()

    def _reset(self) -> None:
        self.lock = threading.RLock()
        self._to_send = threading.Condition(self.lock)
        self._heard = threading.Condition(self.lock)
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._nudged: set[Member] = set()
        self._chores: deque[Callable[[], object]] = deque()
        self._backoff = Backoff(len(self._settings.addresses), random.Random())
        self._link: _Link | None = None
        self._ended_links: list[_Link] = []
        self._retry_at = 0.0
        self._timers_at = self._give_up_at = math.inf
        self._failures = 0
        self._fault = "no answer"
        self._troubled = self._forking = False
        self._thread: threading.Thread | None = None
        self._is_green = green.is_patched()

    def start(self) -> None:
        if self._thread is not None:
            return
        with fork.held_off():
            if self._thread is not None or self._closed is not None:
                return
            fork.enrol(self)
            # Gunicorn applies gevent's patches after it forks, and only newer locks heed them.
            self._reset()
            self._new_thread().start()

    def _new_thread(self) -> threading.Thread:
        self._thread = threading.Thread(target=self._supervise, name="commonpool", daemon=True)
        return self._thread

    def abandon(self) -> None:
        if self._thread is None:
            fork.withdraw(self)
        self.soon(self.close)

    def soon(self, action: Callable[[], object]) -> None:
        self._chores.append(action)
        self._bell.put(None)

    def nudge(self, member: Member) -> None:
        self._nudged.add(member)
        self._bell.put(None)

    def outage(self, when: str) -> str:
        remedy = (
            "Start one with `commonpool serve`, or check the address, the TLS settings and the "
            "broker's /readyz"
        )
        if doubt := self._settings.tls_doubt(self._fault):
            remedy = f"{doubt}. Check the TLS settings, such as COMMONPOOL_CA, and then the address"
        addresses = ", ".join(self._settings.addresses)
        return f"no broker at {addresses} answered {when} ({self._fault}). {remedy}"

    def close(self, why: ClosedError | None = None) -> None:
        """Leaves every pool, and waits briefly for the broker to receive the leaves."""
        super().close(why)
        self._hang_up(_CLOSE_WAIT)
        _join([self._thread] if self._thread else [])
        fork.withdraw(self)

    def before_fork(self) -> None:
        """Stops all use of gRPC, and the client's threads. Grants stay valid.

        If gRPC is busy at the moment of a fork, the child cannot use it. Under gevent, a thread
        that is still alive would go on running in the child.
        """
        self.settle()
        self._forking = True
        self._hang_up(fork.PATIENCE)
        _join([self._thread] if self._thread else [])

    def resume(self) -> None:
        """Reconnects in the parent."""
        self._forking = False
        if self._thread is None or self._closed is not None:
            return
        if self._is_green != green.is_patched():
            fork.enrol(self)
            self._reset()
        green.call_without_yielding(self._new_thread().start)

    def settle(self) -> None:
        """Waits briefly for members to finish moving to their new seats.

        If a move is interrupted, the broker counts that member's grant twice.
        """

        def settled() -> bool:
            # A member that has never had a seat has nothing to move.
            members = [member for member in self._session.members if member.terms is not None]
            moved = all(member.seated and member.stalls_at == math.inf for member in members)
            return self._troubled or not members or (moved and not self._session.pending)

        with self.lock:
            self._heard.wait_for(settled, fork.PATIENCE)

    def after_fork(self) -> None:
        """Leaves the child's copy with no member and no thread. The grants are the parent's."""
        self._reset()
        inherited = InheritedError(
            "this share was joined before fork(), so it belongs to the parent process; "
            "join again in the child"
        )
        for member in self._session.members:
            member.error, member.served, member.holder.until = inherited, False, -math.inf
            member.holder.after_fork()
        self._session = Session(self._notify)
        self._wakes.clear()

    def _send(self) -> None:
        if self._link is None:
            self._bell.put(None)
        else:
            self._to_send.notify_all()

    def _hang_up(self, patience: float) -> None:
        """Sends what is left, ends the stream, and waits until gRPC has no more to do."""
        with self.lock:
            if (link := self._link) is not None:
                link.ending = True
                self._to_send.notify_all()
                if link.answered:
                    self._heard.wait_for(lambda: self._link is not link, patience)
                self._drop(link, "")
            links = list(self._ended_links)
            self._bell.put(None)
        for link in links:
            link.close()
            _join(link.threads)

    def _supervise(self) -> None:
        this = threading.current_thread()
        while self._closed is None and not self._forking and self._thread is this:
            try:
                while self._chores:
                    self._chores.popleft()()
                loops.sweep()
                with self.lock:
                    delay, silent = self._attend(monotonic())
                if silent is not None:
                    silent.close()
            except Exception:
                _log.exception("the client's timers failed; trying again")
                delay = _LONGEST_WAIT
            sleep(self._bell, min(delay, _LONGEST_WAIT))

    def _attend(self, now: float) -> tuple[float, _Link | None]:
        """Does the work that is due.

        Returns the seconds until more is due, and the link that it dropped for not answering, if
        any.
        """
        session, link = self._session, self._link
        while self._nudged:
            session.touch(self._nudged.pop())
        # The sender runs timers too, and a stall that it has passed is no longer in `wake_at`.
        due = now >= min(session.wake_at, self._timers_at)
        session.poll(now, send=False)
        until = self._timers_at = session.wake_at
        if link is not None:
            if now >= link.answer_by or self._is_stalled(now, due=due):
                self._drop(link, "it took the connection but gave no answer")
                return 0.0, link
            if session.pending:
                self._to_send.notify_all()
            until = min(until, link.answer_by, self._give_up_at)
        elif session.pending:
            until = now
        elif session.members and not self._forking:
            if now >= self._retry_at:
                self._open(now)
            until = min(until, self._retry_at)
        return until - now, None

    def _is_stalled(self, now: float, *, due: bool) -> bool:
        """Whether the replica has been silent for too long. `due` says that a timer has rung."""
        if now >= self._give_up_at:
            self._give_up_at = math.inf
            return self._session.gives_up(now)
        if due and any(now >= member.gives_up_at for member in self._session.members):
            self._give_up_at = min(self._give_up_at, now + _CATCH_UP)
        return False

    def _open(self, now: float) -> None:
        addresses = self._settings.addresses
        address = addresses[self._backoff.address]
        short_try = len(addresses) > max(self._failures, 1)
        if self._is_green != green.is_patched():
            self._fail(address, _PATCHED_LATE, -math.inf)
            return
        try:
            metadata = self._settings.metadata()
            channel = self._settings.channel(address)
        except CommonpoolError as error:
            self._fail(address, str(error), -math.inf)
            return
        link = _Link(address, channel, now + _FIRST_TRY if short_try else math.inf)
        reader = threading.Thread(
            target=self._read, args=(link, metadata), name="commonpool-reader", daemon=True
        )
        reader.start()
        link.threads.append(reader)
        self._link = link
        self._session.connect()

    def _requests(self, link: _Link) -> Iterator[wire.ExchangeRequest]:
        session = self._session
        link.threads.append(threading.current_thread())
        while True:
            with self.lock:
                self._to_send.wait_for(
                    lambda: self._link is not link or session.pending or link.ending
                )
                if self._link is not link or not session.pending:
                    return
                wake_at = session.wake_at
                request = session.poll(monotonic())
                if session.wake_at < wake_at:
                    self._bell.put(None)
                self._heard.notify_all()
            if request is not None:
                yield request
                # Each draw has a caller waiting for it, and those cannot come faster than answers.
                if any(note.WhichOneof("kind") for note in request.notes):
                    time.sleep(_SEND_GAP)

    def _read(self, link: _Link, metadata: tuple[tuple[str, str], ...]) -> None:
        fault, refused = "it ended the stream", False
        try:
            stub = BrokerServiceStub(link.channel)
            for response in stub.Exchange(self._requests(link), metadata=metadata):
                with self.lock:
                    if self._link is not link:
                        break
                    if self._too_many_rejoins(link, response):
                        fault = "it kept asking members to join again"
                        break
                    self._receive(link, response)
        except grpc.RpcError as error:
            fault, refused = error.details() or error.code().name, error.code() in _REFUSALS
            if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                fault = "the server there is not a Commonpool broker"
        except Exception:
            # Another thread closed the channel, or the peer is not a broker. Either way, reconnect.
            fault = "its answer made no sense"
            _log.debug("the stream to %s failed", link.address, exc_info=True)
        with self.lock:
            if refused and self._link is link:
                for member in self._session.members:
                    # Members that have been served keep trying, since tokens get rotated.
                    if not member.served:
                        self.remove(member, DeniedError(f"the broker at {link.address}: {fault}"))
            link.heard = False
            self._drop(link, fault)
        link.close()

    def _receive(self, link: _Link, response: wire.ExchangeResponse) -> None:
        now, link.heard = monotonic(), True
        if not link.answered and any(map(is_answer, response.updates)):
            if self._troubled:
                _log.info("connected to the broker at %s", link.address)
            link.answered_at, link.answer_by, self._troubled = now, math.inf, False
        self._session.receive(response, now)
        if self._session.pending:
            self._to_send.notify_all()

    def _too_many_rejoins(self, link: _Link, response: wire.ExchangeResponse) -> bool:
        rejoins = sum(update.end.reason == wire.REASON_REJOIN for update in response.updates)
        if not rejoins:
            return False
        if (now := monotonic()) > link.rejoins_since + 1:
            link.rejoins, link.rejoins_since = 0, now
        link.rejoins += rejoins
        return link.rejoins > _MOST_REJOINS * len(self._session.members)

    def _drop(self, link: _Link, fault: str) -> None:
        if self._link is not link:
            return
        self._link = None
        alive = [old for old in self._ended_links if any(t.is_alive() for t in old.threads)]
        self._ended_links = [*alive, link]
        self._session.disconnect()
        for member in self._session.members:
            # Only an outage explains why a replica that is alive had to be given up on.
            if not (link.heard and member.obstacle and member.obstacle.kind == _OUTAGE):
                member.obstacle = None
        if not link.ending:
            self._fail(link.address, fault, monotonic() - link.answered_at)
        self._heard.notify_all()
        self._to_send.notify_all()
        self._bell.put(None)

    def _fail(self, address: str, fault: str, worked_for: float) -> None:
        proven = worked_for >= _STABLE_AFTER
        self._fault = fault
        self._failures = 0 if proven else self._failures + 1
        self._retry_at = monotonic() + self._backoff.after_failure(proven)
        if self._closed is None:
            level = logging.WARNING if self._failures <= 1 and worked_for >= 0 else logging.DEBUG
            _log.log(level, "lost the broker at %s: %r; trying again", address, fault)
        self._troubled = True
        if self._failures >= len(self._settings.addresses):
            for member in self._session.members:
                if isinstance(member, LiveMember) and not member.served:
                    member.offline_at = -math.inf
                    self._notify(member)


def _join(threads: list[threading.Thread]) -> None:
    for thread in threads:
        if thread.is_alive() and thread is not threading.current_thread():
            thread.join(_CLOSE_WAIT)
