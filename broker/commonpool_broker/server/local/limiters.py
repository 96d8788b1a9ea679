"""One limiter for each pool and tenant that has callers here."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from commonpool._base.clock import monotonic
from commonpool._base.customers import Customer
from commonpool._base.errors import ClosedError, UnavailableError, UsageError
from commonpool._base.waiting import suspend
from commonpool._inputs import limits
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.decision import remaining_in
from commonpool._limiter.membership import RateMembership
from commonpool._limiter.permits import Amounts
from commonpool._limiter.refusal import UNAVAILABLE, explain, in_words
from commonpool._model.spec import PoolSpec
from commonpool._protocol.outcomes import Cause
from commonpool._transport.membership import Lifeline
from commonpool._transport.seating import check
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.permits.quotas.takings import FRONT_ENDS
from commonpool_broker.replica.limiters.corrections import Correction
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.local.entry import Pools, way_to_use
from commonpool_broker.server.local.errors import FullError
from commonpool_broker.server.local.link import PATIENCE, Link

# A limiter leaves when it has had no call for between one and two times this many seconds.
_IDLE = 300.0
# Operators see this as the member's name.
_NAME = "HTTP and Envoy callers"


class Verdict(NamedTuple):
    """What a limiter decided. The mappings are by resource."""

    allowed: bool
    #: What was asked for.
    amounts: dict[str, float]
    retry_after: float
    #: What the pool has left for this tenant, and what the key has if there is one.
    remaining: Mapping[str, float]
    key_remaining: Mapping[str, float]
    #: For a refusal: its reason, resource and limit, and the same in words.
    cause: Cause = ("", "", "")
    detail: str = ""
    #: Whether its key had too little left, even if another limit refuses for longer.
    is_key_short: bool = False
    #: Whether it is larger than the whole of a quota.
    never_fits: bool = False
    #: How its key's limits stand, and the shadow that would have refused it.
    usage: Sequence[wire.Usage] = ()
    shadow: Cause | None = None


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
        #: Whether the pool refused its latest request.
        self.is_short = False
        self._limited: tuple[PoolSpec | None, set[str]] = (None, set())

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
        return self._permits.keys.counted

    @property
    def limited(self) -> set[str]:
        """Those on which the pool can refuse it."""
        if (spec := self.pool.rules.spec) is not self._limited[0]:
            places = range(len(spec.names)) if spec.learn else spec.limited_for(self.tenant)
            self._limited = (spec, {spec.names[place] for place in places})
        return self._limited[1]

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
        return self._verdict(self._permits.needs(amounts), Call(), allowed=False)

    async def take(self, amounts: Amounts, customer: Customer, wait: float) -> Verdict:
        """Takes all of the amounts within `wait` seconds, or none.

        Raises UnavailableError if that could not be decided.
        """
        permits, callers, now = self._permits, self._callers, monotonic()
        needs, call = permits.needs(amounts), self._call(customer)
        self.used_at, wait = now + wait, wait * bool(needs)
        if (allowed := callers.at_once(needs, call, waits=wait > 0)) is None:
            allowed = await suspend(partial(callers.decide, needs, call, wait))
        return self._verdict(needs, call, allowed=allowed)

    def _call(self, customer: Customer) -> Call:
        wants_usage = bool(customer.key and self.keyed)
        return self._permits.keys.give(Call(explains=True, wants_usage=wants_usage), customer)

    def _verdict(self, needs: Needs, call: Call, *, allowed: bool) -> Verdict:
        permits = self._permits
        now, asked = monotonic(), {bucket.name: amount for bucket, amount in needs}
        left = call.key_remaining
        of_key = dict(zip(permits.names, left, strict=False)) if left else {}
        answer = call.answer if left else None
        self.is_short = not (allowed or call.is_stopped_by_key)
        usage = answer.usage if answer else ()
        if allowed:
            verdict = Verdict(True, asked, 0.0, remaining_in(permits, now), of_key, usage=usage)
            if answer and answer.HasField("shadow"):
                return verdict._replace(shadow=("key", answer.shadow.resource, answer.shadow.limit))
            return verdict
        check(self.member)
        refusal = explain(permits, needs, call, now)
        detail, cause = in_words(refusal, call.key), refusal[:3]
        if cause == UNAVAILABLE:
            self.count({}, cause)
            obstacle = self.member.obstacle
            raise UnavailableError(
                self.link.outage_of(self.member) or (obstacle and obstacle.detail) or detail
            )
        if self.member.obstacle and refusal.reason == "rate":
            detail = self.member.obstacle.detail
        return Verdict(
            *(False, asked, refusal.retry_after, remaining_in(permits, now), of_key),
            *(cause, detail, call.is_stopped_by_key, call.can_never_fit, usage),
        )

    def count(
        self,
        amounts: Mapping[str, float],
        refused: Cause | None,
        waited: float = 0.0,
        key: str = "",
    ) -> None:
        """Counts what a caller is told in the end, which `take` alone may not decide."""
        if refused is None:
            self._permits.counts.outcomes.admit(amounts, waited)
        else:
            self._permits.counts.outcomes.refuse(cause=refused, key=key)

    def count_changes(self, changes: Mapping[str, float]) -> None:
        """The same for charges and refunds."""
        self._permits.counts.outcomes.correct(changes)

    def earmark(self, amounts: Mapping[str, float]) -> None:
        """Only `settle` may refund these, which were just taken, so that nothing does so twice."""
        pool = self.pool
        for name, amount in amounts.items() if pool.quotas.quotas else ():
            if name in pool.spec.names:
                pool.quotas.takings.earmark((self.tenant, pool.spec.names.index(name)), amount)

    def check_amounts(self, amounts: Mapping[str, float]) -> None:
        """Raises UsageError unless these are amounts of the pool's rates."""
        self._permits.needs(amounts)

    def adjust(self, changes: Mapping[str, float]) -> None:
        """Charges amounts, or refunds those below zero, as the SDK's `adjust` does with no key."""
        self._callers.adjust(self._permits.needs(changes, signed=True))

    def note_admission(self, key: str) -> None:
        """A refund that names only this key is taken to be for its latest request."""
        self._permits.keys.note_admission(key, "", monotonic())

    def settle(self, changes: Mapping[str, float], key: str, plan: str, at: float) -> None:
        """As `adjust`, for a permit that any replica admitted at that time by the books' clock."""
        self.count_changes(changes)
        self.correct(changes, key if self.keyed else "", plan=plan, at=at, is_proven=True)

    def correct(self, changes: Mapping[str, float], key: str, **details: Any) -> None:
        """As `adjust`, for a key. The details are a `Correction`'s."""
        permits, now = self._permits, monotonic()
        needs = permits.needs(changes, signed=True)
        correction = Correction(self.tenant, FRONT_ENDS, permits.in_order(needs), key, **details)
        if correction.at is None and (admitted_at := permits.keys.time_of(key, needs)):
            correction = correction._replace(at=self.pool.quotas.latest(now) - (now - admitted_at))
        with permits.lock:
            # The replica charges the rate for as much as the key's limit allows.
            own = correction.own and correction.own[0]
            of_rate = [
                (b, n) for b, n in needs if not correction.key_only and (n < 0 or b.name != own)
            ]
            self._callers.adjust_rates(of_rate, key)
            if not correction.is_proven:
                # A refund can cancel only spending that the replica has heard of.
                permits.draws.compose()
        self.link.touch(self.member)
        if not correction.is_proven:
            self.link.exchange()
        self.link.stream.correct(correction, now)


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

    async def seated(self, name: str, tenant: str) -> LocalLimiter:
        """One that has a seat now, which it may lack for a moment after a reload."""
        limiter = await self.get(name, tenant)
        link, member = limiter.link, limiter.member
        if not await suspend(
            partial(link.until, member, lambda: member.seated, monotonic() + PATIENCE)
        ):
            raise UnavailableError(link.outage(f"within {PATIENCE:g} s"))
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
        if not any(resource.rate for resource in pool.spec.resources):
            raise UsageError(f"pool {name!r} has no rate, and no permits; {way_to_use(pool.spec)}")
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
