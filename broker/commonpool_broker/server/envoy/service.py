"""ShouldRateLimit, over gRPC."""

import grpc

from commonpool._base.errors import CommonpoolError, UsageError
from commonpool_broker.server.access.callers import BAD_TOKEN
from commonpool_broker.server.access.gate import GrpcGate
from commonpool_broker.server.envoy import descriptors
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.decider import RuleDecider

_SERVICE = "envoy.service.ratelimit.v3.RateLimitService"
_Context = grpc.aio.ServicerContext[bytes, envoy.Response]


class RateLimitService:
    """With no gate, every caller is a gateway."""

    def __init__(self, decider: RuleDecider, gate: GrpcGate | None) -> None:
        self._decider, self._gate = decider, gate

    def add_to(self, server: grpc.aio.Server) -> None:
        """Registers the service. It parses requests itself, so a bad one gets a clear status."""
        handler: grpc.RpcMethodHandler[bytes, envoy.Response] = grpc.unary_unary_rpc_method_handler(
            self._should_rate_limit, response_serializer=envoy.Response.SerializeToString
        )
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(_SERVICE, {"ShouldRateLimit": handler})]
        )

    async def _should_rate_limit(self, data: bytes, context: _Context) -> envoy.Response:
        caller = None
        if self._gate and not self._gate.callers.unchecked:
            caller = self._gate.identify(context)
            if caller is None or not caller.may("use"):
                await context.abort(grpc.StatusCode.UNAUTHENTICATED, BAD_TOKEN)
        try:
            call = descriptors.read_request(data)
        except UsageError as error:
            self._decider.note_unreadable(error)
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"bad request: {error}")
        try:
            return await self._decider.decide(call, caller)
        except CommonpoolError as error:
            await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
