"""One simulated client: the SDK's session and group on a connection of their own."""

import asyncio
import contextlib
import itertools
import math
import random
from collections.abc import Iterator

import grpc
import numpy as np

from commonpool._base.clock import monotonic
from commonpool._base.errors import CommonpoolError, DeniedError
from commonpool._protocol.group import Group
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool._transport.backoff import Backoff
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load.demand import DemandChange
from commonpool_broker.load.records import Log, Plan

_METHOD = "/commonpool.v1.BrokerService/Exchange"
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
# A higher want counts as granted once this much of the ask is held.
_NEARLY = 0.95
_Call = grpc.aio.StreamStreamCall[bytes, bytes]


class LoadClient:
    """A client whose agents share one want. It logs each change in holdings before reporting it."""

    def __init__(self, number: int, plan: Plan, terms: wire.Terms, log: Log, want: float) -> None:
        self.served = asyncio.Event()
        self.error: CommonpoolError | None = None
        self._number = number
        self._plan = plan
        self._terms = terms
        self._log = log
        self._rng = np.random.default_rng([plan.seed, number])
        self._backoff = Backoff(len(plan.settings.addresses), random.Random(number))
        self._session = Session()
        self._call: _Call | None = None
        self._writing: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._demand: asyncio.TimerHandle | None = None
        self._leaving = False
        self._state: tuple[float, ...] = ()
        self._until = math.inf
        self._rise: tuple[float, float] | None = None
        self._signal = (0, 0.0)
        self._wants: list[float] = []
        self._join(want)

    async def run(self) -> None:
        """Keeps a stream open until the client has left."""
        while True:
            answered = await self._stream()
            if self._session.members and not self._leaving:
                self._log.reconnects += 1
                await asyncio.sleep(self._backoff.after_failure(answered))
            elif self._successor is not None and not self._leaving:
                self._join(self._successor)
            else:
                break
        self.served.set()

    def play(self, script: Iterator[DemandChange], start: float) -> None:
        """Follows a script of changes, from that start time."""
        if change := next(script, None):
            delay = start + change.at - monotonic()
            loop = asyncio.get_running_loop()
            self._demand = loop.call_later(delay, self._change, change, script, start)

    def leave(self) -> None:
        """Leaves for good. A want that is still waiting counts with the time it has waited."""
        self._leaving = True
        if self._demand is not None:
            self._demand.cancel()
        if self._rise is not None:
            self._log.latencies.append(monotonic() - self._rise[0])
        self._depart()

    def _join(self, want: float) -> None:
        self._successor: float | None = None
        self._group = Group(self._plan.agents, None, None, self._rng)
        self._member = Member(self._plan.pool, self._plan.tenant, self._group)
        self._set_want(want)
        self._session.add(self._member)

    def _depart(self) -> None:
        self._rise = None
        self._session.remove(self._member, monotonic())
        self._step(monotonic())

    def _change(self, change: DemandChange, script: Iterator[DemandChange], start: float) -> None:
        if change.rejoin:
            self._successor = change.want
            self._depart()
        elif self._member.error is None:
            now, before = monotonic(), self._wants[0]
            self._set_want(change.want)
            if self._wants[0] > before and self._rise is None and self._member.served:
                claim, held = self._group.claims()[0], self._group.holds()[0]
                if claim.ask * _NEARLY > held or (claim.moving and self._terms.policy == "aimd"):
                    self._rise = (now, held)
            self._session.touch(self._member)
            self._step(now)
        self.play(script, start)

    def _set_want(self, shares: float) -> None:
        agents, want, self._wants = self._plan.agents, {}, []
        for resource in self._terms.resources:
            total = min(shares * resource.capacity / self._plan.clients, resource.capacity)
            if self._terms.policy == "binary":
                total = min(math.floor(total + self._rng.random()), agents)
                want[resource.name] = (np.arange(agents) < total).astype(np.float64)
            else:
                want[resource.name] = np.array(total / agents)
            self._wants.append(total)
        self._group.set_want(want)

    async def _stream(self) -> bool:
        settings, session, answered = self._plan.settings, self._session, False
        address = settings.addresses[self._backoff.address]
        async with settings.aio_channel(address) as channel:
            call: _Call = channel.stream_stream(_METHOD)(metadata=settings.metadata())
            self._call = call
            session.connect()
            self._step(monotonic())
            try:
                while isinstance(data := await call.read(), bytes):
                    answered = True
                    self._receive(data)
            except grpc.aio.AioRpcError as error:
                if error.code() in _REFUSALS:
                    self.error = DeniedError(error.details())
                    self.leave()
            except asyncio.CancelledError:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
            finally:
                if self._writing is not None:
                    self._writing.cancel()
            self._call = self._writing = None
            session.disconnect()
            self._step(monotonic())
        return answered

    def _receive(self, data: bytes) -> None:
        now, log = monotonic(), self._log
        log.traffic["messages_received"] += 1
        log.traffic["bytes_received"] += len(data)
        response = wire.ExchangeResponse.FromString(data)
        self._observe(now)
        was_in = self._member.error is None
        self._session.receive(response, now)
        if was_in and self._member.error is not None:
            self.error = self._member.error
        for update in response.updates:
            if update.HasField("terms"):
                capacities = tuple(resource.capacity for resource in update.terms.resources)
                if not log.capacities or log.capacities[-1][1:] != capacities:
                    log.capacities.append((now, *capacities))
            if update.HasField("signal") and self._member.served:
                number, heard = self._signal
                if update.signal.round == number + 1:
                    log.lags.append(max(now - heard - self._terms.round, 0.0))
                self._signal = (update.signal.round, now)
        if self._member.served:
            self.served.set()
        self._step(now)

    def _step(self, now: float) -> None:
        session, call = self._session, self._call
        self._observe(now)
        due = now >= session.wake_at
        request = session.poll(monotonic(), send=self._writing is None)
        if call is not None and due and session.gives_up(now):
            call.cancel()
        elif call is not None and self._writing is None and (request or not session.members):
            self._writing = asyncio.create_task(self._write(call, request))
        if session.wake_at < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at, delay = session.wake_at, max(session.wake_at - now, 0.001)
            self._timer = asyncio.get_running_loop().call_later(delay, self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._step(monotonic())

    async def _write(self, call: _Call, request: wire.ExchangeRequest | None) -> None:
        with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            if request is None:
                await call.done_writing()
                return
            data = request.SerializeToString()
            self._log.traffic["messages_sent"] += 1
            self._log.traffic["bytes_sent"] += len(data)
            await call.write(data)
            if call is self._call:
                self._writing = None
                if self._session.pending or not self._session.members:
                    self._step(monotonic())

    def _observe(self, now: float) -> None:
        """Logs any change in what the client holds. A lapse is dated to when the lease ended."""
        size, states = len(self._wants), self._log.states
        if now >= self._until and any(self._state[size:]):
            self._log.lapses += 1
            self._state = (*self._state[:size], *itertools.repeat(0.0, size))
            states.append((self._until, self._number, *self._state))
        group = self._group
        self._until = group.until
        holds = group.holds() if now < group.until else [0.0] * size
        wants = self._wants if self._member.error is None else [0.0] * size
        if (state := (*wants, *holds)) != self._state:
            self._state = state
            states.append((now, self._number, *state))
        if self._rise is not None:
            began, before = self._rise
            claim = group.claims()[0]
            if holds[0] >= claim.ask * _NEARLY and (holds[0] > before or not claim.moving):
                self._log.latencies.append(now - began)
                self._rise = None
