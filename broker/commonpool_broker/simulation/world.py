"""Clients, replicas and books joined by in-memory links, on a clock that jumps between events.

Only the wiring is simulated. A subclass can pass messages differently, to model faults.
"""

import heapq
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from commonpool._model.spec import PoolSpec
from commonpool._protocol.holder import Holder
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.books.key_memory import MemoryKeys
from commonpool_broker.books.memory import MemoryBooks, StaleWriteError
from commonpool_broker.model.gossip import Gossip
from commonpool_broker.model.keys import KeyCount, KeyVerdict
from commonpool_broker.model.records import Notice, Refresh, Refreshed, Reply, Write
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica
from commonpool_broker.replica.stream import Stream

Action = Callable[[], object]


class World:
    """One event queue. Events at the same time run in the order they were made."""

    def __init__(self, specs: Iterable[PoolSpec], *, replicas: int = 1, seed: int = 0) -> None:
        self.now = 0.0
        #: The seconds that each message takes.
        self.delay = 0.0
        #: The time by the books' clock when `now` is 0, which places calendar quotas.
        self.epoch = 0.0
        self.specs = {spec.name: spec for spec in specs}
        self.random = random.Random(seed)
        self.books: defaultdict[str, MemoryBooks] = defaultdict(MemoryBooks)
        self.keys: defaultdict[str, MemoryKeys] = defaultdict(MemoryKeys)
        #: How many requests, responses, writes and gossip have been sent.
        self.requests = self.responses = self.writes = self.gossip = 0
        self.clients: list[WorldClient] = []
        self._queue: list[tuple[float, int, Action]] = []
        self._order = itertools.count()
        self.brokers = [WorldBroker(self, first=True) for _ in range(replicas)]

    def rng(self) -> np.random.Generator:
        """A new generator for one member, drawn from the world's seed."""
        return np.random.default_rng(self.random.getrandbits(64))

    def join(self, pool: str, holder: Holder, tenant: str = "") -> "WorldClient":
        """A new client with one member, on the next replica in turn."""
        client = WorldClient(self, Member(pool, tenant, holder))
        client.connect(self.brokers[len(self.clients) % len(self.brokers)])
        self.clients.append(client)
        return client

    def at(self, time: float, action: Action) -> None:
        """Schedules an action."""
        # A numpy number would spread from the clock to all arithmetic, which is then far slower.
        heapq.heappush(self._queue, (max(float(time), self.now), next(self._order), action))

    def run_until(self, time: float) -> None:
        """Runs every event up to and at that time."""
        queue = self._queue
        while queue and queue[0][0] <= time:
            self.now, _, action = heapq.heappop(queue)
            action()
        self.now = float(time)

    def run(self, seconds: float) -> None:
        """Lets time pass."""
        self.run_until(self.now + seconds)

    def carry(self, sender: object, receiver: object, message: object, deliver: Action) -> None:
        """Passes a message between a client, a broker and the books.

        This version delivers every message, after `delay`.
        """
        if self.delay:
            self.at(self.now + self.delay, deliver)
        else:
            deliver()


class Process:
    """A broker or a client. A subclass can give it a clock of its own, or stop it."""

    def __init__(self, world: World) -> None:
        self.world = world

    @property
    def now(self) -> float:
        """The time on its clock."""
        return self.world.now

    def at(self, time: float, action: Action) -> None:
        """Schedules an action for a time on its clock."""
        self.world.at(time, action)


class Alarm:
    """Calls an action at the earliest time it has been set to."""

    def __init__(self, clock: World | Process, action: Action) -> None:
        self._clock = clock
        self._action = action
        self._at = math.inf

    def set(self, time: float) -> None:
        """Asks for a call no later than `time`."""
        if time < self._at:
            self._at = time
            self._clock.at(time, partial(self._ring, time))

    def _ring(self, time: float) -> None:
        if time == self._at:
            self._at = math.inf
            self._action()


