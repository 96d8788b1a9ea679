"""A process that stops the command's group before the lease ends.

It reads each new `Deadline` as a line on its standard input. It writes one byte when it is ready,
and another before it signals the group. It runs as a script, with only the standard library, so
that it starts quickly and is not among the processes that are named `commonpool`.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from typing import NamedTuple

# The timeout of `select` does not count the time that a machine sleeps, so the clock is read often.
_LONGEST_SLEEP = 0.1


class Deadline(NamedTuple):
    """When the group gets TERM and KILL, by `now()`."""

    term_at: float
    kill_at: float
    #: The seconds from TERM to KILL if `commonpool run` dies before `term_at`.
    grace: float


def now() -> float:
    """The clock that the SDK times leases on."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC_RAW)
    return time.monotonic()


def signal_group(group: int, number: int) -> bool:
    """Signals a process group, and says whether any process was there to get it."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


class Watchdog:
    """The parent's end of a running watchdog."""

    _told: Deadline | None
    _orders: int
    _news: int

    def __init__(self, group: int) -> None:
        #: Whether it has begun to stop the group, as of the last `poll`.
        self.fired = False
        self._group = group
        self._start()

    def tell(self, deadline: Deadline) -> None:
        """Replaces the deadline. It has no effect once the watchdog has fired."""
        if deadline != self._told:
            # A line this short is written whole or not at all.
            with contextlib.suppress(BrokenPipeError, BlockingIOError):
                os.write(self._orders, " ".join(map(repr, deadline)).encode() + b"\n")
                self._told = deadline

    def poll(self) -> None:
        """Finds out whether it has fired, and replaces it if someone has killed it."""
        if self.fired or not select.select([self._news], [], [], 0)[0]:
            return
        self.fired = bool(os.read(self._news, 1))
        if not self.fired:
            self.close()
            self._start()

    def close(self) -> None:
        """Ends it, without any signal to the group."""
        with self._process:
            self._process.kill()

    def _start(self) -> None:
        self._told = None
        # In a session of its own it gets nothing that is sent to our group or from the terminal.
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(self._group)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._orders, self._news = self._process.stdin.fileno(), self._process.stdout.fileno()
        os.set_blocking(self._orders, False)
        if not os.read(self._news, 1):
            self.close()
            raise ChildProcessError(0, "its watchdog did not start")


def _watch(group: int) -> None:
    # A service manager sends these to every process of a service, and the command may outlast them.
    for name in ("HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "ALRM"):
        signal.signal(signal.Signals[f"SIG{name}"], signal.SIG_IGN)
    _report()
    kill_at = _wait_for_the_end()
    if kill_at is None:
        return
    _report()
    if now() < kill_at:
        signal_group(group, signal.SIGTERM)
        signal_group(group, signal.SIGCONT)
    while (left := kill_at - now()) > 0:
        # The number of a group that has ended may be given to another.
        if not signal_group(group, 0):
            return
        time.sleep(min(left, _LONGEST_SLEEP))
    signal_group(group, signal.SIGKILL)


def _wait_for_the_end() -> float | None:
    """Returns when the group must stop, with the time for KILL, or None if it never started."""
    deadline, unread = None, b""
    while True:
        left = None if deadline is None else min(max(deadline.term_at - now(), 0), _LONGEST_SLEEP)
        if select.select([0], [], [], left)[0]:
            if not (data := os.read(0, 65536)):
                return None if deadline is None else min(deadline.kill_at, now() + deadline.grace)
            *lines, unread = (unread + data).split(b"\n")
            if lines:
                deadline = Deadline(*map(float, lines[-1].split()))
        elif deadline is not None and now() >= deadline.term_at:
            return deadline.kill_at


def _report() -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(1, b".")


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
