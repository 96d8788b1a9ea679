"""One process's part of the simulated clients."""

import asyncio
import gc
import os
import signal
from multiprocessing.connection import Connection

import uvloop

from commonpool._base.clock import monotonic
from commonpool._base.errors import UnavailableError
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load.client import LoadClient
from commonpool_broker.load.limiters import LoadLimiter
from commonpool_broker.load.records import Log, Plan
from commonpool_broker.load.stream import LoadStream
from commonpool_broker.server.process import busy_seconds, prepare_for_many_connections

_JOINING_AT_ONCE = 200
_JOIN_PATIENCE, _LEAVE_PATIENCE = 30.0, 15.0


def work(plan: Plan, terms: bytes, numbers: range, parent: Connection) -> None:
    """The main function of a worker process.

    It sends the parent a count for each batch of clients that joins, receives the start time, and
    finally sends its log or an error.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    prepare_for_many_connections()
    try:
        uvloop.run(_Worker(plan, wire.Terms.FromString(terms), parent).run(numbers))
    except (EOFError, BrokenPipeError):
        return


class _Worker:
    def __init__(self, plan: Plan, terms: wire.Terms, parent: Connection) -> None:
        self._plan = plan
        self._terms = terms
        self._parent = parent
        self._log = Log()
        self._clients: list[LoadStream] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def run(self, numbers: range) -> None:
        try:
            for first in range(0, len(numbers), _JOINING_AT_ONCE):
                await self._join(numbers[first : first + _JOINING_AT_ONCE])
            # These objects last the whole run, and garbage collection over them would cause pauses.
            gc.freeze()
            await self._heard(None)
            if start := self._parent.recv():
                await self._measure(start)
        except UnavailableError as error:
            self._parent.send(error)
        finally:
            for client in self._clients:
                client.leave()
            await asyncio.wait(self._tasks, timeout=_LEAVE_PATIENCE)
        self._parent.send(next((c.error for c in self._clients if c.error), self._log))

    async def _join(self, numbers: range) -> None:
        plan, log = self._plan, self._log
        batch = [
            LoadLimiter(n, plan, log) if plan.calls else LoadClient(n, plan, self._terms, log)
            for n in numbers
        ]
        self._clients += batch
        self._tasks += [asyncio.create_task(client.run()) for client in batch]
        try:
            async with asyncio.timeout(_JOIN_PATIENCE):
                for client in batch:
                    await client.served.wait()
        except TimeoutError:
            raise UnavailableError(
                f"client {numbers[-1]} or so was not seated within {_JOIN_PATIENCE:g} s; "
                "try fewer clients, and check the limit on open files at both ends"
            ) from None
        self._parent.send(next((c.error for c in batch if c.error), len(batch)))

    async def _measure(self, start: float) -> None:
        for client in self._clients:
            client.begin(start)
        if await self._heard(start - monotonic()):
            return
        log, before = self._log, self._log.traffic.copy()
        log.lags.clear()
        used = busy_seconds()
        await self._heard(start + self._plan.seconds - monotonic())
        busy = busy_seconds() - used
        log.busy, log.measured = busy / (monotonic() - start), log.traffic - before

    async def _heard(self, seconds: float | None) -> bool:
        """Waits for the parent to send a message or close the pipe. Returns False on timeout."""
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._parent.fileno(), readable.set)
        try:
            await asyncio.wait_for(readable.wait(), seconds)
        except TimeoutError:
            return False
        finally:
            loop.remove_reader(self._parent.fileno())
            # The loop leaves the pipe non-blocking, and a long log needs blocking writes.
            os.set_blocking(self._parent.fileno(), True)
        return True
