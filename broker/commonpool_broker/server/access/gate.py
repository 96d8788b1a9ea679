"""Checks the token of every call but health. A method that is not named here needs the admin's."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import grpc

from commonpool_broker.server.access.tokens import Identity, Keyring, digest
from commonpool_broker.server.meters import Meters

_HEALTH = "/grpc.health.v1.Health/"
_TENANTS = "/commonpool.v1.BrokerService/"
BAD_TOKEN = "the token is missing or not valid; pass token= or set COMMONPOOL_TOKEN"
_BAD_ADMIN_TOKEN = (
    "this call needs the admin token; pass --admin-token-file or set COMMONPOOL_ADMIN_TOKEN"
)

Metadata = Iterable[tuple[str, str | bytes]] | None


class Gate(grpc.aio.ServerInterceptor):
    """With a keyring of None, every call passes."""

    def __init__(self, keyring: Keyring | None, meters: Meters) -> None:
        self.keyring = keyring
        self._meters = meters

    def identify(self, metadata: Metadata) -> Identity | None:
        """Whose token a call carries, if anyone's."""
        for name, value in metadata or ():
            if name == "authorization" and isinstance(value, str) and self.keyring:
                scheme, _, token = value.partition(" ")
                return (
                    self.keyring.get(digest(token.strip())) if scheme.lower() == "bearer" else None
                )
        return None

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        """Gives the method's handler, or one that refuses."""
        method = handler_call_details.method
        if self.keyring is None or method.startswith(_HEALTH):
            return await continuation(handler_call_details)
        identity = self.identify(handler_call_details.invocation_metadata)
        for_tenants = method.startswith(_TENANTS)
        if identity is None:
            self._meters.refused.labels("unauthenticated").inc()
            detail = BAD_TOKEN if for_tenants else _BAD_ADMIN_TOKEN
            return _refusal(grpc.StatusCode.UNAUTHENTICATED, detail)
        if for_tenants == (identity.tenant is not None):
            return await continuation(handler_call_details)
        self._meters.refused.labels("denied").inc()
        detail = (
            "the admin token cannot join pools; use a tenant's" if for_tenants else _BAD_ADMIN_TOKEN
        )
        return _refusal(grpc.StatusCode.PERMISSION_DENIED, detail)


def _refusal(code: grpc.StatusCode, detail: str) -> Any:
    async def refuse(_: object, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        await context.abort(code, detail)

    return grpc.stream_stream_rpc_method_handler(refuse)
