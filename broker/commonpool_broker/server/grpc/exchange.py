"""The Exchange RPC: one client's stream, joined to the replica."""

import asyncio
import gc
import logging
from collections.abc import AsyncIterable, Sequence
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError

from commonpool._base.clock import monotonic
from commonpool._inputs import limits
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.seats import TenantCounts
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.replica import Replica
from commonpool_broker.replica.stream import Stream
from commonpool_broker.server.access.callers import BAD_TOKEN
from commonpool_broker.server.access.gate import GrpcGate
from commonpool_broker.server.access.tokens import Identity
from commonpool_broker.server.telemetry.meters import BrokerMeters

_log = logging.getLogger(__name__)
_Context = grpc.aio.ServicerContext[bytes, wire.ExchangeResponse]
_Ending = tuple[grpc.StatusCode, str]
_LEAVING = (grpc.StatusCode.UNAVAILABLE, "this replica is shutting down")
_WINDOW = 0.1
# A long request is handled in parts of this many notes, and other streams get their turns between.
_NOTES_PER_TURN = 100
_FEWEST_CALLS_TO_COLLECT = 500


class _Call:
    """Reads in the call's own task, and has a task to write only while there is output."""

    def __init__(self, replica: Replica, caller: Identity | None, context: _Context) -> None:
        self.caller = caller
        self.tenant = tenant = caller.tenant if caller else None
        self.context = context
        self.ending: _Ending | None = None
        self._stream = Stream(replica, tenant, self._on_output, _host_of(context.peer()))
        self._writer: asyncio.Task[None] | None = None
        self._deadline = asyncio.timeout(None)
        self._window_began = 0.0
        self._notes = self._joins = self._draws = 0
        self._members: set[int] = set()

    async def run(self) -> None:
        """Serves until the client ends the stream or `end` is called."""
        try:
            async with self._deadline:
                while isinstance(data := await self.context.read(), bytes):
                    await self._handle(wire.ExchangeRequest.FromString(data).notes)
        except TimeoutError:
            _log.debug("ended a stream: %s", self.ending)
        except (ContractError, DecodeError) as error:
            self.ending = (grpc.StatusCode.INVALID_ARGUMENT, f"bad request: {error}")
            _log.debug("ended a stream: %s", self.ending)
        finally:
            self._stream.close(monotonic())
            if self._writer is not None:
                self._writer.cancel()
            # Break the cycle between the stream and this call, since collections are rare.
            del self._stream

    def end(self, ending: _Ending) -> None:
        """Ends the stream from this side."""
        if self.ending is None:
            self.ending = ending
            self._deadline.reschedule(0)

    async def _handle(self, notes: Sequence[wire.Note]) -> None:
        if len(notes) > limits.NOTES_PER_REQUEST:
            raise ContractError(f"it has over {limits.NOTES_PER_REQUEST:,} notes")
        for first in range(0, len(notes) or 1, _NOTES_PER_TURN):
            part, now = notes[first : first + _NOTES_PER_TURN], monotonic()
            self._stream.receive(part, now)
            if (pause := self._pause(part, now)) or len(notes) > _NOTES_PER_TURN:
                await asyncio.sleep(pause)

    def _pause(self, notes: Sequence[wire.Note], now: float) -> float:
        # A pause in reading slows the client down, and it then sends only its newest state.
        if now >= self._window_began + _WINDOW:
            self._window_began, self._notes, self._joins, self._members = now, 0, 0, set()
            self._draws = 0
        self._notes += not notes
        for note in notes:
            self._members.add(note.member)
            kind = note.WhichOneof("kind")
            self._joins += kind == "join"
            if note.HasField("draws"):
                self._draws += len(note.draws.draws) or 1
            self._notes += kind is not None or not note.HasField("draws")
        members = min(max(len(self._members), 1), limits.MEMBERS_PER_STREAM)
        spent = self._notes / (limits.REPORTS_PER_SECOND * members)
        spent += self._joins / limits.JOINS_PER_SECOND + self._draws / limits.DRAWS_PER_SECOND
        return self._window_began + spent - now if spent > _WINDOW else 0.0

    def _on_output(self) -> None:
        if self._writer is None:
            self._writer = asyncio.create_task(self._write(self._stream))

    async def _write(self, stream: Stream) -> None:
        try:
            while response := stream.poll():
                await self.context.write(response)
        except (grpc.aio.BaseError, asyncio.InvalidStateError) as error:
            _log.debug("a stream broke during a write: %r", error)
            # The stream is broken, and the read says so too. No new writer may start.
            return
        self._writer = None


