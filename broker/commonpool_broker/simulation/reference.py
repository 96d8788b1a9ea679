"""What each call to a pool of rates should get. This is the specification of the limiters.

It is one central program with no replicas, leases or messages, and it shares no deciding code with
them. A call is admitted, with all of its amounts or none, when these allow it:

1. The pool's bucket. It fills at the capacity, holds `burst` seconds of that, and starts full.
   A request that is larger than the bucket goes when the bucket is full, and leaves a debt. One
   that is also larger than the capacity as written has to be saved for, which is left out here.
2. The bucket of its tenant's `max`, which works in the same way.
3. Each quota of the pool, of its tenant and of its key. A key has those of its override, or else of
   its call's plan, or else `per_key`. A shadow among them only notes what it would have refused.
4. The queue. Tenants take turns by their shares. Within a tenant the highest priority goes first,
   then the key whose turn is earliest, and then the first to come.
   A call that waits for a limit of its own, or cannot go by its deadline, holds nobody else back.
5. Other tenants' stocks; see `_Tenant`.

A call that is refused takes nothing. Its reason is the limit that would refuse it for longest.
"""

import heapq
import math
from bisect import insort
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from commonpool._model.spec import Plan, PoolSpec, QuotaSpec, ResourceSpec, TenantSpec
from commonpool._model.windows import counts_until

# A tenant counts for this many seconds after its last call, or after it took more than its stock.
_MEMORY = 10.0
# Amounts and times that differ by less than this are equal.
_TINY = 1e-9


@dataclass(eq=False, slots=True)
class Arrival:
    """One call. `decide` fills in `admitted_at`."""

    at: float
    tenant: str
    #: By resource name.
    amounts: dict[str, float]
    #: For how long its caller will wait.
    wait: float = 0.0
    key: str = ""
    plan: str = ""
    priority: int = 0
    #: Whether a shadow limit would have refused it.
    shadowed: bool = False
    #: When it was admitted, or None if it was refused.
    admitted_at: float | None = None
    #: When something other than the reference refused it.
    refused_at: float | None = None


class _TokenBucket:
    """Its level is below zero while it has a debt."""

    is_pools = False

    def __init__(self, rate: float, burst: float) -> None:
        self.rate, self.size = rate, rate * burst
        self._level, self._at = self.size, 0.0

    def level(self, now: float) -> float:
        return min(self._level + self.rate * (now - self._at), self.size)

    def wait(self, amount: float, now: float) -> float:
        lacking = min(amount, self.size) - self.level(now)
        return max(lacking, 0.0) / self.rate if self.rate else math.inf

    def gives(self, seconds: float, now: float) -> float:
        return max(self.level(now) + self.rate * seconds, 0.0)

    def take(self, amount: float, now: float) -> None:
        self._level, self._at = self.level(now) - amount, now


@dataclass
class _Spent:
    """What has been spent in one window: each entry's end and amount, and their sum."""

    entries: deque[tuple[float, float]] = field(default_factory=deque)
    total: float = 0.0


class _Window:
    """One quota. Those of a key that differ only in amount share what is spent."""

    def __init__(self, quota: QuotaSpec, spent: _Spent, *, is_pools: bool) -> None:
        self.amount, self._quota, self._spent = quota.amount, quota, spent
        self.is_pools = is_pools

    def wait(self, amount: float, now: float) -> float:
        spent = self._spent
        while spent.entries and spent.entries[0][0] <= now + _TINY:
            spent.total -= spent.entries.popleft()[1]
        over, until = spent.total + amount - self.amount, now
        for ends, each in spent.entries:
            if over <= _TINY:
                break
            over, until = over - each, ends
        return until - now if over <= _TINY else math.inf

    def gives(self, seconds: float, now: float) -> float:
        counted = sum(each for ends, each in self._spent.entries if ends > now + seconds)
        return max(self.amount - counted, 0.0)

    def take(self, amount: float, now: float) -> None:
        quota = self._quota
        ends = counts_until(quota, now) if quota.resets else now + quota.period
        self._spent.entries.append((ends, amount))
        self._spent.total += amount


