"""What one replica may hand out of a pool's quotas. There is no I/O here.

The promise: in no window of a quota do limiters admit, less refunds, more than its amount. It holds
because at every moment what is spent in the window and what is held fit in the amount together.
Four rules keep it so. docs/guides/quotas.md and the tests use the same numbers.

1. A holding is booked before it is handed out.
   A replica writes what it wants to hold into its tally, reads the other tallies in the same atomic
   step, and keeps only what fits beside them.
2. Spending is counted from when it is heard of, which is never before it happened.
   Until then it stays held. So it counts in its own window, and may count in the next as well.
3. What is held and never accounted for counts as spent.
   That goes for a draw whose reservation ends, a limiter whose seat ends and a replica whose row
   ends.
4. After a loss of the books, replicas put back what they remember.
   Until the recovery ends, each keeps back what the others could spend unseen. One that remembers
   nothing books nothing.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from commonpool._model.spec import ANY_TENANT, PoolSpec, QuotaSpec
from commonpool._model.windows import counts_until, lowest, same_windows
from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.model.amounts import Amounts
from commonpool_broker.model.documents import Tally
from commonpool_broker.model.records import Reply, Write
from commonpool_broker.permits.quotas.accounts import Accounts
from commonpool_broker.permits.quotas.quota import Quota, name_of
from commonpool_broker.permits.quotas.takings import Pace, Takings, Whose

# Corrections cause writes at least this many seconds apart.
_CORRECTION_GAP = 0.05


class Allotment:
    """Methods take the time on this replica's clock."""

    def __init__(self, replica: int) -> None:
        self.quotas: dict[str, Quota] = {}
        #: The quotas that a request waits for, here or elsewhere.
        self.claimed: set[Quota] = set()
        self.takings = Takings(self.counting, self._pace_of, self._correct)
        self.accounts = Accounts(replica)
        self._spec: PoolSpec | None = None
        # The tenants that get the quotas of ANY_TENANT if they are not listed, each for itself.
        self._tenants: Collection[str] = ()
        self._seated: Collection[str] = ()
        self._shared: list[Quota] = []
        self._by_tenant: dict[str, list[Quota]] = {}
        # What each tenant has been handed and has not accounted for, by resource.
        self._out: defaultdict[tuple[str, int], float] = defaultdict(float)
        self._touched: set[Quota] = set()
        self._kept: list[Quota] = []
        self._lease, self._replicas = 0.0, 0
        # Whether our latest tally holds or claims anything, and whether the latest write had it.
        self._is_booked = self._was_loaded = False
        # Our holdings are booked until this time.
        self._until = -math.inf
        # The books' time in their latest reply, and ours when we sent the write and had the reply.
        self._books_time = self._sent_at = 0.0
        self._read_at = -math.inf
        self._recovery: float | None = None
        self._remembers = self._is_news = False
        #: When to write, since other replicas would decide wrongly until they hear of a correction.
        self.write_by = math.inf
        self._loaded_at = -math.inf
        #: Whether the latest reply was read for the counts, so that they mean something.
        self.is_known = False

    @property
    def idle(self) -> bool:
        """Whether the books have all that we know, and we hold nothing."""
        is_unwritten = self.accounts.has_unstored or self.accounts.has_repairs
        return self.takings.idle and not (self._is_booked or is_unwritten)

    @property
    def is_stored(self) -> bool:
        """Whether the books have all of this replica's counts."""
        return not self.accounts.has_unstored

    def define(self, spec: PoolSpec) -> None:
        """Takes the definition in force. A quota whose window stays the same keeps its count."""
        known, self.quotas, self._lease, self._spec = self.quotas, {}, spec.lease, spec
        for tenant, index, each in _quotas_of(spec, self._tenants):
            resource = spec.resources[index]
            name = name_of(tenant, resource.name, each)
            quota = self.quotas[name] = known.get(name) or Quota(name, tenant, index, each)
            if name not in known or each.amount < quota.spec.amount:
                quota.spec, quota.free, quota.growth = each, 0.0, 0.0
                quota.names = [name_of(tenant, resource.name, same) for same in same_windows(each)]
                quota.read(self.accounts.standing(*quota.names), self._books_time)
                out = self._out.items()
                quota.out = sum(n for (t, r), n in out if r == index and tenant in ("", t))
            quota.spec = each
            quota.moment = resource.capacity * (spec.burst_of(resource) + 1)
            quota.lease_worth = resource.capacity * (spec.burst_of(resource) + spec.lease)
        self._shared = [quota for quota in self.quotas.values() if not quota.tenant]
        self._by_tenant = {}
        for quota in self.quotas.values():
            if quota.tenant:
                self._by_tenant.setdefault(quota.tenant, [*self._shared]).insert(0, quota)
        self._touched = set(self.quotas.values())
        self.claimed &= self._touched

    def set_tenants(self, tenants: Collection[str]) -> None:
        """Takes the tenants that have a seat on any replica, or that an operator asks about."""
        before, self._tenants, self._seated = self._tenants, tenants, tenants
        if self._spec is not None and self._spec.tenant(ANY_TENANT).quotas:
            holding = {quota.tenant for quota in self.quotas.values() if quota.booked or quota.out}
            self._tenants = {*tenants, *holding}
            if self._tenants != before:
                self.define(self._spec)
        self.takings.tidy(self._books_time)

    def set_replicas(self, replicas: int) -> None:
        """Takes how many replicas serve the pool, or zero while this one has no limiters."""
        if replicas != self._replicas:
            self._replicas, self._touched = replicas, set(self.quotas.values())

    def of(self, tenant: str) -> Sequence[Quota]:
        """The quotas that a tenant's spending counts against, with its own first."""
        return self._by_tenant.get(tenant, self._shared)

    def counting(self, whose: Whose) -> list[Quota]:
        """Those of them that are for one resource."""
        return [quota for quota in self.of(whose[0]) if quota.resource == whose[1]]

    def earliest(self, now: float) -> float:
        """The books' time, or a little before it."""
        return self._books_time + (now - self._read_at if self._books_time else 0.0)

    def latest(self, now: float) -> float:
        """The books' time, or a little after it."""
        return self._books_time + (now - self._sent_at) / CLOCK_SLACK

    def short_of(self, tenant: str, amounts: Amounts, now: float) -> list[Quota]:
        """The quotas of which this replica does not hold enough."""
        return [
            quota
            for quota in self.of(tenant)
            if (need := amounts[quota.resource]) and not (now < self._until and quota.has(need))
        ]

    def wait(
        self, tenant: str, amounts: Amounts, since: float, now: float, *, is_last: bool = False
    ) -> tuple[float, bool]:
        """Seconds until enough is left, and whether that takes a calendar's next window.

        At zero it may still have to be fetched or recalled. `is_last` puts the request behind one
        that already waits here.
        """
        time, longest = self.earliest(now), (0.0, False)
        for quota in self.of(tenant):
            need, ahead = amounts[quota.resource], quota.claim[1] if is_last and quota.claim else 0
            if need and not quota.has(need + ahead):
                seconds = quota.time_to(need, since, time, ahead)
                longest = max(longest, (seconds, quota.spec.resets is not None))
        return longest

    def wait_for(
        self, tenant: str, amounts: Amounts, backlog: Amounts, since: float, now: float
    ) -> tuple[float, list[Quota]]:
        """Claims what a request needs, until the next `drop_claims`.

        Gives the seconds until enough is left, and the quotas for which others must wait behind it.
        """
        time, short = self.earliest(now), self.short_of(tenant, amounts, now)
        waits = {quota: quota.time_to(amounts[quota.resource], since, time) for quota in short}
        # A tenant that waits for a quota of its own holds nobody else up.
        spent = [quota for quota in short if waits[quota]]
        spent = [quota for quota in spent if quota.tenant] or spent
        # With enough left in all it claims them all, or the write that fetches one drops another.
        for quota in spent or [quota for quota in self.of(tenant) if amounts[quota.resource]]:
            need = amounts[quota.resource]
            quota.claim = min(quota.claim or (since, need), (since, need))
            quota.wanted += backlog[quota.resource]
            self.claimed.add(quota)
        return max(waits.values()), spent or short

    def keep_for(self, tenant: str, amounts: Amounts, since: float) -> None:
        """Holds on to what a request needs while it waits for the rate, until `drop_claims`.

        Otherwise one write would give that up as spare, and the next would fetch it again.
        """
        self._kept = [quota for quota in self.of(tenant) if amounts[quota.resource]]
        for quota in self._kept:
            quota.kept_for = (since, amounts[quota.resource])

    def is_waited_for(self, tenant: str, now: float) -> bool:
        """Whether a request here waits for one of a tenant's quotas to free."""
        time = self.earliest(now)
        return any(q.claim and q.time_to(q.claim[1], q.claim[0], time) for q in self.of(tenant))

    def left(self, tenant: str, permits: Amounts, now: float) -> Amounts:
        """How many of those permits a tenant's quotas allow."""
        permits, time = permits.copy(), self.earliest(now)
        for quota in self.of(tenant):
            left = max(quota.left(time) - quota.out, 0.0)
            permits[quota.resource] = min(permits[quota.resource], left)
        return permits

    def by(self, tenant: str, amounts: Amounts, seconds: float, now: float) -> Amounts:
        """How much of the amounts a tenant's quotas allow within that many seconds."""
        amounts, time = amounts.copy(), self.earliest(now)
        for quota in self.of(tenant):
            if amounts[quota.resource] > (left := quota.left(time)):
                freed = sum(n for ends, n in quota.entries(time) if ends <= time + seconds)
                amounts[quota.resource] = min(amounts[quota.resource], max(left + freed, 0.0))
        return amounts

    def drop_claims(self) -> None:
        """Forgets who waits on this replica."""
        while self._kept:
            self._touched.add(quota := self._kept.pop())
            quota.kept_for = None
        if self.claimed:
            for quota in self.claimed:
                quota.claim, quota.wanted = None, 0.0
            self._touched |= self.claimed
            self.claimed = {quota for quota in self.claimed if quota.is_claimed}

    def take(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Hands out amounts that no quota is short of. End that with `settle`."""
        for quota in self.of(tenant):
            quota.take(amounts[quota.resource], self.earliest(now))
            self._touched.add(quota)
        self._move_out(tenant, amounts, 1)

    def settle(self, tenant: str, taker: str, amounts: Amounts, now: float, *, spent: bool) -> None:
        """Says what became of amounts that were handed out. `taker` is as for `Takings`."""
        self._move_out(tenant, amounts, -1)
        for quota in self.of(tenant):
            quota.settle(amounts[quota.resource], self.earliest(now), spent=spent)
            self._touched.add(quota)
        time = self.latest(now)
        for resource, amount in enumerate(amounts if spent and self.quotas else ()):
            if amount and (ends := self._ends((tenant, resource), time)):
                for name, until in ends.items():
                    self._count(self.quotas[name], amount, until)
                self.takings.note((tenant, resource), taker, amount, ends, time)

    def own_left(self, tenant: str, resource: int, now: float) -> float:
        """What a tenant's own quotas have left: below zero in debt, and infinity with none."""
        own = (quota for quota in self.counting((tenant, resource)) if quota.tenant)
        return min((q.spec.amount - q.spent(self.earliest(now)) for q in own), default=math.inf)

    def note_key_debt(self, whose: Whose, taker: str, amount: float, now: float) -> None:
        """See `Takings`."""
        if ends := self._ends(whose, self.latest(now)):
            self.takings.note_key_debt(whose, taker, amount, ends, self.earliest(now))

    def largest_charge(self, whose: Whose) -> float:
        """A huge charge would do no more than this, and would swallow the count's small digits."""
        return max((quota.spec.amount for quota in self.counting(whose)), default=0.0)

    def charge(
        self,
        whose: Whose,
        taker: str,
        amount: float,
        now: float,
        on_cut: Callable[[float], object] | None = None,
    ) -> None:
        """Counts use beyond what was admitted; see `Takings.charge`."""
        if amount := min(amount, self.largest_charge(whose)):
            ends = self._ends(whose, self.latest(now))
            self.takings.charge(whose, taker, amount, ends, self.earliest(now), on_cut)
            if self.takings.needs_write:
                self._write_soon()

    def cancel(self, whose: Whose, amount: float, at: float) -> None:
        """Refunds what is proven to have been admitted at that time, by the books' clock."""
        for name, ends in self._ends(whose, at).items():
            if at >= (quota := self.quotas[name]).began:
                # An operator may have lowered the count since.
                most = quota.spec.amount - quota.room(self._books_time)
                self._correct(quota, -min(amount, most), ends)

    def set_spent(self, quota: Quota, amount: float, now: float) -> None:
        """Corrects a count. A rise counts from now, and a fall cancels the oldest spending."""
        change = amount - quota.spent(self.earliest(now))
        if change > 0:
            self._count(quota, change, counts_until(quota.spec, self.earliest(now)))
            quota.free = 0.0
        for ends, counted in quota.entries(self.earliest(now)) if change < 0 else ():
            self._count(quota, cancelled := max(change, -counted), ends)
            change -= cancelled
        self._touched.add(quota)
        self._is_news = True

    def scarce(self, now: float) -> list[Quota]:
        """The quotas for which allowances are needed back. Call it before `is_due`."""
        return [q for q in self._touched | self.claimed if q.is_scarce(self.earliest(now))]

    def is_due(self, now: float) -> bool:
        """Whether anything since the last call needs a write."""
        time, quotas, self._touched = self.earliest(now), self._touched | self.claimed, set()
        if not self.is_known:
            self.write_by = math.inf
            return bool(quotas)
        if now >= self.write_by:
            self.write_by, self._is_news = math.inf, True
            return True
        is_due = (quota.is_due(time, self._replicas_of(quota)) for quota in quotas)
        return self.accounts.has_repairs or any(is_due)

    def load(self, write: Write, now: float) -> Write:
        """Adds our tally to a write, and whatever else the books lack."""
        self._was_loaded = bool(self.quotas) or not self.idle
        if not self._was_loaded:
            return write
        time, until, news = self.earliest(now), self.latest(now) + write.lifetime, self._is_news
        news |= self.write_by < math.inf
        self._is_news, self.write_by, self._loaded_at = False, math.inf, now
        self.takings.send()
        held, claims = {}, {}
        for name, quota in self.quotas.items() if self.is_known else ():
            news |= quota.plan(time, self._replicas_of(quota) if write.lifetime else 0)
            if quota.booked:
                held[name] = (quota.booked, counts_until(quota.spec, until))
            if quota.told_claim:
                claims[name] = quota.told_claim
        self._is_booked = bool(held or claims)
        tally = Tally(write.row.version, until, {}, held, claims)
        documents, discards = self.accounts.for_write(tally, self.latest(now))
        return write._replace(
            documents={**write.documents, **documents},
            discards={**write.discards, **discards},
            notify=write.notify or news,
            resting=write.resting and not self._is_booked,
        )

    def read(self, reply: Reply, sent: float, until: float, now: float) -> None:
        """Takes the reply to a write that was sent at `sent`, and whose row lasts until `until`."""
        recovery = reply.recovering_until if reply.now < reply.recovering_until else None
        if recovery != self._recovery:
            self._recovery, self._remembers = recovery, now < self._read_at + self._lease
        self._books_time, self._sent_at, self._read_at, self._until = reply.now, sent, now, until
        self.is_known = bool(self.quotas or self._was_loaded)
        if not self.is_known:
            return
        self.accounts.read(reply.documents, reply.now, recovery)
        for quota in self.quotas.values():
            unseen = quota.lease_worth if self._remembers else math.inf
            quota.kept_back = 0.0 if recovery is None else unseen
            quota.read(self.accounts.standing(*quota.names), reply.now)
            quota.note_beginning(reply.now)
        self.takings.read(reply.now)
        self._touched = set(self.quotas.values())
        self.claimed = {quota for quota in self._touched if quota.is_claimed}

    def _ends(self, whose: Whose, time: float) -> dict[str, float]:
        return {quota.name: counts_until(quota.spec, time) for quota in self.counting(whose)}

    def _pace_of(self, whose: Whose) -> Pace | None:
        assert self._spec is not None
        resource = self._spec.resources[whose[1]]
        most = self._spec.tenant(whose[0]).max.get(resource.name)
        return None if most is None else Pace(most, max(resource.capacity * resource.period, 1.0))

    def _correct(self, quota: Quota, amount: float, ends: float) -> None:
        if amount and ends > self._books_time:
            room = quota.room(self._books_time)
            self._count(quota, amount, ends)
            quota.free = max(quota.free - max(amount, 0.0), 0.0)
            self._touched.add(quota)
            if max(room, room - amount) > 0 and min(room, room - amount) < quota.moment:
                self._write_soon()

    def _write_soon(self) -> None:
        self.write_by = min(self.write_by, self._loaded_at + _CORRECTION_GAP)

    def _replicas_of(self, quota: Quota) -> int:
        """Nothing is held for an unlisted tenant that has left, so that it can be forgotten."""
        assert self._spec is not None
        is_listed = not quota.tenant or quota.tenant in self._spec.tenants
        return self._replicas * (is_listed or quota.tenant in self._seated)

    def _count(self, quota: Quota, amount: float, ends: float) -> None:
        if amount:
            quota.add(amount, ends)
            self.accounts.add(quota.name, amount, ends)

    def _move_out(self, tenant: str, amounts: Amounts, sign: int) -> None:
        for resource, amount in enumerate(amounts):
            out = self._out.pop((tenant, resource), 0.0) + sign * amount
            if out > amount * 1e-9:
                self._out[tenant, resource] = out


def _quotas_of(spec: PoolSpec, seated: Collection[str]) -> Iterator[tuple[str, int, QuotaSpec]]:
    for index, resource in enumerate(spec.resources):
        yield from (("", index, quota) for quota in lowest(resource.quotas))
        for name in dict.fromkeys([*spec.tenants, *sorted(seated)]):
            own = spec.tenant(name).quotas.get(resource.name, ())
            yield from ((name, index, quota) for quota in lowest(own))
