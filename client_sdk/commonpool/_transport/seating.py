"""A session that threads can share. A subclass carries its messages."""

import contextlib
import copy
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NoReturn

from commonpool._base.clock import monotonic
from commonpool._base.errors import (
    ClosedError,
    CommonpoolError,
    ExitingError,
    UnavailableError,
    UsageError,
)
from commonpool._base.waiting import Steps, Wake
from commonpool._protocol.holder import Holder
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool.v1 import broker_pb2 as wire

_log = logging.getLogger("commonpool")
# A broker that has not answered a renewal for this many seconds is blamed for a timeout.
_SILENT = 1.0


class _ContainedMember(Member):
    """A member whose failures end only itself, since other members share the same threads."""

    def advance_to(self, now: float) -> None:
        with self._contained():
            super().advance_to(now)

    def poll(self, now: float) -> wire.Note | None:
        with self._contained():
            return super().poll(now)

    def receive(self, update: wire.Update, now: float) -> None:
        with self._contained():
            super().receive(update, now)

    def end(self, error: CommonpoolError, now: float) -> None:
        if self.served and not isinstance(error, ClosedError):
            # The app's next call raises this error too, but an app that only uses a callback makes
            # no more calls.
            _log.warning("a member has left pool %r: %r", self.pool, str(error))
        with contextlib.suppress(CommonpoolError), self._contained():
            super().end(error, now)

    @contextlib.contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except CommonpoolError:
            raise
        except BaseException as error:
            interrupted = not isinstance(error, Exception)
            if interrupted and threading.current_thread() is threading.main_thread():
                raise
            _log.exception("a member of pool %r failed", self.pool)
            raise CommonpoolError(
                f"this member of {self.pool!r} failed with {error!r} and has left; join again"
            ) from error


class Seating(ABC):
    """Keeps a client's members seated. Hold `lock` to read or alter a member or its holder."""

    #: Whether an answer takes no time, so that a call on an event loop may wait for it.
    answers_at_once = False

    def __init__(self, tenant: str, timeout: float) -> None:
        self.lock = threading.RLock()
        self._tenant = tenant
        self._timeout = timeout
        self._session = Session(self._notify)
        self._wakes: dict[Member, set[Wake]] = {}
        self._closed: ClosedError | None = None

    def __reduce__(self) -> NoReturn:
        raise UsageError(
            "a client and what it gives cannot be copied or sent to another process; "
            "make a new Client there"
        )

    def add(self, pool: str, holder: Holder) -> Member:
        """Starts seating a new member."""
        with self.lock:
            if self._closed is not None:
                raise copy.copy(self._closed)
            member = _ContainedMember(pool, self._tenant, holder)
            self._session.add(member)
            self._send()
            return member

    def touch(self, member: Member) -> None:
        """Sends what the app changed in a member's holder."""
        with self.lock:
            self._session.touch(member)
            self._notify(member)
            self._send()

    def remove(self, member: Member, error: CommonpoolError | None = None) -> None:
        """Ends a member and frees what it holds."""
        with self.lock:
            self._session.remove(member, monotonic(), error)
            self._send()

    def close(self, why: ClosedError | None = None) -> None:
        """Leaves every pool."""
        with self.lock:
            self._closed = (
                self._closed or why or ClosedError("this client is closed; make a new one")
            )
            for member in self._session.members:
                self.remove(member, self._closed)

    def until(
        self, member: Member, done: Callable[[], object], deadline: float, wake: Wake
    ) -> Steps[bool]:
        """Waits for `done()`, which is called under the lock at each change in the member."""
        try:
            while True:
                with self.lock:
                    if done():
                        return True
                    self._wakes.setdefault(member, set()).add(wake)
                if (left := deadline - monotonic()) <= 0:
                    return False
                yield left
        finally:
            with self.lock:
                wakes = self._wakes.get(member, set())
                wakes.discard(wake)
                if not wakes:
                    self._wakes.pop(member, None)

    def seated(self, member: Member, wake: Wake, timeout: float = float("inf")) -> Steps[None]:
        """Waits for the member's first grant, for no longer than the client's own timeout."""
        if not member.served:
            timeout = min(timeout, self._timeout)
            answered = yield from self.until(
                member, lambda: member.served or member.error, monotonic() + timeout, wake
            )
            if not answered:
                raise UnavailableError(
                    f"could not join pool {member.pool!r} within {timeout:g} s: {obstacle.detail}"
                    if (obstacle := member.obstacle)
                    else self.outage(f"within {timeout:g} s")
                )
        check(member)

    def why_not(self, member: Member, otherwise: str) -> str:
        """Why a wait timed out. `otherwise` is for a pool that works, and is just full."""
        with self.lock:
            now = monotonic()
            if member.obstacle is not None:
                return member.obstacle.detail
            if now >= member.holder.until:
                return self.outage("for a whole lease")
            if not member.seated or member.unanswered_for(now) > _SILENT:
                return self.outage("during the wait")
            return otherwise

    @abstractmethod
    def outage(self, when: str) -> str:
        """The text of an error that says that no broker answered, and what to do about it."""

    @abstractmethod
    def nudge(self, member: Member) -> None:
        """Asks for the member to be polled soon. This call takes no lock."""

    @abstractmethod
    def _send(self) -> None:
        """Called under the lock when the session has something to send."""

    def _notify(self, member: Member) -> None:
        for wake in list(self._wakes.get(member, ())):
            wake()


def check(member: Member) -> None:
    """Raises the error that ended a member, if any, as a copy so that its traceback cannot grow."""
    if (error := member.error) is not None:
        if isinstance(error, ExitingError) and threading.current_thread().daemon:
            # Python is about to stop this thread anyway. This way it prints no traceback.
            raise SystemExit
        raise copy.copy(error) from error.__cause__