class _Queue:
    """One tenant's waiting calls. A key's turn moves on by what it is given while calls wait."""

    def __init__(self) -> None:
        self._calls: dict[tuple[int, str], list[Arrival]] = {}
        self._turns: dict[str, float] = {}
        # The turn of the latest call that was served, and that of a key that comes now.
        self._served = self._present = 0.0

    def __bool__(self) -> bool:
        return bool(self._calls)

    def __iter__(self) -> Iterator[Arrival]:
        return (call for calls in self._calls.values() for call in calls)

    def first(self) -> Arrival:
        heads = (calls[0] for calls in self._calls.values())
        return min(heads, key=lambda call: (-call.priority, self._turns[call.key], call.at))

    def add(self, call: Arrival) -> None:
        if (call.priority, call.key) not in self._calls:
            self._turns[call.key] = max(self._turns.get(call.key, 0.0), self._present)
        insort(self._calls.setdefault((call.priority, call.key), []), call, key=lambda c: c.at)

    def remove(self, call: Arrival, cost: float = 0.0) -> None:
        if cost:
            start = self._served = max(self._turns[call.key], self._served)
            self._turns[call.key] = start + cost
            self._present = max(self._present, start + cost / (len(self._calls) + 1))
        self._calls[call.priority, call.key].remove(call)
        if not self._calls[call.priority, call.key]:
            del self._calls[call.priority, call.key]


@dataclass(eq=False)
class _Tenant:
    """A tenant's queue, its turn and its stock.

    Its stock of a resource is four of its largest recent requests, or half of its share of the
    bucket if that is less, but at least one request. What it takes comes out of the stock, and its
    share fills that again. A tenant that keeps within its stock is *modest*: all others leave the
    stock in the bucket, and the tenant can spend it ahead of the queue and during a debt. The stock
    of any other tenant is left only by those that have had a whole burst beyond their own share.
    """

    spec: TenantSpec
    queue: _Queue = field(default_factory=_Queue)
    turn: float = 0.0
    first_call: float = math.inf
    last_call: float = -math.inf
    modest_from: float = -math.inf
    #: By resource: its share of the rate, its largest recent request, and what it has taken and its
    #: share has not yet earned again.
    share: dict[str, float] = field(default_factory=dict)
    request: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    used: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def has_stock(self, now: float) -> bool:
        """It lasts after the last call for as long as the tenant had been calling."""
        return now < self.last_call + min(max(self.last_call - self.first_call, _MEMORY), 600.0)

    def stock_size(self, name: str, burst: float) -> float:
        return max(self.request[name], min(4 * self.request[name], self.share[name] * burst / 2))


