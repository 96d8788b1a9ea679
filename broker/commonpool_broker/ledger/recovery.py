"""How much can still be held under limits that have since been lowered."""

import math

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool_broker.model import columns as f
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Census, granted

# By the name of a tenant, and under None for the pool.
_Amounts = dict[str | None, Array]
_ROUNDING = 1 - 1e-9


class Overhang:
    """Only whole books show that a cut is complete, so a recovery goes by the last that were.

    Until it has read any, a replica cannot know what the limits used to be.
    """

    def __init__(self) -> None:
        self._most: _Amounts = {}
        self._met: Rules | None = None

    def observe(self, rules: Rules, census: Census, ended: Array | float, *, whole: bool) -> None:
        """Notes the books after a write. `ended` is what expired while that was on its way."""
        if not whole:
            if not rules.hard:
                self._most.pop(None, None)
            return
        # Grants above limits that were met mean a rise and a cut that this replica slept through.
        if rules is self._met and not np.count_nonzero(_over(rules, census)):
            return
        limits = _limits(rules)
        booked = census.booked_elsewhere + census.cells[census.own, :, f.COUNTED].sum(axis=1)
        at_most = _by_name(census, booked, ended)
        at_least = _by_name(census, granted(census), 0.0)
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
        most = self._most.get(tenant, math.inf)
        excess: Array = np.subtract(most, limit, out=np.zeros(limit.size), where=most > limit)
        return excess

    def to_cut(self, rules: Rules, census: Census) -> NDArray[np.bool]:
        """By resource: whether the rows that are there show grants above a lowered limit."""
        return _over(rules, census) & (rules is not self._met)


def _over(rules: Rules, census: Census) -> NDArray[np.bool]:
    held, standings = granted(census) * _ROUNDING, rules.standings(census.tenants)
    over: NDArray[np.bool] = held.sum(axis=0) > (rules.capacity if rules.hard else math.inf)
    if standings.limited:
        over |= (held > standings.most).any(axis=0)
    return over


def _by_name(census: Census, amounts: Array, more: Array | float) -> _Amounts:
    by_tenant: _Amounts = dict(zip(census.tenants, amounts + more, strict=True))
    return by_tenant | {None: amounts.sum(axis=0) + more}


def _limits(rules: Rules) -> _Amounts:
    capped = tuple(name for name, tenant in rules.spec.tenants.items() if tenant.max)
    pool = rules.capacity if rules.hard else np.full(rules.capacity.size, math.inf)
    limits: _Amounts = dict(zip(capped, rules.standings(capped).most, strict=True))
    return limits | {None: pool}
