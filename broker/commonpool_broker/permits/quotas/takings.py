"""What each limiter has lately taken through this replica, and the corrections to that.

A refund cancels only its own limiter's takings, in the windows that counted them. A charge counts
in full against its tenant's quotas, and against the pool's only as far as the tenant's limits
allow. All times here are by the books' clock.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from commonpool_broker.permits.quotas.quota import Quota

# The most takings that are remembered of one limiter and resource. Those that stop counting at the
# same times are one. A limiter that takes nothing for this many seconds is forgotten.
_REMEMBERED, _LINGER = 256, 3600.0
# Spending is heard of up to this long after it was admitted. A caller's word for when that was can
# be late by the second.
_HEARD_WITHIN, _STATED_LATE = 1.5, 0.25

#: Stands for a tenant's HTTP and Envoy callers, which are one limiter whatever replica they reach.
FRONT_ENDS = ""
#: A tenant and the position of a resource.
Whose = tuple[str, int]


class Pace(NamedTuple):
    """How fast a tenant's max lets its charges reach the pool's quotas, and how much at once."""

    rate: float
    at_once: float


@dataclass(eq=False, slots=True)
class _Taking:
    first: float
    last: float
    #: When it stops counting, by the name of each quota.
    ends: dict[str, float]
    counted: float = 0.0
    #: The part of charges that only the tenant's own quotas count.
    own_only: float = 0.0


@dataclass(eq=False, slots=True)
class _Charge:
    """`fits` is the part of `whole` for which the tenant's quotas seemed to have room."""

    whose: Whose
    taking: _Taking
    whole: float
    fits: float
    on_cut: Callable[[float], object] | None


