"""Each wait is written once, as a generator, and run either on a thread or on an event loop.

A wait is called with `wake`, which any thread may call to make the wait check its condition again.
The wait yields the longest time to sleep, in seconds, and cleans up in `finally`, which covers
Ctrl-C and cancellation alike.
"""

import asyncio
import contextlib
import queue
import sys
from collections.abc import Callable, Generator
from typing import TypeVar

Result = TypeVar("Result")
Wake = Callable[[], object]
Steps = Generator[float, None, Result]
Wait = Callable[[Wake], Steps[Result]]

# Ctrl-C does not interrupt a lock on Windows.
_LONGEST_SLEEP = 0.25 if sys.platform == "win32" else 60.0


def block(wait: Wait[Result]) -> Result:
    """Runs a wait on this thread."""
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


async def suspend(wait: Wait[Result]) -> Result:
    """Runs a wait on the running event loop."""
    loop = asyncio.get_running_loop()
    bell = asyncio.Event()
    rung = False

    def wake() -> None:
        nonlocal rung
        # Schedule only one callback at a time, so that they do not pile up in a blocked loop.
        if not rung:
            rung = True
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(bell.set)

    steps = wait(wake)
    try:
        while True:
            timer = loop.call_later(min(next(steps), _LONGEST_SLEEP), bell.set)
            try:
                await bell.wait()
            finally:
                timer.cancel()
            bell.clear()
            rung = False
    except StopIteration as end:
        result: Result = end.value
        return result
    finally:
        steps.close()
