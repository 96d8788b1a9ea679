"""A session that threads can share. A subclass carries its messages."""

import contextlib
import copy
import logging
import math
import os
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NoReturn

from commonpool._base.clock import monotonic
from commonpool._base.errors import (
    ClosedError,
    CommonpoolError,
    ExitingError,
    OutageTimeoutError,
    UnavailableError,
    UsageError,
    WaitTimeoutError,
)
from commonpool._base.waiting import Steps, Wake
from commonpool._protocol.holder import Holder
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool._transport import green
from commonpool.v1 import broker_pb2 as wire

_log = logging.getLogger("commonpool")
# A broker that has not answered a renewal for this many seconds is blamed for a timeout.
_SILENT = 1.0
# A member has this many seconds to find a seat before it counts as offline. A move takes far less.
_OFFLINE_AFTER = 1.0


class LiveMember(Member):
    """A member on the real clock. Its failures end only itself, since others share its threads."""

    def __init__(self, pool: str, tenant: str, holder: Holder, process: wire.Process) -> None:
        self.seated = False
        self.began = monotonic()
        #: From when it counts as offline, unless it has been seated and served by then.
        self.offline_at = self.began + _OFFLINE_AFTER
        super().__init__(pool, tenant, holder, process)

    def is_offline(self, now: float) -> bool:
        """Whether no broker serves it, for longer than a move from one to another takes."""
        if self.error is not None:
            return False
        if self.served and now >= self.holder.until:
            return True
        return not (self.seated and self.served) and now >= self.offline_at

    def unseat(self) -> None:
        if self.seated and self.served:
            self.offline_at = monotonic() + _OFFLINE_AFTER
        super().unseat()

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

    def __init__(self, tenant: str, timeout: float, name: str = "") -> None:
        self.lock = threading.RLock()
        self._tenant, self._name = tenant, name
        self._timeout = timeout
        self._session = Session(self._notify)
        self._wakes: dict[Member, set[Wake]] = {}
        self._closed: ClosedError | None = None

    def __reduce__(self) -> NoReturn:
        raise UsageError(
            "a client and what it gives cannot be copied or sent to another process; "
            "make a new Client there"
        )

    @property
    def connected(self) -> bool:
        """Whether a broker is serving every member that has joined, and there is one."""
        with self.lock:
            members = [member for member in self._session.members if member.served]
            return bool(members) and not any(map(self.outage_of, members))

    def start(self) -> None:  # noqa: B027
        """Call this before taking `lock` to add a member. A forked child needs it."""

    def abandon(self) -> None:  # noqa: B027
        """Closes soon, since the app has let go of everything. This call takes no lock."""

    def soon(self, action: Callable[[], object]) -> None:
        """Has the action done where it is safe to take `lock`, as it is not in a finaliser."""
        action()

    def add(self, pool: str, holder: Holder) -> LiveMember:
        """Starts seating a new member."""
        with self.lock:
            if self._closed is not None:
                raise copy.copy(self._closed)
            member = LiveMember(pool, self._tenant, holder, _this_process(self._name))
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

    def seated(
        self,
        member: LiveMember,
        wake: Wake,
        timeout: float = math.inf,
        *,
        or_offline: bool = False,
    ) -> Steps[None]:
        """Waits for the member's first grant, for no longer than the client's own timeout.

        With `or_offline` it waits only until the member counts as offline, which is no error.
        """

        def is_settled() -> object:
            return member.served or member.error or (or_offline and member.is_offline(monotonic()))

        if not is_settled():
            now, kind = monotonic(), OutageTimeoutError if timeout < math.inf else UnavailableError
            timeout = min(timeout, member.offline_at - now if or_offline else self._timeout)
            yield from self.until(member, is_settled, now + timeout, wake)
            if not is_settled():
                when, what = f"within {timeout:g} s", f"could not join pool {member.pool!r}"
                if obstacle := member.obstacle:
                    raise kind(f"{what} {when}: {obstacle.detail}")
                raise kind(f"{what}: {self.outage(when)}")
        check(member)

    def seated_if_possible(self, member: LiveMember, wake: Wake) -> Steps[None]:
        """As `seated`, but raises nothing, and stops when every address has failed.

        The client's timeout counts from the start of the join, so later callers do not wait again.
        """

        def is_settled() -> object:
            return member.served or member.error or member.offline_at == -math.inf

        yield from self.until(member, is_settled, member.began + self._timeout, wake)

    def outage_of(self, member: Member) -> str | None:
        """Says how no broker is serving the member, if none is. Call it under the lock."""
        now = monotonic()
        if member.obstacle and member.is_told_of_outage:
            return member.obstacle.detail
        if member.served and now >= member.holder.until:
            return self.outage("for a whole lease")
        if not member.seated or member.unanswered_for(now) > _SILENT:
            return self.outage("during the wait")
        return None

    def timed_out(self, member: Member, what: str, otherwise: str) -> WaitTimeoutError:
        """The error for a wait that timed out. `otherwise` is for a pool that is just full."""
        with self.lock:
            if outage := self.outage_of(member):
                return OutageTimeoutError(f"{what}: {outage}")
            return WaitTimeoutError(
                f"{what}: {member.obstacle.detail if member.obstacle else otherwise}"
            )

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


def _this_process(name: str) -> wire.Process:
    """It is read for each member, since a forked child has another pid."""
    # A host's name need not be valid UTF-8, and a message's text must be.
    host = socket.gethostname().encode(errors="replace").decode()
    return wire.Process(host=host, pid=os.getpid(), name=name)


def check(member: Member) -> None:
    """Raises the error that ended a member, if any, as a copy so that its traceback cannot grow."""
    if (error := member.error) is not None:
        if isinstance(error, ExitingError) and threading.current_thread().daemon:
            # Python is about to stop this thread anyway. This way it prints no traceback.
            raise green.quiet_exit()
        raise copy.copy(error) from error.__cause__
