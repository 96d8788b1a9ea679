"""A rate limiter for LangChain's chat models."""

from typing import Self

from commonpool._base import checks
from commonpool._base.customers import in_scope
from commonpool._base.errors import UnavailableError, UsageError
from commonpool._limiter.limiter import BaseLimiter
from commonpool._limiter.permits import Amounts

try:
    from langchain_core.rate_limiters import BaseRateLimiter
except ImportError as error:
    raise ImportError(
        "commonpool.langchain needs langchain-core; install the [langchain] extra"
    ) from error

__all__ = ["RateLimiter"]


class RateLimiter(BaseRateLimiter):
    """For `ChatModel(rate_limiter=...)`. Each call of the model takes `amounts` first.

    The limiter may be a plain one or one from `commonpool.aio`. A call that has waited for
    `timeout` seconds raises WaitTimeoutError.
    """

    def __init__(
        self, limiter: BaseLimiter, amounts: Amounts = None, *, timeout: float | None = None
    ) -> None:
        if not isinstance(limiter, BaseLimiter):
            raise UsageError("a RateLimiter takes a limiter; pass client.limiter(pool)")
        if callable(amounts):
            raise UsageError(
                "LangChain does not show a rate limiter the request, so the amounts cannot be a "
                "function; give fixed amounts"
            )
        checks.seconds(timeout)
        self._limiter, self._amounts, self._timeout = limiter, amounts, timeout

    def acquire(self, *, blocking: bool = True) -> bool:
        """Waits for the amounts. If not `blocking`, it takes them only if they are there."""
        if not blocking:
            return self._limiter.try_acquire(self._amounts)
        # A timeout must raise, because chat models ignore the result and would send the call.
        self._limiter._acquire(self._amounts, self._timeout, in_scope())
        return True

    async def aacquire(self, *, blocking: bool = True) -> bool:
        """The same, without blocking the event loop."""
        if blocking:
            await self._limiter._acquire_async(self._amounts, self._timeout, in_scope())
            return True
        try:
            return (await self._limiter._check_async(self._amounts, in_scope())).allowed
        except UnavailableError:
            return False

    def __deepcopy__(self, memo: object) -> Self:
        """A copy of a model spends the same permits."""
        return self
