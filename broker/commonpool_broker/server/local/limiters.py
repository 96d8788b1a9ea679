"""One limiter for each pool and tenant that has callers here."""

import asyncio
import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._base.errors import ClosedError, UnavailableError, UsageError
from commonpool._base.waiting import suspend
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.decision import remaining_in, time_to_retry
from commonpool._limiter.membership import RateMembership
from commonpool._limiter.permits import Amounts
from commonpool._limiter.shortage import shortage
from commonpool._transport.membership import Lifeline
from commonpool._transport.seating import check
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.inputs import limits
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.local.entry import Pools
from commonpool_broker.server.local.errors import FullError
from commonpool_broker.server.local.link import Link

# A limiter leaves when it has had no call for between one and two times this many seconds.
_IDLE = 300.0
_GATHER = 0.003
# Operators see this as the member's name.
_NAME = "HTTP and Envoy callers"
_KEY_UNKNOWN = "the broker could not count the key; check its Redis"


class Verdict(NamedTuple):
    """What a limiter decided. The mappings are by resource."""

    allowed: bool
    #: What was asked for, without amounts of zero.
    amounts: dict[str, float]
    retry_after: float
    #: What the pool has left for this tenant, and what the key has if there is one.
    remaining: Mapping[str, float]
    key_remaining: Mapping[str, float]
    #: For a refusal: what was short, and the same in words.
    limit: wire.Limit.ValueType = wire.LIMIT_UNSPECIFIED
    detail: str = ""


class LocalLimiter:
    """To the pool it is one process with the SDK, whose callers are on the network."""

    def __init__(self, pools: Pools, pool: Pool, tenant: str) -> None:
        self.tenant = tenant
        self.used_at = monotonic()
        self._replica, self._pool = pools.replica, pool
        self.link = Link(pools.replica, tenant, _NAME)
        membership = RateMembership(Lifeline(self.link), pool.spec.name, for_loop=False)
        self.member, self._callers = membership.member, membership.callers
        self._permits = membership.permits
        self._gathered = asyncio.Event()
        self._gathered.set()

    @property
    def pool(self) -> Pool:
        """The pool as it stands. A reload may have replaced it."""
        return self._replica.pools.get(self.member.pool, self._pool)

    @property
    def rates(self) -> tuple[str, ...]:
        """The resources that it can take."""
        return tuple(self._permits.buckets)

    @property
    def keyed(self) -> list[str]:
        """Those of them that are counted for each key."""
        return list(self._permits.keys.most)

    def can_never_meet(self, amounts: Mapping[str, float]) -> bool:
        """Whether even an unused pool would have to save up for the amounts."""
        spec = self.pool.rules.spec
        return max(amounts.values(), default=0.0) > 1 and any(
            amounts.get(each.name, 0.0)
            > max(each.capacity * max(spec.burst_of(each), each.period), 1)
            for each in spec.resources
        )

    def glance(self) -> Verdict:
        """What is left, without asking for anything."""
        return Verdict(True, {}, 0.0, remaining_in(self._permits, monotonic()), {})

    def refusal(self, amounts: dict[str, float]) -> Verdict:
        """Refuses the amounts without asking for them."""
        permits, now = self._permits, monotonic()
        retry_after = time_to_retry(permits, permits.needs(amounts), Call(), now)
        return Verdict(False, amounts, retry_after, remaining_in(permits, now), {})

    async def take(self, amounts: Amounts, key: str, wait: float) -> Verdict:
        """Takes all of the amounts within `wait` seconds, or none."""
        permits, callers, now = self._permits, self._callers, monotonic()
        needs, call = permits.needs(amounts), Call(permits.keys.check(key)) if key else Call()
        self.used_at = now + wait
        if (allowed := callers.at_once(needs, call, waits=wait > 0)) is None:
            allowed = await suspend(partial(callers.decide, needs, call, wait))
        return self._verdict(needs, call, allowed)

    def _verdict(self, needs: Needs, call: Call, allowed: bool) -> Verdict:
        permits = self._permits
        now, asked = monotonic(), {bucket.name: amount for bucket, amount in needs}
        answer = call.answer
        of_key = dict(zip(permits.names, answer.key_remaining, strict=False)) if answer else {}
        if allowed:
            return Verdict(True, asked, 0.0, remaining_in(permits, now), of_key)
        limit, remaining = self._what_was_short(call, now), remaining_in(permits, now)
        retry_after = time_to_retry(permits, needs, call, now)
        return Verdict(False, asked, retry_after, remaining, of_key, limit, self._why(call, now))

    def count(self, amounts: Mapping[str, float], allowed: bool, waited: float = 0.0) -> None:
        """Counts what a caller is told in the end, which `take` alone may not decide."""
        if allowed:
            self._permits.counts.outcomes.admit(amounts, waited)
        else:
            self._permits.counts.outcomes.refuse()

    async def gather(self) -> None:
        """When keys come in a crowd, waits a moment for others that can share a trip to Redis."""
        if self._gathered.is_set() and self.pool.keys.is_crowded:
            self._gathered.clear()
            asyncio.get_running_loop().call_later(_GATHER, self._gathered.set)
        await self._gathered.wait()

    async def count_key(self, amounts: Mapping[str, float], key: str) -> Verdict:
        """Takes the amounts from a key alone, for a request that counts for several keys."""
        needs, call = self._permits.needs(amounts), Call(key)
        allowed = await suspend(partial(self._callers.for_key_alone, needs, call))
        if call.answer is None:
            raise UnavailableError(_KEY_UNKNOWN)
        return self._verdict(needs, call, allowed)

    def check_amounts(self, amounts: Mapping[str, float]) -> None:
        """Raises UsageError unless these are amounts of the pool's rates."""
        self._permits.needs(amounts)

    def adjust(self, changes: Mapping[str, float], key: str = "", *, proven: bool = False) -> None:
        """Charges amounts, or refunds those below zero.

        A refund counts only up to what this limiter has been given, unless it is `proven` that the
        permits were taken and have not been refunded.
        """
        permits = self._permits
        needs = permits.needs(changes, signed=True)
        if proven and self.member.seated:
            self.link.stream.vouch(permits.in_order([(b, -n) for b, n in needs if n < 0]))
        self._callers.adjust(needs, permits.keys.check(key or None))

    def adjust_key(self, changes: Mapping[str, float], key: str) -> None:
        """As `adjust`, for the key alone."""
        permits = self._permits
        permits.refusals.forget(key)
        permits.draws.correct_key(key, permits.in_order(permits.needs(changes, signed=True)))
        self.link.touch(self.member)

    def _what_was_short(self, call: Call, now: float) -> wire.Limit.ValueType:
        """Raises if it was no limit at all, but an outage."""
        check(self.member)
        permits = self._permits
        if now >= permits.until:
            raise UnavailableError(self.link.outage_of(self.member))
        if call.limit == wire.LIMIT_KEY_UNKNOWN:
            raise UnavailableError(_KEY_UNKNOWN)
        return call.limit

    def _why(self, call: Call, now: float) -> str:
        if call.limit or now < self._permits.paused_until:
            return shortage(self._permits, call, now)
        if obstacle := self.member.obstacle:
            return obstacle.detail
        return "the pool has too few permits left for this tenant"


