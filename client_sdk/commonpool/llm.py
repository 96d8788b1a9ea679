"""HTTP clients with which OpenAI's and Anthropic's own clients share a pool's quota."""

from collections.abc import Callable
from typing import Any, TypeVar

from commonpool._base import checks
from commonpool._http.gate import LimiterGate
from commonpool._http.libraries import preferred
from commonpool._limiter.limiter import BaseLimiter
from commonpool._llm.estimates import Estimator
from commonpool._llm.transports import AsyncMeteredTransport, MeteredTransport

__all__ = ["async_http_client", "http_client"]

# These options choose how a request is sent, so they belong behind the limiter.
_SENDING = (
    *("verify", "cert", "http1", "http2", "limits"),
    *("proxy", "trust_env", "mounts", "transport"),
)

_Client = TypeVar("_Client", preferred.Client, preferred.AsyncClient)


def http_client(
    limiter: BaseLimiter, *, estimate: Estimator | None = None, **options: Any
) -> preferred.Client:
    """For `OpenAI(http_client=...)` and `Anthropic(http_client=...)`.

    Each call acquires an estimate of its tokens, and settles with the usage in its reply. The pool
    may have any of the rates `requests`, `tokens`, `input_tokens` and `output_tokens`.

    `estimate` takes a request's JSON, and gives `input_tokens`, `output_tokens` or both to use in
    place of ours. Other options, such as `proxy` or `verify`, are those of `httpx2.Client`.
    """
    return _build(preferred.Client, MeteredTransport, limiter, estimate, options)


def async_http_client(
    limiter: BaseLimiter, *, estimate: Estimator | None = None, **options: Any
) -> preferred.AsyncClient:
    """The same for `AsyncOpenAI` and `AsyncAnthropic`."""
    return _build(preferred.AsyncClient, AsyncMeteredTransport, limiter, estimate, options)


def _build(
    client_class: type[_Client],
    transport_class: Callable[[LimiterGate, Estimator | None, _Client], Any],
    limiter: BaseLimiter,
    estimate: Estimator | None,
    options: dict[str, Any],
) -> _Client:
    gate = LimiterGate(limiter)
    if estimate is not None:
        checks.function(estimate, "estimate")
    # These are both providers' defaults. The timeout is left alone, so that they apply their own.
    limits = preferred.Limits(max_connections=1000, max_keepalive_connections=100)
    options = {"limits": limits, "follow_redirects": True, **options}
    sender = client_class(**{name: options.pop(name) for name in _SENDING if name in options})
    transport = transport_class(gate, estimate, sender)
    return client_class(transport=transport, trust_env=sender.trust_env, **options)
