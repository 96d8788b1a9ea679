"""What each limiter has lately taken through this replica, and the corrections to that.

A refund cancels only its own limiter's takings, in the windows that counted them. A charge counts
in full against its tenant's quotas, and against the pool's only as far as the tenant's limits
allow. All times here are by the books' clock.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from commonpool_broker.permits.quotas.quota import Quota

# The most takings that are remembered of one limiter and resource. Those that stop counting at the
# same times are one. A limiter that takes nothing for this many seconds is forgotten.
_REMEMBERED, _LINGER = 512, 3600.0
# A charge waits for at most this many seconds to learn whether what others hold gets spent.
_PATIENCE = 60.0
# Spending is heard of up to this long after it was admitted. A caller's word for when that was can
# be late by the second.
_HEARD_WITHIN, _STATED_LATE = 1.5, 0.25

#: Stands for a tenant's HTTP and Envoy callers, which are one limiter whatever replica they reach.
FRONT_ENDS = ""
#: A tenant and the position of a resource.
Whose = tuple[str, int]
_Kept = TypeVar("_Kept")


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
    #: The part of charges that only their keys count.
    key_only: float = 0.0


@dataclass(eq=False, slots=True)
class _Charge:
    """`fits` is the part of `whole` for which the tenant's quotas seemed to have room."""

    whose: Whose
    taking: _Taking
    whole: float
    fits: float
    on_cut: Callable[[float], object] | None
    at: float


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
        self._each: dict[tuple[Whose, str], list[_Taking]] = {}
        self._tidy_at = -math.inf
        self._ends: dict[str, float] = {}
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

        def move(old: dict[Whose, _Kept], new: dict[Whose, _Kept]) -> None:
            new.update(((t, positions[r]), kept) for (t, r), kept in old.items() if r in positions)
            old.clear()

        move(earlier._earmarked, self._earmarked)
        move(earlier._due, self._due)
        move(earlier._spare, self._spare)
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
        elif taker == FRONT_ENDS:
            # Another replica may have later ones.
            found = [taking for taking in found if max(taking.ends.values()) > time]
        for taking in found:
            key_only = min(amount, taking.key_only)
            taking.key_only, amount = taking.key_only - key_only, amount - key_only
            own_only = min(amount, taking.own_only)
            counted = min(amount - own_only, taking.counted)
            taking.own_only, taking.counted = taking.own_only - own_only, taking.counted - counted
            self._cancel_charges(taking, own_only)
            for quota in self._quotas_of(whose):
                if (ends := taking.ends.get(quota.name, 0.0)) > time:
                    self._count(quota, -counted - own_only * bool(quota.tenant), ends)
            if (amount := amount - own_only - counted) <= 0:
                return 0.0
        return amount

    def note_key_debt(
        self, whose: Whose, taker: str, amount: float, ends: dict[str, float], time: float
    ) -> None:
        """No quota counts this part of a charge, so its refund must not reach one either."""
        self._taking(whose, taker, ends, time).key_only += amount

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
        fits = min([amount, *(quota.left(time) for quota in own)])
        # What this replica holds of the tenant's quotas, nobody else can have charged.
        held = min([fits, *(quota.free for quota in own)])
        taking = self._taking(whose, taker, ends, time)
        taking.own_only += amount
        for quota in own:
            self._count(quota, amount, ends[quota.name])
        if fits > held or (amount > held and (self._unsent or self._sent)):
            self._add_unsent(_Charge(whose, taking, amount - held, fits - held, on_cut, time))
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
            own = [quota for quota in self._quotas_of(charge.whose) if quota.tenant]
            # What is held of the tenant's quotas may yet be spent, or may come back.
            room = min((quota.room(time) for quota in own), default=math.inf)
            unspent = min((q.spec.amount - q.spent(time) for q in own), default=math.inf)
            allowed = max(min(charge.fits, room + ours[charge.whose]), 0.0)
            at_most = min(charge.fits, unspent + ours[charge.whose])
            ours[charge.whose] -= allowed
            charge.whole, charge.fits = charge.whole - allowed, charge.fits - allowed
            self._pass_on(charge.whose, charge.taking, allowed, time)
            if at_most > allowed * (1 + 1e-9) and time < charge.at + _PATIENCE:
                self._sent.append(charge)
            elif charge.on_cut and charge.whole > 0:
                charge.on_cut(charge.whole)
        for whose in list(self._due):
            self._pay(whose, time, was_due=True)

    def tidy(self, time: float) -> None:
        """Forgets the limiters that have long taken nothing."""
        if time >= self._tidy_at:
            self._tidy_at = time + _LINGER / 60
            self._each = {of: t for of, t in self._each.items() if time < t[-1].last + _LINGER}
            self._spare = {of: n for of, n in self._spare.items() if time < n[1] + _LINGER}

    def _taking(self, whose: Whose, taker: str, ends: dict[str, float], time: float) -> _Taking:
        takings = self._each.setdefault((whose, taker), [])
        if not takings or takings[-1].ends != ends:
            if len(takings) >= _REMEMBERED:
                takings[:] = _merged(takings, time)[-_REMEMBERED * 7 // 8 :]
            # Many limiters take at the same time, and their takings can share one mapping.
            self._ends = self._ends if ends == self._ends else ends
            takings.append(_Taking(time, time, self._ends))
        takings[-1].last = time
        return takings[-1]

    def _cancel_charges(self, taking: _Taking, amount: float) -> None:
        """A refund has cancelled this much, so the pool must not count it later."""
        for charge in reversed((*self._sent, *self._unsent)):
            if charge.taking is taking:
                part = min(amount, charge.whole)
                charge.whole, amount = charge.whole - part, amount - part
                charge.fits = min(charge.fits, charge.whole)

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
            was_due, due = whose in self._due, self._due.setdefault(whose, {})
            due[taking] = due.get(taking, 0.0) + amount
            if len(due) > _REMEMBERED:
                del due[next(iter(due))]
            self._pay(whose, time, was_due=was_due)

    def _pay(self, whose: Whose, time: float, *, was_due: bool) -> None:
        """Has the pool's quotas count as much of what is due as the tenant's max allows."""
        due, spare = self._due[whose], math.inf
        if pace := self._pace_of(whose):
            had, at = self._spare.get(whose, (pace.at_once, time))
            spare = had + pace.rate * max(time - at, 0.0)
            spare = spare if was_due else min(spare, pace.at_once)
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
            self._spare[whose] = (min(spare, pace.at_once), time)
        if not due:
            del self._due[whose]


def _merged(takings: list[_Taking], time: float) -> list[_Taking]:
    """Joins neighbours that differed only in windows that have ended."""
    merged, before = [takings[0]], None
    for taking in takings[1:]:
        ends = {name: end for name, end in taking.ends.items() if end > time}
        if ends == before and not (taking.own_only or taking.key_only):
            merged[-1].counted, merged[-1].last = merged[-1].counted + taking.counted, taking.last
        else:
            merged.append(taking)
        before = ends
    return merged
