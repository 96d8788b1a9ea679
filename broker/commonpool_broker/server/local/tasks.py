"""Work that must not stop halfway because its caller has hung up."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Tasks:
    """Refers to each task until it ends, since the event loop does so only weakly."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, _Result]) -> asyncio.Task[_Result]:
        """Starts work that nobody has to wait for."""
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def run_to_its_end(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """Waits for the work, which goes on if the wait is cancelled."""
        return await asyncio.shield(self.start(work))

    async def finish(self, seconds: float) -> None:
        """Waits for what has been started, for at most that long."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)