class Reference:
    """One pool. Times are seconds from 0, which is also the epoch of calendar quotas.

    `overrides` gives some keys a plan, by its name, or quotas of their own.
    """

    def __init__(self, spec: PoolSpec, overrides: Mapping[str, str | Plan] | None = None) -> None:
        self._overrides = overrides or {}
        self._spec, self._now, self._turn = spec, 0.0, 0.0
        self._resources: dict[str, ResourceSpec] = {r.name: r for r in spec.resources}
        self._bursts = {r.name: spec.burst_of(r) for r in spec.resources}
        self._buckets = {
            r.name: _TokenBucket(r.capacity * r.target, spec.burst_of(r)) for r in spec.resources
        }
        self._maximums: dict[tuple[str, str], _TokenBucket] = {}
        self._spent: defaultdict[object, _Spent] = defaultdict(_Spent)
        self._tenants: dict[str, _Tenant] = {}
        # The calls that have stepped out of the queue, by when they come back.
        self._aside: list[tuple[float, int, Arrival]] = []

    def decide(self, calls: Iterable[Arrival]) -> None:
        """Sets `admitted_at` for each call. Give them in order of time."""
        for call in calls:
            self._serve_until(call.at)
            self._arrive(call)
        self._serve_until(math.inf)

    def _note(self, call: Arrival) -> _Tenant:
        if call.tenant not in self._tenants:
            self._tenants[call.tenant] = _Tenant(self._spec.tenant(call.tenant))
        tenant = self._tenants[call.tenant]
        tenant.first_call, tenant.last_call = min(tenant.first_call, call.at), call.at
        if all(amount <= self._buckets[name].size for name, amount in call.amounts.items()):
            for name in self._buckets:
                tenant.request[name] = max(call.amounts.get(name, 0.0), tenant.request[name] * 0.98)
        self._divide()
        return tenant

    def _arrive(self, call: Arrival) -> None:
        if any(self._must_be_saved_for(name, n) for name, n in call.amounts.items()):
            return
        tenant = self._note(call)
        if call.wait:
            tenant.queue.add(call)
        elif not (
            self._must_leave_own_limits(call) or self._wait_for_pool(call, self._ahead_of(call))
        ):
            self._admit(call)

    def _must_leave_own_limits(self, call: Arrival) -> bool:
        """A call that does not wait gets only what its tenant's waiting calls leave of its max."""
        queue = self._tenants[call.tenant].queue
        waits_for_max = queue and self._wait_for(queue.first(), "max")
        return bool(waits_for_max or self._wait_for(call))

    def _serve_until(self, time: float) -> None:
        """Admits waiting calls, each at the first moment when it may go."""
        while (next_at := self._now + self._serve_one()) <= time and next_at < math.inf:
            self._pass_time(next_at)
        if time < math.inf:
            self._pass_time(time)

    def _serve_one(self) -> float:
        """Deals with the first call in the queue. Gives the seconds until there is more to do."""
        while self._aside and self._aside[0][0] <= self._now:
            call = heapq.heappop(self._aside)[2]
            self._tenants[call.tenant].queue.add(call)
        soonest = self._aside[0][0] - self._now if self._aside else math.inf
        for call in sorted(
            (t.queue.first() for t in self._tenants.values() if t.queue), key=self._place
        ):
            queue, for_key = self._tenants[call.tenant].queue, self._wait_for(call, "key")
            own, for_pool = self._wait_for(call), self._wait_for_pool(call, [])
            if self._now + max(own, for_pool) > call.at + call.wait:
                queue.remove(call)
            elif for_key:
                queue.remove(call)
                heapq.heappush(self._aside, (self._now + for_key, id(call), call))
            elif own:
                soonest = min(soonest, own)
                continue
            elif for_pool:
                return min(soonest, for_pool)
            else:
                queue.remove(call, max(n / self._buckets[r].rate for r, n in call.amounts.items()))
                self._admit(call)
            return 0.0
        return soonest

    def _place(self, call: Arrival) -> tuple[bool, float, float]:
        turn = max(self._tenants[call.tenant].turn, self._turn)
        return not self._is_from_stock(call), turn, call.at

    def _ahead_of(self, call: Arrival) -> list[Arrival]:
        """The waiting calls whose permits a call that does not wait must leave."""
        heads = [
            t.queue.first() for name, t in self._tenants.items() if t.queue and name != call.tenant
        ]
        first = [head for head in heads if self._place(head) < self._place(call)]
        return [
            *self._tenants[call.tenant].queue,
            *(c for c in first if not self._wait_for(c)),
        ]

    def _wait_for_pool(self, call: Arrival, ahead: list[Arrival]) -> float:
        """Seconds until the pool's bucket has the call's amounts, beside what is not for it."""
        waits = [0.0]
        for name, amount in call.amounts.items():
            bucket = self._buckets[name]
            taken = sum(each.amounts.get(name, 0.0) for each in ahead)
            if not self._is_from_stock(call):
                amount += self._stocks_to_leave(call, name)
            elif bucket.level(self._now) < 0:
                continue
            waits.append((min(amount, bucket.size) + taken - bucket.level(self._now)) / bucket.rate)
        return max(waits) if max(waits) > _TINY else 0.0

    def _is_from_stock(self, call: Arrival) -> bool:
        tenant = self._tenants[call.tenant]
        return (
            len(self._tenants) > 1
            and self._now >= tenant.modest_from
            and all(n <= self._stock(tenant, name) + _TINY for name, n in call.amounts.items())
        )

    def _stock(self, tenant: _Tenant, name: str) -> float:
        """Below zero, it is what the tenant has had beyond its share."""
        return tenant.stock_size(name, self._bursts[name]) - tenant.used[name]

    def _stocks_to_leave(self, call: Arrival, name: str) -> float:
        own, amount = self._tenants[call.tenant], call.amounts[name]
        is_greedy = amount - self._stock(own, name) > own.share[name] * self._bursts[name]
        others = [
            tenant
            for tenant in self._tenants.values()
            if tenant is not own
            and tenant.has_stock(self._now)
            and (is_greedy or self._now >= tenant.modest_from)
        ]
        if amount + sum(tenant.request[name] for tenant in others) > self._buckets[name].size:
            # The bucket cannot hold a request of each, so it is first come, first served.
            return 0.0
        return sum(max(self._stock(tenant, name), 0.0) for tenant in others)

    def _wait_for(self, call: Arrival, only: str = "") -> float:
        """Seconds until a call's own limits allow it, or those of one kind."""
        limits = (each for each in self._own_limits(call) if only in ("", each[0]))
        longest = max((limit.wait(amount, self._now) for _, limit, amount in limits), default=0.0)
        return longest if longest > _TINY else 0.0

    def _own_limits(self, call: Arrival) -> Iterator[tuple[str, _TokenBucket | _Window, float]]:
        """Every limit on a call but the pool's bucket: its kind, and the amount that it counts."""
        spec = self._tenants[call.tenant].spec
        for name, amount in call.amounts.items():
            if name in spec.max:
                full = _TokenBucket(spec.max[name], self._bursts[name])
                yield "max", self._maximums.setdefault((call.tenant, name), full), amount
            for quota in self._resources[name].quotas:
                yield "quota", self._window("pool", name, quota), amount
            for quota in spec.quotas.get(name, ()):
                yield "quota", self._window(f"tenant {call.tenant}", name, quota), amount
        # A key that is over any of its limits is refused, whatever the call takes.
        for name in self._resources:
            for quota in self._quotas_of_key(call, name):
                if not quota.shadow:
                    window = self._window(f"key {call.key}", name, quota)
                    yield "key", window, call.amounts.get(name, 0.0)

    def _quotas_of_key(self, call: Arrival, name: str) -> tuple[QuotaSpec, ...]:
        override, plans = self._overrides.get(call.key, {}), self._spec.plans
        if isinstance(override, str):
            sources = [plans[override]]
        else:
            sources = [override, plans.get(call.plan, {})]
        quotas = next(
            (each[name] for each in sources if name in each), self._resources[name].per_key
        )
        return quotas if call.key else ()

    def _window(self, whose: str, name: str, quota: QuotaSpec) -> _Window:
        spent = self._spent[whose, name, quota.period, quota.resets, quota.shadow]
        return _Window(quota, spent, is_pools=whose == "pool")

    def _count_for_key(self, call: Arrival) -> None:
        """It counts in the windows of every plan. A shadow counts only what it would admit."""
        shadows = []
        for name, amount in call.amounts.items():
            own, whose = self._quotas_of_key(call, name), f"key {call.key}"
            of_plans = (quota for plan in self._spec.plans.values() for quota in plan.get(name, ()))
            every = (*own, *self._resources[name].per_key, *of_plans)
            for window in {replace(quota, amount=0, shadow=False) for quota in every}:
                self._window(whose, name, window).take(amount, self._now)
            shadows += [(self._window(whose, name, quota), amount) for quota in own if quota.shadow]
        call.shadowed = any(shadow.wait(amount, self._now) for shadow, amount in shadows)
        for shadow, amount in () if call.shadowed else shadows:
            shadow.take(amount, self._now)

    def _must_be_saved_for(self, name: str, amount: float) -> bool:
        resource, bucket = self._resources[name], self._buckets[name]
        return not bucket.rate or amount > max(
            bucket.size, resource.capacity * resource.period, 1.0
        )

    def _admit(self, call: Arrival) -> None:
        tenant, call.admitted_at = self._tenants[call.tenant], self._now
        # This is start-time fair queueing: a tenant's turn moves on by the time that its share
        # takes to earn the call, and a tenant that has been away has no credit.
        start = max(tenant.turn, self._turn)
        tenant.turn = start + max(n / tenant.share[name] for name, n in call.amounts.items())
        if not self._is_from_stock(call):
            self._turn = start
        for kind, limit, amount in self._own_limits(call):
            if kind != "key":
                limit.take(amount, self._now)
        if call.key:
            self._count_for_key(call)
        for name, amount in call.amounts.items():
            self._buckets[name].take(amount, self._now)
            size, burst = tenant.stock_size(name, self._bursts[name]), self._bursts[name]
            tenant.used[name] = min(tenant.used[name], size + tenant.share[name] * burst) + amount
            if tenant.used[name] > size + _TINY:
                tenant.modest_from = self._now + _MEMORY

    def _pass_time(self, now: float) -> None:
        for tenant in self._tenants.values():
            for name, share in tenant.share.items():
                tenant.used[name] = max(tenant.used[name] - share * (now - self._now), 0.0)
        self._now = now

    def _divide(self) -> None:
        """Shares each rate by weight among the tenants that call. A `min` comes first."""
        calling = [
            t for t in self._tenants.values() if t.queue or self._now < t.last_call + _MEMORY
        ]
        for name, bucket in self._buckets.items():
            left, rest = (
                bucket.rate,
                sorted(calling, key=lambda t: t.spec.min.get(name, 0.0) / t.spec.weight),
            )
            while rest:
                weights, tenant = sum(each.spec.weight for each in rest), rest.pop()
                by_weight = left * tenant.spec.weight / weights
                tenant.share[name] = max(by_weight, tenant.spec.min.get(name, 0.0), _TINY)
                left -= tenant.share[name]