class WorldBroker(Process):
    """Drives a replica as the server does."""

    def __init__(self, world: World, *, first: bool = False) -> None:
        super().__init__(world)
        self.alarms: dict[Pool, Alarm] = {}
        self.replica = Replica(world.random, self._schedule)
        for pool in self.define():
            pool.intact_until = math.inf if first else 0.0

    def define(self, specs: Mapping[str, PoolSpec] | None = None) -> list[Pool]:
        """Loads pool definitions, by default the world's, and gives the pools that are new."""
        opened = self.replica.define(self.world.specs if specs is None else specs, self.now)
        for pool in opened:
            self.alarms[pool] = Alarm(self, partial(self.poll, pool))
            self._schedule(pool)
        return opened

    def poll(self, pool: Pool) -> None:
        """Polls a pool, and sends its write to the books if it has one."""
        if write := pool.poll(self.now):
            self.world.writes += 1
            self.send(pool, write)
        if news := pool.gossip(self.now):
            self.world.gossip += 1
            self.publish(pool.spec.name, news)
        if counts := pool.keys.batch():
            self.count_keys(pool, counts)
        self._schedule(pool)

    def count_keys(self, pool: Pool, counts: list[KeyCount]) -> None:
        """Has the books count a batch of keys."""
        world, spec = self.world, pool.rules.spec
        books = world.books[spec.name]

        def count() -> None:
            verdicts = world.keys[spec.name].count(spec, counts, world.epoch + world.now)
            world.carry(books, self, verdicts, partial(self.keys_counted, pool, verdicts))

        world.carry(self, books, counts, count)

    def keys_counted(self, pool: Pool, verdicts: list[KeyVerdict]) -> None:
        """Hands a pool the verdicts on its keys."""
        pool.keys_counted(verdicts, self.now)
        self._schedule(pool)

    def publish(self, name: str, news: Gossip) -> None:
        """Sends a gossip message to the other brokers, by way of the books."""
        world = self.world

        def deliver() -> None:
            for broker in world.brokers:
                world.carry(world.books[name], broker, news, partial(broker.notice, name, news))

        world.carry(self, world.books[name], news, deliver)

    def send(self, pool: Pool, write: Write | Refresh) -> None:
        """Sends a write to the books."""
        books = self.world.books[pool.spec.name]
        self.world.carry(self, books, write, partial(self._store, pool, write))

    def _store(self, pool: Pool, write: Write | Refresh) -> None:
        world, name = self.world, pool.spec.name
        books = world.books[name]
        try:
            reply, notice = books.exchange(write, world.epoch + world.now)
        except StaleWriteError:
            return
        world.carry(books, self, reply, partial(self.answer, pool, write, reply))
        for broker in world.brokers:
            if notice is not None and (broker is not self or len(self.alarms) > len(world.specs)):
                world.carry(books, broker, notice, partial(broker.notice, name, notice))

    def answer(self, pool: Pool, write: Write | Refresh, reply: Reply | Refreshed) -> None:
        """Hands a pool the reply to its write."""
        pool.receive(reply, self.now)
        self._schedule(pool)

    def notice(self, name: str, notice: Notice | Gossip) -> None:
        """Hands a published notice to the pools of that name."""
        for pool in list(self.alarms):
            if pool.spec.name == name:
                pool.notice(notice, self.now)
                self._schedule(pool)

    def _schedule(self, pool: Pool) -> None:
        if pool.finished:
            self.alarms.pop(pool, None)
        else:
            self.alarms[pool].set(pool.wake_at)


class WorldClient(Process):
    """Drives a session with one member as the SDK does."""

    def __init__(self, world: World, member: Member) -> None:
        super().__init__(world)
        self.member = member
        self.session = Session()
        self.session.add(member)
        self.broker: WorldBroker | None = None
        self.stream: Stream | None = None
        self._alarm = Alarm(self, self.poll)

    def connect(self, broker: WorldBroker) -> None:
        """Opens a new stream, and abandons the old one if there is one."""
        self.disconnect()
        flush = Alarm(self, lambda: self._flush(broker, stream))
        stream = Stream(broker.replica, None, lambda: flush.set(self.now))
        self.broker, self.stream = broker, stream
        self.session.connect()
        self.touch()

    def disconnect(self) -> None:
        """Breaks the stream, as a crash or a network fault would."""
        stream, self.stream = self.stream, None
        self.session.disconnect()
        if stream is not None:
            self.world.carry(self, self.broker, None, lambda: stream.close(self.now))

    def touch(self) -> None:
        """Call this after changing the holder."""
        self.session.touch(self.member)
        self._alarm.set(self.now)

    def leave(self) -> None:
        """Leaves cleanly."""
        self.session.remove(self.member, self.now)
        self._alarm.set(self.now)

    def poll(self) -> None:
        """Polls the session, and sends its request if it has one."""
        now = self.now
        due = now >= self.session.wake_at
        if request := self.session.poll(now):
            self.world.requests += 1
            self.send(request)
        if due and self.stream is not None and self.session.gives_up(now):
            self.move_on()
        self._alarm.set(self.session.wake_at)

    def send(self, request: wire.ExchangeRequest) -> None:
        """Sends a request on the open stream."""
        stream = self.stream
        assert stream is not None
        self.world.carry(
            self, self.broker, request, lambda: stream.receive(request.notes, self.now)
        )

    def move_on(self) -> None:
        """Gives up on a stream that has gone silent."""
        self.connect(self.world.random.choice(self.world.brokers))

    def _flush(self, broker: WorldBroker, stream: Stream) -> None:
        while response := stream.poll():
            self.world.responses += 1
            self.world.carry(broker, self, response, partial(self._receive, stream, response))

    def _receive(self, stream: Stream, response: wire.ExchangeResponse) -> None:
        if stream is self.stream:
            self.session.receive(response, self.now)
            self.poll()