class Takings:
    """`quotas_of` gives the quotas that count something, and `count` adds to one until a time.

    A `taker` is a member's id, which stays the same when it moves, or else FRONT_ENDS.
    """

    def __init__(
        self,
        quotas_of: Callable[[Whose], Sequence[Quota]],
        pace_of: Callable[[Whose], Pace | None],
        count: Callable[[Quota, float, float], object],
    ) -> None:
        self._quotas_of, self._pace_of, self._count = quotas_of, pace_of, count
        self._each: dict[tuple[Whose, str], deque[_Taking]] = {}
        self._tidy_at = -math.inf
        self._earmarked: dict[Whose, float] = {}
        # Charges that wait for the next write, and for its reply. Only that shows what other
        # replicas have charged at the same time.
        self._unsent: list[_Charge] = []
        self._sent: list[_Charge] = []
        # Charges that wait for a tenant's max, and what that had to spare at some time.
        self._due: dict[Whose, dict[_Taking, float]] = {}
        self._spare: dict[Whose, tuple[float, float]] = {}

    @property
    def needs_write(self) -> bool:
        """Whether a charge waits for one."""
        return bool(self._unsent)

    @property
    def idle(self) -> bool:
        """Whether every charge has been dealt with."""
        return not (self._unsent or self._sent or self._due)

    def inherit(self, earlier: "Takings", positions: dict[int, int]) -> None:
        """Takes over from a pool whose resources were in other positions."""
        while earlier._each:
            ((tenant, resource), taker), takings = earlier._each.popitem()
            if resource in positions:
                self._each[(tenant, positions[resource]), taker] = takings

    def earmark(self, whose: Whose, amount: float) -> None:
        """So much of FRONT_ENDS' next takings can be refunded only with their permit's id."""
        if self._quotas_of(whose):
            self._earmarked[whose] = self._earmarked.get(whose, 0.0) + amount

    def note(
        self, whose: Whose, taker: str, amount: float, ends: dict[str, float], time: float
    ) -> None:
        """The quotas have counted an amount."""
        if taker == FRONT_ENDS and (earmarked := self._earmarked.pop(whose, 0.0)):
            if earmarked > amount:
                self._earmarked[whose] = earmarked - amount
            amount -= earmarked
        if amount > 0:
            self._taking(whose, taker, ends, time).counted += amount

    def refund(
        self, whose: Whose, taker: str, amount: float, at: float | None, time: float
    ) -> float:
        """Cancels the latest takings, up to those admitted `at`. Gives what it did not find."""
        takings = self._each.get((whose, taker), ())
        found = list(reversed(takings))
        if at is not None:
            found = [t for t in takings if t.first - _HEARD_WITHIN <= at <= t.last + _STATED_LATE]
            found += [t for t in reversed(takings) if t.last + _STATED_LATE < at]
        for taking in found:
            own_only = min(amount, taking.own_only)
            counted = min(amount - own_only, taking.counted)
            taking.own_only, taking.counted = taking.own_only - own_only, taking.counted - counted
            for quota in self._quotas_of(whose):
                if (ends := taking.ends.get(quota.name, 0.0)) > time:
                    self._count(quota, -counted - own_only * bool(quota.tenant), ends)
            if (amount := amount - own_only - counted) <= 0:
                return 0.0
        return amount

    def charge(
        self,
        whose: Whose,
        taker: str,
        amount: float,
        ends: dict[str, float],
        time: float,
        on_cut: Callable[[float], object] | None = None,
    ) -> None:
        """Counts use beyond what was admitted. `on_cut` is told of what its quotas do not allow."""
        own = [quota for quota in self._quotas_of(whose) if quota.tenant]
        fits = max(min([amount, *(quota.room(time) for quota in own)]), 0.0)
        # What this replica holds of the tenant's quotas, nobody else can have charged.
        held = min([fits, *(quota.free for quota in own)])
        taking = self._taking(whose, taker, ends, time)
        taking.own_only += amount
        for quota in own:
            self._count(quota, amount, ends[quota.name])
        if fits > held or (amount > held and (self._unsent or self._sent)):
            self._add_unsent(_Charge(whose, taking, amount - held, fits - held, on_cut))
        elif on_cut and amount > held:
            on_cut(amount - held)
        self._pass_on(whose, taking, held, time)

    def send(self) -> None:
        """A write is leaving with all that has been counted."""
        self._sent, self._unsent = self._sent + self._unsent, []

    def read(self, time: float) -> None:
        """The quotas have taken the reply to that write."""
        sent, self._sent = self._sent, []
        ours: dict[Whose, float] = {}
        for charge in (*sent, *self._unsent):
            ours[charge.whose] = ours.get(charge.whose, 0.0) + charge.whole
        for charge in sent:
            own = (quota.room(time) for quota in self._quotas_of(charge.whose) if quota.tenant)
            allowed = max(min(charge.fits, min(own, default=math.inf) + ours[charge.whose]), 0.0)
            ours[charge.whose] -= allowed
            if charge.on_cut and charge.whole > allowed:
                charge.on_cut(charge.whole - allowed)
            self._pass_on(charge.whose, charge.taking, allowed, time)
        for whose in list(self._due):
            self._pay(whose, time)

    def tidy(self, time: float) -> None:
        """Forgets the limiters that have long taken nothing."""
        if time >= self._tidy_at:
            self._tidy_at = time + _LINGER / 60
            self._each = {of: t for of, t in self._each.items() if time < t[-1].last + _LINGER}
            self._spare = {of: n for of, n in self._spare.items() if time < n[1] + _LINGER}

    def _taking(self, whose: Whose, taker: str, ends: dict[str, float], time: float) -> _Taking:
        if (takings := self._each.get((whose, taker))) is None:
            takings = self._each[whose, taker] = deque(maxlen=_REMEMBERED)
        if not takings or takings[-1].ends != ends:
            takings.append(_Taking(time, time, ends))
        takings[-1].last = time
        return takings[-1]

    def _add_unsent(self, charge: _Charge) -> None:
        for earlier in self._unsent:
            if earlier.taking is charge.taking and not (earlier.on_cut or charge.on_cut):
                earlier.whole, earlier.fits = (
                    earlier.whole + charge.whole,
                    earlier.fits + charge.fits,
                )
                return
        self._unsent.append(charge)

    def _pass_on(self, whose: Whose, taking: _Taking, amount: float, time: float) -> None:
        if amount > 0:
            due = self._due.setdefault(whose, {})
            due[taking] = due.get(taking, 0.0) + amount
            if len(due) > _REMEMBERED:
                del due[next(iter(due))]
            self._pay(whose, time)

    def _pay(self, whose: Whose, time: float) -> None:
        """Has the pool's quotas count as much of what is due as the tenant's max allows."""
        due, spare = self._due[whose], math.inf
        if pace := self._pace_of(whose):
            had, at = self._spare.get(whose, (pace.at_once, time))
            spare = min(had + pace.rate * max(time - at, 0.0), pace.at_once)
        for taking, amount in list(due.items()):
            quotas = [q for q in self._quotas_of(whose) if taking.ends.get(q.name, 0.0) > time]
            amount = min(amount, taking.own_only) * any(not quota.tenant for quota in quotas)
            spare -= (paid := min(amount, spare))
            taking.own_only, taking.counted = taking.own_only - paid, taking.counted + paid
            for quota in quotas:
                self._count(quota, paid * (not quota.tenant), taking.ends[quota.name])
            due[taking] = amount - paid
            if paid == amount:
                del due[taking]
        if pace:
            self._spare[whose] = (spare, time)
        if not due:
            del self._due[whose]
