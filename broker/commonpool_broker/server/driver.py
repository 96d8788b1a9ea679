"""Drives a replica's pools on the event loop, against the books in Redis."""

import asyncio
import contextlib
import logging
import math
import random
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from commonpool._base.clock import monotonic
from commonpool_broker.books.store import BooksError, Registration, Store
from commonpool_broker.model.records import Notice, Write
from commonpool_broker.model.spec import PoolSpec
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica
from commonpool_broker.server.meters import Meters
from commonpool_broker.server.process import busy_seconds
from commonpool_broker.server.stretch import Stretch

_log = logging.getLogger(__name__)
_HEARTBEAT, _RETRY = 0.5, 0.2
# The first few failures come with any outage, which has a warning of its own.
_SUBSCRIPTIONS_BEFORE_WARNING = 5
_CAUSES_REMEMBERED = 8
# The loop's timers are no finer than this.
_TICK = 0.001
_QUICKEST_TIMEOUT, _SLOWEST_TIMEOUT = 0.5, 2.5


@dataclass(slots=True)
class _Running:
    at: float = math.inf
    timer: asyncio.TimerHandle | None = None
    write: asyncio.Task[None] | None = None
    #: The failure that was last logged.
    fault: str = ""


class Driver:
    """`intact` says that Redis is known to have lost no write before this start."""

    def __init__(self, store: Store, meters: Meters, *, intact: bool) -> None:
        self.replica = Replica(random.SystemRandom(), self._schedule)
        #: Why Redis cannot be used, or None while it can.
        self.fault: str | None = "not connected yet"
        self._store = store
        self._meters = meters
        self._intact = intact
        self._running: dict[Pool, _Running] = {}
        self._unregistered: list[Pool] = []
        self._since: float | None = None
        self._failed_subscriptions = 0
        self._stretch = Stretch(busy_seconds, monotonic())
        self._wake = asyncio.Event()
        self._crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def define(self, specs: Mapping[str, PoolSpec]) -> None:
        """Makes the pools match a config."""
        self._unregistered += self.replica.define(specs, monotonic())
        self._wake.set()

    async def run(self) -> None:
        """Keeps in touch with Redis until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._beat())
                tasks.create_task(self._subscribe())
                await self._crash
        finally:
            running, self._running = self._running, {}
            for each in running.values():
                if each.timer is not None:
                    each.timer.cancel()
                if each.write is not None:
                    each.write.cancel()
            await self._store.close()

    async def drain(self, seconds: float) -> None:
        """Closes every pool, and stays to hand seats over for as long as that is of use."""
        alone = all(pool.replicas == 1 for pool in self._running)
        self.define({})
        deadline = monotonic() + (_HEARTBEAT if alone else seconds)
        while self._running and monotonic() < deadline and self.fault is None:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _beat(self) -> None:
        # One outage shows as several causes in turn, since a failed call closes connections.
        logged: deque[str] = deque(maxlen=_CAUSES_REMEMBERED)
        while True:
            self._wake.clear()
            try:
                await self._register()
            except BooksError as error:
                self._meters.redis_errors.inc()
                self.fault = str(error)
                if self.fault not in logged:
                    logged.append(self.fault)
                    _log.warning("cannot use Redis at %s: %s", self._store.location, error)
                await asyncio.sleep(_RETRY)
                continue
            if self.fault is not None:
                _log.info("connected to Redis at %s", self._store.location)
            self.fault = None
            logged.clear()
            # Python 3.11's wait_for would swallow a cancellation that comes with the wake.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_HEARTBEAT):
                    await self._wake.wait()

    async def _register(self) -> None:
        pools = list(self._unregistered)
        names = [pool.spec.name for pool in pools]
        # `intact` is about the server as it was at our start, so only the first call may use it.
        intact, self._intact = self._intact, False
        listed = await self._store.register(names, intact=intact)
        del self._unregistered[: len(pools)]
        for pool in pools:
            if intact or _is_first(pool.spec, listed):
                pool.intact_until = listed.now + pool.spec.lease
            self._running[pool] = _Running()
            self._schedule(pool)
        if self._since not in (None, listed.since):
            await self._store.register(list(self.replica.pools))
        self._since = listed.since

    async def _subscribe(self) -> None:
        while True:
            if self.fault is None:
                try:
                    await self._store.listen(self._catch_up, self._notice)
                except BooksError as error:
                    self._meters.redis_errors.inc()
                    self._failed_subscriptions += 1
                    lasting = self._failed_subscriptions == _SUBSCRIPTIONS_BEFORE_WARNING
                    message = "cannot subscribe in Redis, so hand-over between replicas is slow: %s"
                    _log.log(logging.WARNING if lasting else logging.DEBUG, message, error)
            await asyncio.sleep(_RETRY)

    def _catch_up(self) -> None:
        self._failed_subscriptions = 0
        for pool in self._running:
            pool.changed(monotonic())
            self._schedule(pool)

    def _notice(self, name: str, notice: Notice) -> None:
        pool = self.replica.pools.get(name)
        # A closed pool still has to hear that its members have moved.
        closed = len(self._running) > len(self.replica.pools) - len(self._unregistered)
        for each in [p for p in self._running if p.spec.name == name] if closed else [pool]:
            if each is not None:
                each.notice(notice, monotonic())
                self._schedule(each)

    def _schedule(self, pool: Pool) -> None:
        running = self._running.get(pool)
        if running is None or (at := pool.wake_at) >= running.at:
            return
        if running.timer is not None:
            running.timer.cancel()
        running.at, delay = at, max(at - monotonic(), _TICK)
        running.timer = asyncio.get_running_loop().call_later(delay, self._turn, pool, running)

    def _turn(self, pool: Pool, running: _Running) -> None:
        pool.shortest_round = self._stretch.shortest_round(monotonic())
        running.at, running.timer = math.inf, None
        with self._or_crash():
            if write := pool.poll(monotonic()):
                running.write = asyncio.create_task(self._write(pool, running, write))
            self._schedule(pool)

    @contextlib.contextmanager
    def _or_crash(self) -> Iterator[None]:
        # A pool that stopped half way through a step cannot be trusted. A dead replica is safe.
        try:
            yield
        except Exception as error:
            if not self._crash.done():
                self._crash.set_exception(error)

    async def _write(self, pool: Pool, running: _Running, write: Write) -> None:
        with self._or_crash():
            await self._exchange(pool, running, write)
            if pool.finished:
                self._running.pop(pool, None)
            self._schedule(pool)

    async def _exchange(self, pool: Pool, running: _Running, write: Write) -> None:
        name, began = pool.spec.name, monotonic()
        seconds = min(max(pool.spec.lease / 4, _QUICKEST_TIMEOUT), _SLOWEST_TIMEOUT)
        try:
            reply = await self._store.exchange(name, write, seconds)
        except BooksError as error:
            self._meters.redis_errors.inc()
            if self.fault is None and running.fault != str(error) and not self._wake.is_set():
                _log.warning("cannot write the books of pool %r: %s", name, error)
                running.fault = str(error)
            self._wake.set()
            pool.fail(monotonic())
        else:
            self._meters.redis_latency.observe(monotonic() - began)
            running.fault, recovery = "", pool.ledger.recovery
            pool.receive(reply, monotonic())
            if recovery is None and pool.ledger.recovery is not None:
                _log.warning(
                    "the books of pool %r are new or may have lost writes, so capacity that no "
                    "member holds is kept back for %.1f s",
                    name,
                    pool.ledger.recovery - reply.now,
                )


def _is_first(spec: PoolSpec, listed: Registration) -> bool:
    """A pool that was running when the list was lost would have been put back on it by now."""
    return spec.name in listed.added and listed.now - listed.since > spec.lease + 2 * _HEARTBEAT
