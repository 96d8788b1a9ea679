"""Each wait is written once, as a generator, and run either on a thread or on an event loop.

A wait is called with `wake`, which any thread may call to make the wait check its condition again.
The wait yields the longest time to sleep, in seconds, and cleans up in `finally`, which covers
Ctrl-C and cancellation alike. On a loop that stops, a wait is closed, and begins anew if the loop
runs again.
"""

import asyncio
import queue
import sys
import threading
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from commonpool._base import loops

Result = TypeVar("Result")
Wake = Callable[[], object]
Steps = Generator[float, None, Result]
Wait = Callable[[Wake], Steps[Result]]

# Ctrl-C does not interrupt a lock on Windows.
_LONGEST_SLEEP = 0.25 if sys.platform == "win32" else 60.0


def block(wait: Wait[Result]) -> Result:
    """Runs a wait on this thread."""
    loops.sweep()
    bell: queue.SimpleQueue[None] = queue.SimpleQueue()
    steps = wait(lambda: bell.put(None))
    try:
        while True:
            sleep(bell, next(steps))
    except StopIteration as end:
        result: Result = end.value
        return result
    finally:
        steps.close()


def sleep(bell: "queue.SimpleQueue[None]", seconds: float) -> None:
    """Sleeps until something is put in the queue, and empties it."""
    try:
        bell.get(timeout=min(max(seconds, 0.0), _LONGEST_SLEEP))
        while not bell.empty():
            bell.get_nowait()
    except queue.Empty:
        pass


def as_long_as(
    holds: Callable[[], bool], every: float, steps: Steps[Result]
) -> Steps[Result | None]:
    """Runs a wait, and checks `holds` at least that often. Gives None as soon as it is false."""
    try:
        while True:
            yield min(next(steps), every)
            if not holds():
                return None
    except StopIteration as end:
        result: Result = end.value
        return result
    finally:
        steps.close()


class _Suspended(Generic[Result]):
    """A wait on an event loop. `park` and `wake` may be called from other threads."""

    __slots__ = ("_bell", "_call_soon", "_is_rung", "_loop", "_stepping", "_steps", "_wait")

    def __init__(self, wait: Wait[Result]) -> None:
        self._wait: Wait[Result] = wait
        self._loop = asyncio.get_running_loop()
        self._bell: asyncio.Future[None] | None = None
        self._is_rung = False
        self._steps: Steps[Result] | None = None
        self._stepping = threading.Lock()

    def step(self) -> float:
        with self._stepping:
            if self._steps is None:
                self._call_soon = loops.watch(self._loop, self.park)
                self._steps = self._wait(self.wake)
            return next(self._steps)

    async def sleep(self, seconds: float) -> None:
        self._bell = self._loop.create_future()
        timer = self._loop.call_later(min(seconds, _LONGEST_SLEEP), self._ring)
        try:
            await self._bell
        finally:
            timer.cancel()

    def wake(self) -> None:
        # Schedule only one callback at a time, so that they do not pile up in a blocked loop.
        if not self._is_rung:
            self._is_rung = True
            self._call_soon(self._ring)

    def _ring(self) -> None:
        # A wait that is not asleep is about to take a step, so nothing is lost.
        self._is_rung = False
        if self._bell is not None and not self._bell.done():
            self._bell.set_result(None)

    def close(self) -> None:
        with self._stepping:
            steps, self._steps = self._steps, None
            if steps is not None:
                loops.unwatch(self._loop, self.park)
                steps.close()

    def park(self) -> None:
        self.close()
        self.wake()


async def suspend(wait: Wait[Result]) -> Result:
    """Runs a wait on the running event loop."""
    loops.sweep()
    suspended = _Suspended(wait)
    try:
        while True:
            await suspended.sleep(suspended.step())
    except StopIteration as end:
        result: Result = end.value
        return result
    finally:
        suspended.close()
