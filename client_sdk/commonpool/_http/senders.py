"""Chooses the transport that sends a request once it has its permits."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

from commonpool._base.errors import UsageError
from commonpool._http import internals, libraries


class Senders:
    """Gives the user's own transport, or else the one that a plain client would have used.

    A client that is given a transport ignores the proxy variables. So this keeps a plain client of
    the request's library, which reads them by that library's rules.
    """

    def __init__(self, client_class: str, transport: Any) -> None:
        self._client_class, self.given = client_class, transport
        self._made_by = libraries.owner(
            transport, "HTTPTransport", "AsyncHTTPTransport", "MockTransport"
        )
        self._clients: dict[ModuleType, Any] = {}

    def choose(self, request: Any) -> Any:
        library = libraries.owner(request, "Request") or libraries.preferred
        if self.given is None:
            if (client := self._clients.get(library)) is None:
                # Of two threads that race here, one drops a client that has no connections.
                client = self._clients.setdefault(library, getattr(library, self._client_class)())
            return internals.transport_for(client, request)
        if self._made_by and self._made_by is not library:
            raise UsageError(
                f"transport= is from {self._made_by.__name__}, and the client that uses it is from "
                f"{library.__name__}; pass {library.__name__}.{type(self.given).__name__}"
            )
        return self.given

    def to_close(self) -> Iterator[Any]:
        """Everything that may have connections."""
        if self.given is not None:
            yield self.given
        while self._clients:
            yield self._clients.popitem()[1]
