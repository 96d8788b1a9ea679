"""A faulty world of limiters whose pool has quotas. They are checked at every admission."""

import math
from collections import defaultdict
from functools import partial

from commonpool_broker.permits.part import RESERVATION_TIME
from tests.faults.limiter_world import LimiterWorld
from tests.faults.promise import BrokenPromiseError
from tests.faults.windows import Windows


class QuotaWorld(LimiterWorld):
    """The first resource has one quota, one for each key, and maybe one for a tenant.

    The docs let a window pass its quota only if the books are lost and, about then, a replica is
    away or the clock jumps. So that is the only excuse here.
    """

    def __init__(self, spec, **settings):
        resource, self._lease = spec.resources[0], spec.lease
        self._resource, [per_key] = resource.name, resource.per_key
        quotas = {None: resource.quotas} | {
            name: tenant.quotas.get(resource.name, ()) for name, tenant in spec.tenants.items()
        }
        self._windows = {
            tenant: Windows(
                f"{tenant or 'the pool'}'s quota",
                q.amount,
                q.period,
                slides=not q.resets,
                late=spec.lease,
            )
            for tenant, each in quotas.items()
            for q in each
        }
        # A key is counted just before its caller goes, which may be as late as its loan ends.
        self._keys = defaultdict(
            partial(Windows, "a key", per_key.amount, per_key.period - RESERVATION_TIME)
        )
        self._longest = max(q.period for each in quotas.values() for q in each)
        self._lost_at = self._away_until = -math.inf
        #: False once the pool's quotas may have been taken away.
        self.has_quotas = True
        super().__init__(spec, **settings)

    def admit(self, limiter, amounts, saved_for, key=""):
        super().admit(limiter, amounts, saved_for)
        if not self.has_quotas:
            return
        if key:
            self._keys[key].admit(amounts[self._resource], self.now)
        for windows in self._windows_of(limiter):
            try:
                windows.admit(amounts.get(self._resource, 0.0), self.books_now)
            except BrokenPromiseError as error:
                if not self._is_excused():
                    raise BrokenPromiseError(f"at {self.now:.3f} s {error}") from None

    def refund(self, limiter, amounts):
        for windows in self._windows_of(limiter):
            windows.refund(max(-amounts[self._resource], 0.0), self.books_now)

    def note_away(self, seconds=0.0):
        """A replica dies, starts afresh, or is out of touch with the books for that long."""
        self._away_until = max(self._away_until, self.now + seconds)

    def flush(self):
        self._lost_at = self.now
        super().flush()

    def fail_over(self, skew=0.0):
        self._lost_at = self.now + abs(skew)
        if skew:
            self.note_away(abs(skew))
        super().fail_over(skew)

    def _is_excused(self):
        since = self.now - self._longest - 2 * self._lease
        return self._lost_at > since and self._away_until > since - self._lease

    def _windows_of(self, limiter):
        tenant = getattr(getattr(limiter, "client", None), "tenant", "")
        return [self._windows[name] for name in (None, tenant) if name in self._windows]
