"""The rate limiter that `Client.limiter` returns."""

import asyncio
import inspect
import threading
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, overload

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError, WaitTimeoutError
from commonpool._base.waiting import Steps, Wake, block, suspend
from commonpool._limiter.bucket import Needs
from commonpool._limiter.callers import Callers, can_never_fit
from commonpool._limiter.decision import Decision, describe
from commonpool._limiter.holder import RateHolder
from commonpool._limiter.keys import Call
from commonpool._limiter.permits import Amounts
from commonpool._protocol.member import Member
from commonpool._transport.seating import Seating, check
from commonpool.v1 import broker_pb2 as wire

Function = TypeVar("Function", bound=Callable[..., Any])

# A new limiter waits up to this long for its first permit, so that a first try can succeed.
_WARM_UP = 0.25
# The pause after a refusal that does not say how long to wait.
_DEFAULT_PAUSE = 1.0
_NAN = float("nan")


class _Suspended(threading.local):
    """How many tasks of this thread's event loop are in a limiter's queue."""

    count = 0


class BaseLimiter:
    """A limiter without the calls that differ between threads and asyncio."""

    def __init__(self, seating: Seating, member: Member, holder: RateHolder) -> None:
        self._seating = seating
        self._member = member
        self._holder = holder
        self._permits = holder.permits
        self._callers = Callers(
            holder.permits, monotonic, partial(seating.touch, member), partial(check, member)
        )
        self._warm = False
        self._suspended = _Suspended()

    def try_acquire(self, amounts: Amounts = None, *, key: str | None = None) -> bool:
        """Takes the amounts if they are there and nobody is waiting. It never waits for permits.

        It may wait up to 0.1 s for the broker's answer, but never on an event loop's thread.

        Give the amounts by resource, or as one number if the pool has only one rate. The default is
        one of each. With `key` they count for that key too, which needs the broker's answer.
        """
        permits = self._permits
        # This is `Permits.admit` inlined for a pool of one resource, because function calls are
        # most of its cost. Unusual or invalid input falls through to the general path below. A test
        # checks that the two paths agree.
        with permits.lock:
            bucket = permits.direct
            if bucket is not None and key is None:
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
                        if (
                            permits.dry_for <= need <= bucket.refusal
                            and now < permits.dry_until
                            and balance + bucket.saved < need
                        ):
                            bucket.refused += need
                            return False
                    elif (
                        need <= (top := bucket.top)
                        and bucket.goal <= top
                        and (allowance := bucket.allowance - need) >= bucket.low
                    ):
                        bucket.allowance = allowance
                        bucket.balance = (balance if balance < top else top) - need
                        bucket.stamp = now
                        bucket.taken += need
                        bucket.calls += 1
                        return True
        if self._member.served and self._try(permits.needs(amounts), self._call(key)):
            return True
        check(self._member)
        return False

    def adjust(self, amounts: Amounts, *, key: str | None = None) -> None:
        """Corrects an estimate. Pass what was used minus what was acquired; below 0 is a refund."""
        check(self._member)
        if not self._member.served:
            raise UsageError("there is nothing to adjust before the first acquire")
        permits = self._permits
        self._callers.adjust(permits.needs(amounts, signed=True), permits.keys.check(key))

    def pause(self, seconds: float) -> None:
        """Admits nothing in this process for that long. Other processes may use its part."""
        check(self._member)
        now = monotonic()
        self._permits.pause(now + checks.number(seconds, "the pause"), now)

    def throttled(self, retry_after: float | None = None) -> None:
        """Says that the provider refused a call, and for how long to pause. The default is 1 s.

        This process pauses, and nobody else gets its part. With `learn: true` the whole pool
        pauses, and lowers its capacity.
        """
        check(self._member)
        seconds = _DEFAULT_PAUSE if retry_after is None else retry_after
        self._holder.throttled(checks.number(seconds, "retry_after"), monotonic())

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

    def _call(self, key: str | None) -> Call:
        return Call(self._permits.keys.check(key))

    def _try(self, needs: Needs, call: Call) -> bool:
        on_loop = on_event_loop()
        if on_loop and call.key:
            raise UsageError(
                "a key's count is at the broker, and this call would block the event loop for it; "
                "use `await limiter.check(key=...)` on a limiter from commonpool.aio"
            )
        on_loop &= not self._seating.answers_at_once
        if on_loop and not self._holder.on_loop:
            self._holder.notice_loop(monotonic())
        admitted = None if call.key else self._callers.at_once(needs, may_draw=not on_loop)
        return block(partial(self._callers.ask_once, needs, call)) if admitted is None else admitted

    def _decided(self, needs: Needs, call: Call, admitted: bool) -> Decision:
        if not admitted:
            check(self._member)
        return describe(self._permits, needs, call, admitted, monotonic())

    def _acquire(self, amounts: Amounts, timeout: float | None, key: str | None = None) -> None:
        if key is None and self._at_once(amounts, timeout):
            return
        if self._suspended.count:
            raise UsageError(
                "this call would block the event loop behind that loop's own waiting tasks; "
                "make it async, or run it with asyncio.to_thread"
            )
        block(partial(self._queue, amounts, timeout, key))

    async def _acquire_async(
        self,
        amounts: Amounts,
        timeout: float | None,  # noqa: ASYNC109
        key: str | None = None,
    ) -> None:
        if key is None and self._at_once(amounts, timeout):
            return
        self._suspended.count += 1
        try:
            await suspend(partial(self._queue, amounts, timeout, key))
        finally:
            self._suspended.count -= 1

    def _at_once(self, amounts: Amounts, timeout: float | None) -> bool:
        if timeout is not None:
            checks.seconds(timeout)
        permits = self._permits
        return self._member.served and permits.admit(
            permits.needs(amounts), monotonic(), will_wait=True
        )

    def _queue(
        self, amounts: Amounts, timeout: float | None, key: str | None, wake: Wake
    ) -> Steps[None]:
        member, permits = self._member, self._permits
        patience = checks.seconds(timeout)
        deadline = monotonic() + patience
        yield from self._seating.seated(member, wake, patience)
        needs, call = permits.needs(amounts), self._call(key)
        if (yield from self._callers.wait(needs, call, deadline, wake)):
            return
        if can_never_fit(call):
            whole = "per_key quota" if call.is_stopped_by_key else "quota"
            raise UsageError(
                f"{ {b.name: n for b, n in needs} } is more than a whole {whole} of pool "
                f"{member.pool!r}, so it can never be admitted; ask for less, or raise the quota"
            )
        raise WaitTimeoutError(
            f"no permit from pool {member.pool!r} within {patience:g} s: "
            + self._seating.why_not(member, self._shortage(call, monotonic()))
        )

    def _shortage(self, call: Call, now: float) -> str:
        permits = self._permits
        if now < permits.paused_until:
            return f"the limiter is paused for {permits.paused_until - now:.1f} s more"
        limit, again = call.answer and call.answer.limit, f"{call.retry_after(now):,.1f} s"
        if limit == wire.LIMIT_KEY_UNKNOWN:
            return "the broker could not count the key; check its Redis"
        if limit == wire.LIMIT_KEY:
            return f"the key has spent its per_key quota, and has enough again in {again}"
        if limit == wire.LIMIT_QUOTA:
            return f"a quota is spent, and has enough again in {again}; see `commonpool status`"
        remedy = "Wait longer, send less, or raise the pool's capacity or burst"
        if not permits.local:
            rates = ", ".join(f"{b.capacity:.4g} {n}/s" for n, b in permits.buckets.items())
            return f"the pool earns {rates}, and had too few permits left. {remedy}"
        rates = ", ".join(f"{b.rate:.4g} {name}/s" for name, b in permits.buckets.items())
        return f"this process has {rates}, and had too few permits left. {remedy}"

    def _ready(self, wake: Wake) -> Steps[None]:
        yield from self._seating.seated(self._member, wake)
        if not self._warm:
            self._warm = True
            permits, holder, now = self._permits, self._holder, monotonic()

            def is_warm() -> bool:
                return not (holder.bids and permits.time_to_first(monotonic()))

            # With a reserve the first permits come with a grant, and otherwise with time.
            delay = _WARM_UP if permits.has_reserve else permits.time_to_first(now)
            if delay <= _WARM_UP:
                yield from self._seating.until(self._member, is_warm, now + delay, wake)


def on_event_loop() -> bool:
    """Whether this thread is running an event loop."""
    return asyncio._get_running_loop() is not None


class Limiter(BaseLimiter):
    """This process's part of a pool of rates. Any number of threads may share it."""

    def acquire(
        self, amounts: Amounts = None, timeout: float | None = None, *, key: str | None = None
    ) -> None:
        """Waits in line and takes all of the amounts, or takes none and raises WaitTimeoutError."""
        self._acquire(amounts, timeout, key)

    def check(self, amounts: Amounts = None, *, key: str | None = None) -> Decision:
        """As `try_acquire`, and also says when to try again and what is left."""
        check(self._member)
        needs, call = self._permits.needs(amounts), self._call(key)
        return self._decided(needs, call, self._try(needs, call))