class LocalLimiters:
    """A limiter joins at its first call, and leaves when it has been idle for some minutes."""

    def __init__(self, pools: Pools) -> None:
        self._pools = pools
        self._each: dict[tuple[str, str], LocalLimiter] = {}

    async def get(self, name: str, tenant: str) -> LocalLimiter:
        """A limiter that has been served."""
        limiter = self._each.get((name, tenant))
        if limiter is None or limiter.member.error or not limiter.member.served:
            limiter = await self._join(name, tenant)
        limiter.used_at = max(limiter.used_at, monotonic())
        return limiter

    async def retire_idle(self) -> None:
        """Runs until cancelled."""
        while True:
            await asyncio.sleep(_IDLE)
            self._retire(monotonic() - _IDLE, None)

    def close(self, why: ClosedError) -> None:
        """Ends every wait, and gives the limiters' permits back."""
        self._retire(math.inf, why)

    async def _join(self, name: str, tenant: str) -> LocalLimiter:
        if (limiter := self._each.get((name, tenant))) and limiter.member.error:
            self._each.pop((name, tenant)).link.close()
        pool = self._pools.to_join(name, tenant)
        if pool.spec.policy == "binary":
            raise UsageError(f"pool {name!r} has slots and no permits; take a hold")
        if not any(resource.rate for resource in pool.spec.resources):
            raise UsageError(f"pool {name!r} has no rate; write a capacity such as 500/min for it")
        if (limiter := self._each.get((name, tenant))) is None:
            if len(self._each) >= limits.LOCAL_LIMITERS:
                raise FullError("tenants, summed over pools, that call without the SDK")
            limiter = self._each[name, tenant] = LocalLimiter(self._pools, pool, tenant)
        try:
            await suspend(partial(limiter.link.seated, limiter.member))
        except UnavailableError as error:
            if limiter.member.error is None:
                raise
            raise FullError("members or tenants in this pool") from error
        finally:
            if limiter.member.error and self._each.get((name, tenant)) is limiter:
                self._each.pop((name, tenant)).link.close()
        return limiter

    def _retire(self, unused_since: float, why: ClosedError | None) -> None:
        for place, limiter in list(self._each.items()):
            if limiter.used_at < unused_since:
                self._each.pop(place).link.close(why)
