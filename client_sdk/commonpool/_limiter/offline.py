"""The permits that a limiter with `offline=` spends while no broker serves it."""

import logging
import math
import reprlib
from collections.abc import Mapping
from functools import partial
from typing import Literal

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError
from commonpool._base.wants import unknown_resource
from commonpool._limiter.bucket import Bucket, Needs
from commonpool._limiter.call import ANSWER_TIMEOUT
from commonpool._limiter.callers import Callers
from commonpool._limiter.permits import Amounts, Permits
from commonpool._transport.seating import LiveMember, check

_log = logging.getLogger("commonpool")
OfflineArgument = Mapping[str, float] | Literal["allow"] | None
#: Rates a second, by resource. A resource that is left out has no limit, so "allow" is empty.
OfflineRates = frozenset[tuple[str, float]]


def checked_rates(offline: object) -> OfflineRates | None:
    """Checks the `offline` argument, as far as that can be done without the pool's terms."""
    if offline is None:
        return None
    if isinstance(offline, str) and offline == "allow":
        return frozenset()
    if not (isinstance(offline, Mapping) and offline):
        raise UsageError(
            f'offline is {reprlib.repr(offline)}; give "allow", or rates a second by resource as '
            'in {"requests": 2}'
        )
    return frozenset(
        (checks.name(name, "a resource"), checks.number(rate, f"the offline rate of {name!r}"))
        for name, rate in offline.items()
    )


class _Unwatched:
    """Offline traffic claims nothing from the pool, so nobody needs to hear of it."""

    def on_traffic(self, now: float) -> None: ...
    def on_shortage(self, bucket: Bucket, now: float) -> None: ...
    def on_quota(self, now: float) -> None: ...
    def on_timer(self) -> None: ...


class Offline:
    """A bucket for each rate. It starts full, and holds a second's permits or at least one."""

    def __init__(self, rates: OfflineRates, member: LiveMember, pools: Permits) -> None:
        self._member, self._pools, now = member, pools, monotonic()
        self.permits = Permits(member.pool, _Unwatched())
        self.callers = Callers(self.permits, monotonic, lambda: None, partial(check, member))
        names = sorted(name for name, _ in rates)
        self.permits.reshape(names, names, now)
        self.permits.until = math.inf
        for name, rate in rates:
            bucket = self.permits.buckets[name]
            bucket.capacity, bucket.burst = rate, max(1.0, 1 / (rate or 1.0))
            bucket.limits = {"rate": f"{rate:g}/s"}
            bucket.set_rate(rate, rate * bucket.burst)
        self._warned = False

    def check_names(self) -> None:
        """Raises if the pool lacks one of the rates. That is known once the member has joined."""
        for name in self.permits.buckets if self._member.served else ():
            if name not in self._pools.buckets:
                raise unknown_resource(name, list(self._pools.buckets))

    def needs(
        self, amounts: Amounts, key: str, *, signed: bool = False, undecided: bool = False
    ) -> Needs | None:
        """What a call takes from these buckets, or None if the pool's permits decide it.

        `undecided` says that the broker has just failed to decide this call.
        """
        now, buckets, draws = monotonic(), self.permits.buckets, self._pools.draws
        is_down = now >= draws.silent_since + ANSWER_TIMEOUT or (bool(key) and draws.is_cut_off)
        if not (undecided or self._member.is_offline(now) or (is_down and not self._member.error)):
            self._warned = False
            return None
        if not self._warned:
            self._warned = True
            _log.warning("no broker serves pool %r, so offline= applies", self._member.pool)
        self.permits.paused_until = self._pools.paused_until
        if not self._member.served:
            return [(buckets[n], a) for n, a in self._guess(amounts, signed) if a and n in buckets]
        needs = self._pools.needs(amounts, signed=signed)
        if not key and self._has_more(needs, now):
            return None
        return [(buckets[b.name], amount) for b, amount in needs if b.name in buckets]

    def _has_more(self, needs: Needs, now: float) -> bool:
        """Whether the limiter still holds a rate that serves the needs better than these would."""
        pools, buckets = self._pools, self.permits.buckets
        return (
            bool(buckets)
            and now < pools.until
            and pools.is_local(needs)
            and pools.allowance.covers(needs)
            and all(b.rate > buckets[b.name].rate for b, _ in needs if b.name in buckets)
            and all(b.rate for b, _ in needs)
        )

    def _guess(self, amounts: Amounts, signed: bool) -> list[tuple[str, float]]:
        """A caller's amounts by resource, before any broker has said which the pool has."""
        names = self.permits.names
        if amounts is None and not signed:
            return [(name, 1.0) for name in names]
        if isinstance(amounts, Mapping):
            return [
                (name, checks.number(amount, f"the amount of {name!r}", signed=signed))
                for name, amount in amounts.items()
            ]
        return [
            (bucket.name, amount) for bucket, amount in self.permits.needs(amounts, signed=signed)
        ]
