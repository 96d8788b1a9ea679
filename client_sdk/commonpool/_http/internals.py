"""Every use of a private name of httpx or httpx2. The tests run each against both libraries."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from commonpool._http import libraries


def transport_for(client: Any, request: Any) -> Any:
    """The transport that the client would send with, after its proxies and NO_PROXY."""
    return client._transport_for_url(request.url)


def decoder_for(response: Any) -> Callable[[bytes], Iterable[bytes]]:
    """Undoes the response's Content-Encoding, a piece at a time, and leaves the response alone."""
    twin = libraries.preferred.Response(200, headers=response.headers, stream=response.stream)

    def decode(raw: bytes) -> Iterable[bytes]:
        # The twin makes its decoder at the first call, and that too can raise DecodingError.
        plain = twin._get_content_decoder().decode(raw)
        return [plain] if isinstance(plain, bytes) else plain

    return decode


@functools.cache
def cover_proxies() -> None:
    """Keeps `Client(transport=ours, proxy=...)` from going around the limiter.

    Such a client makes a second transport for the proxy and sends everything with that one. It
    never calls ours, so ours could not even warn. This wraps the step that makes the second
    transport. A client with any other transport gets what it always did.
    """
    for library in libraries.installed():
        for client in (library.Client, library.AsyncClient):
            make = getattr(client, "_init_proxy_transport", None)
            # Two wrappers would acquire twice. Threads may race here, and httpx may be an alias.
            if make and not hasattr(make, "_commonpool"):
                client._init_proxy_transport = _covered(make)


def _covered(make: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(make)
    def make_covered(client: Any, *args: Any, **kwargs: Any) -> Any:
        proxy = make(client, *args, **kwargs)
        own = getattr(client, "_transport", None)
        cover = getattr(type(own), "_commonpool_cover", None)
        return cover(own, proxy) if cover else proxy

    vars(make_covered)["_commonpool"] = True
    return make_covered
