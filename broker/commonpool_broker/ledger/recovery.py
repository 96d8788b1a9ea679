"""What a replica may hand out while the books recover. This is rule 5 of the ledger."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool._model.spec import ANY_TENANT, RESERVE
from commonpool_broker.ledger.seats import Seats
from commonpool_broker.model import columns as col
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals

# By the name of a tenant, and under None for the pool.
_Amounts = dict[str | None, Array]
_ROUNDING = 1 - 1e-9


class GivenBack:
    """Amounts that this replica's members gave back during one recovery.

    They are also kept by tenant, because a row that was lost may hold all of a tenant's max.
    """

    def __init__(self, resources: int) -> None:
        self._nothing: Array = np.zeros(resources)
        self._by_tenant: dict[str, Array] = {}
        self.total = self._nothing

    def add(self, tenant: str, amounts: Array) -> None:
        """A member gave this back."""
        self._by_tenant[tenant] = self.of(tenant) + amounts
        self.total = self.total + amounts

    def of(self, tenant: str) -> Array:
        """What a tenant gave back itself, and has not taken again."""
        return self._by_tenant.get(tenant, self._nothing)

    def spend(self, seats: Seats, growth: Array) -> None:
        """Subtracts growth that was granted, given as seats × resources."""
        self.total = np.maximum(self.total - growth.sum(axis=0), 0.0)
        by_tenant = np.zeros((len(seats.tenants), self._nothing.size))
        np.add.at(by_tenant, seats.tenant, growth)
        for tenant, amounts in zip(seats.tenants, by_tenant, strict=True):
            if tenant in self._by_tenant:
                self._by_tenant[tenant] = np.maximum(self._by_tenant[tenant] - amounts, 0.0)


class UnfinishedCuts:
    """How much may still be held above a limit that was lowered.

    During a recovery rows may be missing, so this uses the totals from the last read before the
    loss. A replica that starts during a recovery has no such read, and must assume the worst.
    """

    def __init__(self) -> None:
        # The most that can be held, and the latest rules whose limits were all seen to be met.
        self._most: _Amounts = {}
        self._met: Rules | None = None
        self._listed: Collection[str] = ()

    def observe(self, rules: Rules, totals: Totals, ended: Array | float, *, intact: bool) -> None:
        """Notes the books after a write. `ended` is what expired while that was on its way."""
        if not intact:
            if not rules.hard:
                self._most.pop(None, None)
            return
        # Limits that were met stay met, unless they were raised and lowered between our reads.
        if rules is self._met and not np.count_nonzero(_over(rules, totals)):
            return
        limits, self._listed = _limits(rules), rules.spec.tenants
        booked = totals.booked_elsewhere + totals.by_replica[totals.own, :, col.COUNTED].sum(axis=1)
        at_most = _by_name(rules, totals, booked, ended)
        at_least = _by_name(rules, totals, totals.granted, 0.0)
        self._most = {
            name: np.maximum(
                np.maximum(limit, at_least.get(name, 0.0)),
                np.minimum(self._most.get(name, math.inf), at_most.get(name, ended)),
            )
            for name, limit in limits.items()
        }
        met = all((self._most[name] * _ROUNDING <= limit).all() for name, limit in limits.items())
        self._met = rules if met else None

    def above(self, limit: Array, tenant: str | None = None) -> Array:
        """By how much the pool, or a tenant, may be above that limit."""
        name = tenant if tenant is None or tenant in self._listed else ANY_TENANT
        most = self._most.get(name, math.inf)
        excess: Array = np.subtract(most, limit, out=np.zeros(limit.size), where=most > limit)
        return excess

    def to_cut(self, rules: Rules, totals: Totals) -> NDArray[np.bool_]:
        """By resource: whether the rows that we can see show grants above a lowered limit."""
        return _over(rules, totals) & (rules is not self._met)


def _over(rules: Rules, totals: Totals) -> NDArray[np.bool_]:
    """By resource: whether the pool is above its capacity, or any tenant above its max."""
    capacity = rules.capacity if rules.hard else math.inf
    over: NDArray[np.bool_] = totals.granted_in_all * _ROUNDING > capacity
    tenant_rules = rules.for_tenants(totals.tenants)
    if tenant_rules.any_max:
        over |= (totals.granted * _ROUNDING > tenant_rules.maximums).any(axis=0)
    return over


def _by_name(rules: Rules, totals: Totals, amounts: Array, more: Array | float) -> _Amounts:
    by_tenant: _Amounts = dict(zip(totals.tenants, amounts + more, strict=True))
    listed = rules.spec.tenants
    unlisted = [n == ANY_TENANT or (n != RESERVE and n not in listed) for n in totals.tenants]
    by_tenant[ANY_TENANT] = amounts[unlisted].max(axis=0, initial=0.0) + more
    return by_tenant | {None: amounts.sum(axis=0) + more}


def _limits(rules: Rules) -> _Amounts:
    capped = tuple(name for name, tenant in rules.spec.tenants.items() if tenant.max)
    pool = rules.capacity if rules.hard else np.full(rules.capacity.size, math.inf)
    limits: _Amounts = dict(zip(capped, rules.for_tenants(capped).maximums, strict=True))
    return limits | {None: pool}
