"""The permits that a limiter with `offline=` spends while no broker serves it."""

import logging
import math
import reprlib
from collections import OrderedDict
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
from commonpool._limiter.keys import REMEMBERED
from commonpool._limiter.permits import Amounts, Permits
from commonpool._transport.seating import LiveMember, check

_log = logging.getLogger("commonpool")
_NEVER = object()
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
        # The keys whose calls were decided here, and the pool's latest admission at the time.
        self._decided: OrderedDict[str, object] = OrderedDict()

    def check_names(self) -> None:
        """Raises if the pool lacks one of the rates. That is known once the member has joined."""
        for name in self.permits.buckets if self._member.served else ():
            if name not in self._pools.buckets:
                raise unknown_resource(name, list(self._pools.buckets))

    def needs(self, amounts: Amounts, key: str, *, undecided: bool = False) -> Needs | None:
        """What a call takes from these buckets, or None if the pool's permits decide it.

        `undecided` says that the broker has just failed to decide this call.
        """
        now, draws = monotonic(), self._pools.draws
        is_down = now >= draws.silent_since + ANSWER_TIMEOUT or (bool(key) and draws.is_cut_off)
        if not (undecided or self._member.is_offline(now) or (is_down and not self._member.error)):
            self._warned = False
            return None
        if not self._warned:
            self._warned = True
            _log.warning("no broker serves pool %r, so offline= applies", self._member.pool)
        self.permits.paused_until = self._pools.paused_until
        if self._member.served and not key and self._has_more(self._pools.needs(amounts), now):
            return None
        latest = self._latest_of_pool(key)
        with self.permits.lock:
            self._decided[key] = latest
            self._decided.move_to_end(key)
            if len(self._decided) > REMEMBERED:
                self._decided.popitem(last=False)
        return self._own(amounts, signed=False)

    def changes(self, amounts: Amounts, key: str) -> Needs | None:
        """What a correction does to these buckets, or None if it is the pool's.

        It goes to whichever decided the latest call with that key, since an outage may have begun
        or ended since.
        """
        latest = self._latest_of_pool(key)
        with self.permits.lock:
            if self._member.served and self._decided.get(key, _NEVER) != latest:
                self._decided.pop(key, None)
                return None
        return self._own(amounts, signed=True)

    def _latest_of_pool(self, key: str) -> object:
        """Changes whenever the pool admits a call with that key."""
        pools = self._pools
        if key and pools.keys.counted:
            return pools.keys.time_of(key, [])
        return pools.counts.total(pools.buckets.values())

    def _own(self, amounts: Amounts, *, signed: bool) -> Needs:
        buckets = self.permits.buckets
        if self._member.served:
            each = [(b.name, n) for b, n in self._pools.needs(amounts, signed=signed)]
        else:
            each = self._guess(amounts, signed)
        return [(buckets[name], amount) for name, amount in each if amount and name in buckets]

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
