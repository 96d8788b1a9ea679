"""The rate limiter that `Client.limiter` returns."""

import inspect
import threading
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, overload

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError, WaitTimeoutError
from commonpool._base.waiting import Steps, Wake, block, suspend
from commonpool._limiter.permits import Amounts, Permits, Waiter
from commonpool._protocol.member import Member
from commonpool._transport.seating import Seating, check

Function = TypeVar("Function", bound=Callable[..., Any])

# A new limiter waits up to this long for its first permit, so that a first try can succeed.
_WARM_UP = 0.25
_NAN = float("nan")


class _Suspended(threading.local):
    """How many tasks of this thread's event loop are in a limiter's queue."""

    count = 0


class BaseLimiter:
    """A limiter without the calls that differ between threads and asyncio."""

    def __init__(self, seating: Seating, member: Member, permits: Permits) -> None:
        self._seating = seating
        self._member = member
        self._permits = permits
        self._warm = False
        self._suspended = _Suspended()

    def try_acquire(self, amounts: Amounts = None) -> bool:
        """Takes the amounts if they are there and nobody is waiting, and never blocks.

        Give the amounts by resource, or as one number if the pool has only one rate. The default is
        one of each.
        """
        permits = self._permits
        # This is `Permits.admit` inlined for a pool of one resource, because function calls are
        # most of its cost. Unusual or invalid input falls through to the general path below. A test
        # checks that the two paths agree.
        with permits.lock:
            bucket = permits.direct
            if bucket is not None:
                need: Any = 1.0
                if amounts is not None:
                    need = amounts
                    if type(need) is dict and len(need) == 1:
                        need = need.get(bucket.name)
                    if type(need) is int and need > 0 and need < 1_000_000_000:
                        need += 0.0
                    elif type(need) is not float or need <= 0.0:
                        need = _NAN
                now = monotonic()
                if now < permits.until:
                    balance = bucket.balance + (now - bucket.stamp) * bucket.rate
                    if balance < need:
                        if need <= bucket.refusal and balance + bucket.saved < need:
                            bucket.refused += need
                            return False
                    elif need <= (top := bucket.top) and bucket.goal <= top:
                        bucket.balance = (balance if balance < top else top) - need
                        bucket.stamp = now
                        bucket.taken += need
                        bucket.calls += 1
                        return True
        if self._member.served and permits.admit(permits.needs(amounts), monotonic()):
            return True
        check(self._member)
        return False

    def adjust(self, amounts: Amounts) -> None:
        """Corrects an estimate. Pass what was used minus what was acquired; below 0 is a refund."""
        check(self._member)
        if not self._member.served:
            raise UsageError("there is nothing to adjust before the first acquire")
        self._permits.adjust(self._permits.needs(amounts, signed=True), monotonic())

    def pause(self, seconds: float) -> None:
        """Admits nothing in this process for that long, as when a provider answers 429."""
        check(self._member)
        now = monotonic()
        self._permits.pause(now + checks.number(seconds, "the pause"), now)

    @overload
    def __call__(self, function: Function, /) -> Function: ...

    @overload
    def __call__(
        self, amounts: Amounts = None, /, *, timeout: float | None = None
    ) -> Callable[[Function], Function]: ...

    def __call__(self, amounts: Any = None, /, *, timeout: float | None = None) -> Any:
        """Decorates a plain or async function to acquire first: `@limiter` or `@limiter(5)`."""
        if callable(amounts):
            return self._decorate(None, timeout, amounts)
        checks.seconds(timeout)
        if self._member.served:
            self._permits.needs(amounts)
        return partial(self._decorate, amounts, timeout)

    def _decorate(
        self, amounts: Amounts, timeout: float | None, function: Callable[..., Any]
    ) -> Callable[..., Any]:
        checks.function(function, "what the limiter decorates")
        if inspect.isasyncgenfunction(function):
            raise UsageError("a limiter cannot decorate an async generator; call acquire inside it")

        @wraps(function)
        async def limited_async(*args: Any, **kwargs: Any) -> Any:
            await self._acquire_async(amounts, timeout)
            return await function(*args, **kwargs)

        @wraps(function)
        def limited(*args: Any, **kwargs: Any) -> Any:
            self._acquire(amounts, timeout)
            return function(*args, **kwargs)

        return limited_async if checks.is_async(function) else limited

    def _acquire(self, amounts: Amounts, timeout: float | None) -> None:
        if self._at_once(amounts, timeout):
            return
        if self._suspended.count:
            raise UsageError(
                "this call would block the event loop behind that loop's own waiting tasks; "
                "make it async, or run it with asyncio.to_thread"
            )
        block(partial(self._queue, amounts, timeout))

    async def _acquire_async(self, amounts: Amounts, timeout: float | None) -> None:  # noqa: ASYNC109
        if self._at_once(amounts, timeout):
            return
        self._suspended.count += 1
        try:
            await suspend(partial(self._queue, amounts, timeout))
        finally:
            self._suspended.count -= 1

    def _at_once(self, amounts: Amounts, timeout: float | None) -> bool:
        if timeout is not None:
            checks.seconds(timeout)
        permits = self._permits
        return self._member.served and permits.admit(
            permits.needs(amounts), monotonic(), will_wait=True
        )

    def _queue(self, amounts: Amounts, timeout: float | None, wake: Wake) -> Steps[None]:
        member, permits = self._member, self._permits
        patience = checks.seconds(timeout)
        deadline = monotonic() + patience
        yield from self._seating.seated(member, wake, patience)
        waiter = Waiter(permits.needs(amounts), wake)
        late = False
        try:
            permits.enqueue(waiter, monotonic())
            while (delay := permits.attempt(waiter, now := monotonic())) is not None:
                check(member)
                if late := now >= deadline:
                    raise WaitTimeoutError(
                        f"no permit from pool {member.pool!r} within {patience:g} s: "
                        + self._seating.why_not(member, self._shortage(now))
                    )
                yield min(delay, deadline - now)
        finally:
            permits.cancel(waiter, monotonic(), timed_out=late)

    def _shortage(self, now: float) -> str:
        if now < self._permits.paused_until:
            return f"the limiter is paused for {self._permits.paused_until - now:.1f} s more"
        rates = ", ".join(f"{b.rate:.4g} {name}/s" for name, b in self._permits.buckets.items())
        remedy = "Wait longer, send less, or raise the pool's capacity or burst"
        return f"this process has {rates}, and its bucket started empty. {remedy}"

    def _ready(self, wake: Wake) -> Steps[None]:
        yield from self._seating.seated(self._member, wake)
        if not self._warm:
            self._warm = True
            if (delay := self._permits.time_to_first(monotonic())) <= _WARM_UP:
                yield from self._seating.until(
                    self._member, lambda: False, monotonic() + delay, wake
                )


class Limiter(BaseLimiter):
    """This process's part of a pool of rates. Any number of threads may share it."""

    def acquire(self, amounts: Amounts = None, timeout: float | None = None) -> None:
        """Waits in line and takes all of the amounts, or takes none and raises WaitTimeoutError."""
        self._acquire(amounts, timeout)