class ExchangeService:
    """Every open stream."""

    def __init__(self, replica: Replica, gate: GrpcGate, meters: BrokerMeters) -> None:
        self._replica = replica
        self._gate = gate
        self._meters = meters
        self._calls: set[_Call] = set()
        self._calls_by_tenant = TenantCounts()
        self._leaving = False
        self._uncollected = 0
        meters.streams.set_function(lambda: len(self._calls))

    def add_to(self, server: grpc.aio.Server) -> None:
        """Registers the service. It parses requests itself, so a bad one gets a clear status."""
        handler: grpc.RpcMethodHandler[bytes, wire.ExchangeResponse]
        handler = grpc.stream_stream_rpc_method_handler(
            self._exchange, response_serializer=wire.ExchangeResponse.SerializeToString
        )
        service = wire.DESCRIPTOR.services_by_name["BrokerService"].full_name
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(service, {"Exchange": handler})]
        )

    def refuse_new_streams(self) -> None:
        """A limiter that came now would give up the rate that it took to ride out a restart."""
        self._leaving = True

    def send_away(self) -> None:
        """Ends every stream and takes no more, so that clients go to another replica."""
        self.refuse_new_streams()
        for call in self._calls:
            call.end(_LEAVING)

    def recheck_tokens(self) -> None:
        """Ends the streams whose token has been withdrawn."""
        for call in self._calls:
            if self._gate.identify(call.context) != call.caller:
                self._meters.refused.labels("unauthenticated").inc()
                call.end((grpc.StatusCode.UNAUTHENTICATED, BAD_TOKEN))

    async def _exchange(self, _: AsyncIterable[bytes], context: _Context) -> None:
        # If the first write sent the headers, a call that ended during it would send them twice.
        try:
            await context.send_initial_metadata(())
        except grpc.aio.BaseError:
            raise asyncio.CancelledError from None
        if self._leaving:
            await context.abort(*_LEAVING)
        if len(self._calls) >= limits.MEMBERS_PER_REPLICA:
            self._meters.refused.labels("full").inc()
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "this replica is full")
        caller = self._gate.identify(context)
        if not (self._gate.callers.unchecked or (caller and caller.may("use"))):
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, BAD_TOKEN)
        tenant = caller.tenant if caller else None
        if tenant is not None and self._calls_by_tenant.of(tenant) >= limits.MEMBERS_PER_TENANT:
            self._meters.refused.labels("full").inc()
            detail = (
                "this tenant is at its limit of streams on one replica; "
                "see docs/reference/limits.md"
            )
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, detail)
        call = _Call(self._replica, caller, context)
        self._calls.add(call)
        self._calls_by_tenant.add(tenant or "", 1)
        try:
            await call.run()
        finally:
            self._forget(call)
        if call.ending is not None:
            if call.ending[0] == grpc.StatusCode.INVALID_ARGUMENT:
                self._meters.refused.labels("invalid").inc()
            await context.abort(*call.ending)

    def _forget(self, call: _Call) -> None:
        self._calls.discard(call)
        self._calls_by_tenant.add(call.tenant or "", -1)
        # gRPC leaves cycles behind each call. A collection takes time for every open one, so it
        # waits until as many have closed.
        self._uncollected += not self._leaving
        if self._uncollected >= max(len(self._calls), _FEWEST_CALLS_TO_COLLECT):
            self._uncollected = 0
            gc.collect()


def _host_of(peer: str) -> str:
    """The address in gRPC's words for a caller, such as `ipv6:%5B::1%5D:5000`."""
    return unquote(peer).partition(":")[2].rpartition(":")[0].strip("[]")
