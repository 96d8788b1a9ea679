"""One simulated client's connection: the SDK's session, on an event loop with no threads."""

import asyncio
import contextlib
import math
import random
from abc import ABC, abstractmethod

import grpc

from commonpool._base.clock import monotonic
from commonpool._base.errors import CommonpoolError, DeniedError
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool._transport.backoff import Backoff
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load.records import Log, Plan

_METHOD = "/commonpool.v1.BrokerService/Exchange"
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
_Call = grpc.aio.StreamStreamCall[bytes, bytes]


class LoadStream(ABC):
    """It carries one member at a time. A subclass adds that to the session, and drives it."""

    _member: Member

    def __init__(self, number: int, plan: Plan, log: Log) -> None:
        self.served = asyncio.Event()
        self.error: CommonpoolError | None = None
        self._number, self._plan, self._log = number, plan, log
        self._backoff = Backoff(len(plan.settings.addresses), random.Random(number))
        self._session = Session()
        self._call: _Call | None = None
        self._writing: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._leaving = False

    async def run(self) -> None:
        """Keeps a stream open until the client has left."""
        while True:
            answered = await self._stream()
            if self._session.members and not self._leaving:
                self._log.reconnects += 1
                await asyncio.sleep(self._backoff.after_failure(answered))
            elif self._leaving or not self._join_again():
                break
        self.served.set()

    @abstractmethod
    def begin(self, start: float) -> None:
        """Starts the load. It is measured from that time."""

    def leave(self) -> None:
        """Leaves for good."""
        self._leaving = True
        self._depart()

    @abstractmethod
    def _observe(self, now: float) -> None:
        """Logs what has become of the member. It is called before and after each change."""

    def _hear(self, response: wire.ExchangeResponse, now: float) -> None:  # noqa: B027
        """Logs what a response says, once it has been applied."""

    def _join_again(self) -> bool:
        """The member has gone. Says whether another has taken its place."""
        return False

    def _depart(self) -> None:
        self._session.remove(self._member, monotonic())
        self._step(monotonic())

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
        self._hear(response, now)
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
