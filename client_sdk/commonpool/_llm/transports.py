"""The transports inside commonpool.llm's clients: estimate, acquire, send and settle."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from commonpool._base.clock import monotonic
from commonpool._base.errors import UnavailableError, WaitTimeoutError
from commonpool._http import internals
from commonpool._http.gate import LimiterGate
from commonpool._http.libraries import preferred
from commonpool._llm.estimates import Estimator, estimate_for
from commonpool._llm.replies import AsyncTap, Tap
from commonpool._llm.reservation import TokenReservation

_log = logging.getLogger("commonpool")

# After one of these the provider has not seen the request.
_NOT_SENT = (
    preferred.ConnectError,
    preferred.ConnectTimeout,
    preferred.PoolTimeout,
    preferred.ProxyError,
    preferred.UnsupportedProtocol,
)


class _Attempt:
    """The steps of one request that are the same on a thread and on an event loop."""

    _reservation: TokenReservation

    def __init__(
        self, gate: LimiterGate, request: preferred.Request, estimator: Estimator | None
    ) -> None:
        self._gate, self._began = gate, monotonic()
        self._estimate = estimate_for(request, estimator)
        timeouts = request.extensions.get("timeout", {})
        self._timeout: float | None = timeouts.get("pool")
        if self._timeout is None:
            self._timeout = timeouts.get("read")
        self._needs = ""

    def time_left(self) -> float | None:
        """It is rounded, so that an error shows the timeout as the user wrote it."""
        if self._timeout is None:
            return None
        return max(self._timeout - round(monotonic() - self._began, 1), 0.0)

    def amounts(self, resources: list[str]) -> dict[str, float]:
        self._reservation = TokenReservation(self._gate, resources, self._estimate)
        self._needs = f". The call needs {self._reservation.amounts}"
        return self._reservation.amounts

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """Raises a failed wait as the HTTP library's error, which the providers' clients know."""
        try:
            yield
        except (WaitTimeoutError, UnavailableError) as error:
            if isinstance(error, WaitTimeoutError):
                failure: Exception = preferred.PoolTimeout(f"{error}{self._needs}")
            else:
                failure = preferred.ConnectError(
                    f"no permit from pool {self._gate.pool!r}: {error}"
                )
            # Those clients replace the message with their own, and hide it if a retry succeeds.
            _log.warning("%s", failure)
            raise failure from error

    @contextlib.contextmanager
    def sending(self) -> Iterator[None]:
        self._sent = self._reservation.admitted_at = monotonic()
        try:
            yield
        except _NOT_SENT:
            self._reservation.settle(0, 0, requests=0)
            raise
        except BaseException:
            # A provider ends a stream when its connection closes. It may well finish any other
            # call, and we shall never hear its usage, so there the estimate stands.
            if self._estimate and self._estimate.streams:
                self._reservation.settle(self._estimate.input, 0)
            raise

    def follow(self, response: preferred.Response, tap: type[Tap | AsyncTap]) -> None:
        # The pause comes first, so that no waiting caller spends the refund at once.
        self._gate.heed(response, self._sent)
        if not response.is_success:
            self._reservation.settle(0, 0)
        elif self._estimate:
            response.stream = tap(response, self._estimate, self._reservation)


class _Metered:
    """`client` has the connection settings and the proxies, and its transports do the sending."""

    def __init__(self, gate: LimiterGate, estimator: Estimator | None, client: Any) -> None:
        self._gate, self._estimator, self._client = gate, estimator, client


class MeteredTransport(_Metered, preferred.BaseTransport):
    def handle_request(self, request: preferred.Request) -> preferred.Response:
        gate, sender = self._gate, internals.transport_for(self._client, request)
        attempt = _Attempt(gate, request, self._estimator)
        with attempt.waiting():
            amounts = attempt.amounts(gate.resources(attempt.time_left()))
            gate.acquire(amounts, attempt.time_left())
        with attempt.sending():
            response: preferred.Response = sender.handle_request(request)
        attempt.follow(response, Tap)
        return response

    def close(self) -> None:
        self._client.close()


class AsyncMeteredTransport(_Metered, preferred.AsyncBaseTransport):
    async def handle_async_request(self, request: preferred.Request) -> preferred.Response:
        gate, sender = self._gate, internals.transport_for(self._client, request)
        attempt = _Attempt(gate, request, self._estimator)
        with attempt.waiting():
            amounts = attempt.amounts(await gate.resources_async(attempt.time_left()))
            await gate.acquire_async(amounts, attempt.time_left())
        with attempt.sending():
            response: preferred.Response = await sender.handle_async_request(request)
        attempt.follow(response, AsyncTap)
        return response

    async def aclose(self) -> None:
        await self._client.aclose()
