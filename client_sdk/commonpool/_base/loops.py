"""Keeps waits on an event loop that no longer runs from blocking other callers.

Such a wait never gets its turn to clean up, so whichever thread calls `sweep` does that for it.
"""

import asyncio
import contextlib
import math
import os
from collections import deque
from collections.abc import Callable

from commonpool._base.clock import monotonic

# A loop that is stopped but not closed may be run again at any moment, as a GUI does. Its waits
# keep their places for this many seconds.
_GRACE = 0.5


class _Loop:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        #: For each wait, the call that makes it give up its place.
        self.parks: set[Callable[[], object]] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.stopped_at = math.inf
        self._loop, self._calls, self._is_woken = loop, deque[Callable[[], object]](), False

    def note_running(self) -> None:
        self.stopped_at = math.inf

    def call_soon(self, call: Callable[[], object]) -> None:
        """For any thread. Calls that come together share one wake-up, which is a system call."""
        self._calls.append(call)
        if not self._is_woken:
            self._is_woken = True
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._run_calls)

    def _run_calls(self) -> None:
        self._is_woken = False
        while self._calls:
            self._calls.popleft()()


# Only a loop's own thread adds to its entry, and others change it only while it is not running.
_loops: dict[asyncio.AbstractEventLoop, _Loop] = {}
# The parent's waits, in a forked child. If they were collected they would clean up, under locks
# that one of the parent's threads may have held.
_inherited: list[_Loop] = []


def _set_aside() -> None:
    _inherited.extend(_loops.values())
    _loops.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_set_aside)


def _entry(loop: asyncio.AbstractEventLoop) -> _Loop:
    return _loops.get(loop) or _loops.setdefault(loop, _Loop(loop))


def _forget_if_empty(loop: asyncio.AbstractEventLoop) -> None:
    if (entry := _loops.get(loop)) and not (entry.parks or entry.tasks):
        _loops.pop(loop, None)


def watch(
    loop: asyncio.AbstractEventLoop, park: Callable[[], object]
) -> Callable[[Callable[[], object]], None]:
    """Has `park` called, on any thread, if the loop stops or closes before `unwatch`.

    Gives a function with which any thread can have the loop make a call.
    """
    (entry := _entry(loop)).parks.add(park)
    return entry.call_soon


def unwatch(loop: asyncio.AbstractEventLoop, park: Callable[[], object]) -> None:
    """Undoes `watch`, if it is still in force."""
    if entry := _loops.get(loop):
        entry.parks.discard(park)
        _forget_if_empty(loop)


def keep(task: "asyncio.Task[None]") -> None:
    """Refers to a task until it ends or its loop closes, since a loop does so only weakly."""
    loop = task.get_loop()
    tasks = _entry(loop).tasks
    tasks.add(task)
    task.add_done_callback(tasks.discard)
    task.add_done_callback(lambda _: _forget_if_empty(loop))


def sweep() -> None:
    """Parks the waits of loops that are closed or have been stopped for a while. Hold no lock."""
    for loop, entry in _loops.copy().items():
        if loop.is_running():
            continue
        if loop.is_closed():
            _loops.pop(loop, None)
        elif entry.stopped_at == math.inf:
            entry.stopped_at = monotonic()
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(entry.note_running)
        if loop.is_closed() or monotonic() >= entry.stopped_at + _GRACE:
            for park in entry.parks.copy():
                park()
