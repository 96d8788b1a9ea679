"""One quota on one replica: what counts against it, and how much of the rest to hold."""

import json
import math

from commonpool._model.spec import QuotaSpec
from commonpool._model.windows import counts_until
from commonpool_broker.permits.quotas.accounts import Entries, Standing

#: An idle replica or limiter holds at most this fraction of a quota, since a crash loses that.
IDLE_PART = 0.01
#: Beyond what its callers wait for, a replica holds at most this fraction of its part of the rest.
SPARE_PART = 0.25
# A replica holds what it would hand out in this many seconds, to ride out a failover of Redis.
_HORIZON = 6.0
# A change of this fraction in what a replica holds as spare is no news to the others.
_DRIFT = 0.25
_ROUNDING = 1e-12


def name_of(tenant: str, resource: str, spec: QuotaSpec) -> str:
    """A quota's name in the books. It leaves out the amount, so a count outlives a new one."""
    return json.dumps([tenant, resource, float(spec.period), spec.resets], separators=(",", ":"))


class Quota:
    """`tenant` is empty for a quota of the whole pool. Times are by the books' clock."""

    def __init__(self, name: str, tenant: str, resource: int, spec: QuotaSpec) -> None:
        self.name, self.tenant, self.resource, self.spec = name, tenant, resource, spec
        #: The names under which the books may have its count. Only its zone's name differs.
        self.names: list[str] = [name]
        #: When its count began from zero, if this replica saw that.
        self.began = -math.inf
        self._is_new = True
        #: What the rate could admit in a moment, and in the time that a recovery takes.
        self.moment = self.lease_worth = 0.0
        #: What this replica holds: `free` can be handed out, and `out` has been.
        self.free = self.out = 0.0
        #: When the first request came that `free` cannot meet, and its amount.
        self.claim: tuple[float, float] | None = None
        #: The same for a request that `free` can meet, and that waits only for the rate.
        self.kept_for: tuple[float, float] | None = None
        #: What all who wait here want.
        self.wanted = 0.0
        #: The latest request here for which too little was left, and when that was.
        self.lacked, self.lacked_at = 0.0, -math.inf
        #: What is kept back during a recovery.
        self.kept_back = 0.0
        #: What our latest tally has, and the growth in it.
        self.booked, self.growth = 0.0, 0.0
        self.told_claim: tuple[float, float] | None = None
        # The most that other replicas may still think that we have booked.
        self._thought = 0.0
        self._entries: Entries = {}
        self._spent = self._held_elsewhere = 0.0
        self._claims_elsewhere: list[tuple[float, float]] = []
        self._first_end = math.inf
        self._lately, self._lately_at = 0.0, -math.inf

    @property
    def is_claimed(self) -> bool:
        """Whether a request waits for it on any replica."""
        return bool(self.claim or self._claims_elsewhere)

    def spent(self, time: float) -> float:
        """What counts against it at that time."""
        if time >= self._first_end:
            self._set({ends: n for ends, n in self._entries.items() if ends > time})
        return max(self._spent, 0.0)

    def left(self, time: float) -> float:
        """What is not known to be spent. Replicas and limiters may hold some of it."""
        return max(self.spec.amount - self.spent(time), 0.0)

    def room(self, time: float) -> float:
        """What is left, and is neither held elsewhere nor handed out. It is below zero in debt."""
        return self.spec.amount - self.spent(time) - self._held_elsewhere - self.out

    def note_beginning(self, time: float) -> None:
        """Call this after each read of the books."""
        if self._is_new and not self.spent(time):
            self.began = time
        self._is_new = False

    def resets_at(self, time: float) -> float:
        """When more will be left. For a sliding quota with nothing spent, that is now."""
        if self.spec.resets is not None:
            return counts_until(self.spec, time)
        return min((e for e, n in self._entries.items() if n > 0 and e > time), default=time)

    def entries(self, time: float) -> list[tuple[float, float]]:
        """When amounts stop counting, and those amounts, earliest first."""
        self.spent(time)
        return sorted(self._entries.items())

    def add(self, amount: float, ends: float) -> None:
        """Counts an amount until `ends`."""
        self._entries[ends] = self._entries.get(ends, 0.0) + amount
        self._spent, self._first_end = self._spent + amount, min(self._first_end, ends)

    def has(self, need: float) -> bool:
        """Whether this replica holds that much."""
        return need <= self.free + self.spec.amount * _ROUNDING

    def take(self, amount: float, time: float) -> None:
        """Hands out an amount."""
        self.free, self.out = max(self.free - amount, 0.0), self.out + amount
        self._lately, self._lately_at = self._handed_lately(time) + amount, time

    def settle(self, amount: float, time: float, *, spent: bool) -> None:
        """An amount that was handed out is no longer so. If it was spent, `add` it too."""
        self.out = self.out - amount if self.out > amount + self.spec.amount * _ROUNDING else 0.0
        if not spent:
            # The quota may have been lowered since then.
            self.free = max(min(self.free + amount, self.room(time)), self.free)

    def time_to(self, need: float, since: float, time: float, ahead: float = 0.0) -> float:
        """Seconds until enough is left for a request that came at `since`, after earlier ones."""
        amount = self.spec.amount * (1 + _ROUNDING)
        if need > amount:
            return math.inf
        over = self.spent(time) + min(need + ahead + self._claimed_before(since), amount) - amount
        if over <= 0:
            return 0.0
        self.lacked, self.lacked_at = need, time
        for ends, freed in self.entries(time):
            if (over := over - freed) <= 0:
                return ends - time
        return counts_until(self.spec, time) - time

    def is_scarce(self, time: float, kept: float = 0.0) -> bool:
        """Whether claims cannot be met beside what has been handed out, and `kept` more."""
        claimed = self._claimed_before(math.inf) + (self.claim[1] if self.claim else 0.0)
        return self.room(time) - kept < claimed - self.spec.amount * _ROUNDING

    def target(self, time: float, replicas: int) -> float:
        """What `free` ought to be. `replicas` is zero if this one has no limiters."""
        since, need = self.claim or self.kept_for or (math.inf, 0.0)
        room = self.room(time) - self._claimed_before(since)
        room = min(room, max(room - self.kept_back, self.free))
        if not replicas or room <= 0:
            return 0.0
        ahead = max(min(self.moment, self.spec.amount * IDLE_PART), self._handed_lately(time))
        target = min(ahead, room * SPARE_PART / replicas)
        # What is left, though less than a request, must not be split between two replicas.
        if need > room + self.spec.amount * _ROUNDING:
            return 0.0
        waited_for = min(self.wanted, room / (1 + len(self._claims_elsewhere)))
        return min(max(target + waited_for, need), room)

    def is_due(self, time: float, replicas: int) -> bool:
        """Whether a write is needed to get more, to give some back, or to tell of a claim."""
        target, slack = self.target(time, replicas), self.spec.amount * _ROUNDING
        if self.claim and not self.has(self.claim[1]) and target + slack >= self.claim[1]:
            return True
        if self.free + slack < target * 0.75 and (self.free or not self.is_claimed):
            return True
        if replicas > 1 and self.told_claim != self._unmet_claim(target):
            return True
        if not self._claims_elsewhere:
            return not replicas and self.booked > self.out
        # Those who wait elsewhere must hear what became of all that we booked.
        unused = self.booked - self.out - min(self.free, target)
        if self._thought - self.booked > target * _DRIFT + slack:
            return True
        return unused > slack and self.is_scarce(time, self.booked - self.out)

    def plan(self, time: float, replicas: int) -> bool:
        """Chooses what the next tally books, and says whether the other replicas must hear of it.

        What it gives up is given up now.
        """
        target, booked, told = self.target(time, replicas), self.booked, self.told_claim
        # Small differences are not worth the risk of losing a race for them.
        if not self.is_claimed and target <= self.free <= 2 * target:
            target = self.free
        self.free = min(self.free, target)
        self.booked, self.growth = self.out + target, target - self.free
        self.told_claim = self._unmet_claim(target)
        # Spare drifts with time, and never takes what is claimed. Were that news, replicas would
        # answer each other's writes for as long as anyone waited.
        drift = 0.0 if self.claim or self.kept_for else target * _DRIFT
        drift += self.spec.amount * _ROUNDING
        change = max(self.booked - booked, self._thought - self.booked)
        is_news = self.told_claim != told or (self.is_claimed and change > drift)
        self._thought = self.booked if is_news else max(self._thought, self.booked)
        return is_news

    def read(self, standing: Standing, time: float) -> None:
        """Takes the books after a write, and keeps as much as fits beside the others."""
        self._set(standing.spent)
        self._held_elsewhere, self._claims_elsewhere = standing.held, standing.claims
        room = self.room(time)
        grown = min(self.free + self.growth, room - self.kept_back)
        self.free, self.growth = max(min(self.free, room), grown, 0.0), 0.0

    def _unmet_claim(self, target: float) -> tuple[float, float] | None:
        is_unmet = self.claim and target + self.spec.amount * _ROUNDING < self.claim[1]
        return self.claim if is_unmet else None

    def _claimed_before(self, since: float) -> float:
        return sum(need for came, need in self._claims_elsewhere if came < since)

    def _handed_lately(self, time: float) -> float:
        return self._lately * math.exp(min(self._lately_at - time, 0.0) / _HORIZON)

    def _set(self, entries: Entries) -> None:
        self._entries, self._spent = entries, math.fsum(entries.values())
        self._first_end = min(entries, default=math.inf)
