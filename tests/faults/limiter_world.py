"""A faulty world with limiters in it. The bound is checked at every admission."""

import math
from collections import Counter
from functools import partial

from benchmarks.callers import SimulatedLimiter
from commonpool._limiter.call import Call
from commonpool._model.spec import DEFAULT_TENANT
from commonpool_broker.model.records import Write
from commonpool_broker.permits.part import RESERVATION_TIME
from tests.faults.bound import Bound
from tests.faults.holders import Steady
from tests.faults.max_bound import MaxBound
from tests.faults.processes import FaultyBroker
from tests.faults.world import POOL, FaultyWorld

#: A return of this size is false. The pool cannot tell it from a refund to a limiter's own bucket.
FALSE_RETURN = 1e9


class Limiter(SimulatedLimiter):
    """Amounts are by resource name."""

    def __init__(self, world, tenant, replica, for_loop):
        def join(holder):
            holder.usable = self.rates_at
            return world.add(holder, tenant, replica)

        super().__init__(world, POOL, tenant, for_loop=for_loop, join=join)
        self.client.limiter = self
        self._saved_for = {}
        #: When each request was admitted, and its amounts with any charge that followed.
        self.uses = []
        self.max_bounds = world.max_bounds_of(tenant)
        if self.max_bounds:
            self.client.check_promise = self._check_promise

    @property
    def is_ready(self):
        """The SDK hands out a limiter only once it has been welcomed."""
        return bool(self.permits.buckets) and self.client.member.error is None

    def try_on_loop(self, amounts):
        for name, amount in amounts.items():
            if amount > self.permits.buckets[name].top:
                self._saved_for[name] = max(amount, self._saved_for.get(name, 0.0))
        return super().try_on_loop(amounts)

    def acquire_and_cancel(self, amounts, seconds):
        """Waits with no timeout, and is cancelled after that long."""
        client, needs = self.client, self.permits.needs(amounts)
        cancel_at = client.now + seconds

        def wait(wake):
            steps = self.callers.decide(needs, Call(), math.inf, wake)
            try:
                while client.now < cancel_at:
                    yield min(next(steps), cancel_at - client.now)
            except StopIteration as end:
                return end.value
            finally:
                steps.close()
            return False

        self._run(wait, amounts, lambda _: None)

    def adjust(self, amounts, key=""):
        self.permits.fill(self.client.now)
        buckets = self.permits.buckets
        before = {name: max(bucket.available, 0.0) for name, bucket in buckets.items()}
        self.world.refund(self, amounts)
        for _, used in self.uses[-1:]:
            used.update({name: max(amount, 0.0) for name, amount in amounts.items()})
        super().adjust(amounts, key)
        for name, bucket in buckets.items():
            credited = max(bucket.available - before[name], 0)
            self.world.bounds[name].refund(credited, self.world.now)
            if name in self.max_bounds:
                self.max_bounds[name].refund(credited)

    def pause_at_next_answer(self, seconds):
        """Stops the process after it reads that a draw is granted, before the caller takes it."""
        draws = self.permits.draws

        def read(news, now):
            type(draws).read(draws, news, now)
            if any(answer.granted for answer in news.answers):
                del draws.read
                self.client.pause(seconds)

        draws.read = read

    def rates_at(self, now):
        buckets = self.permits.buckets if now < self.permits.until else {}
        return {name: bucket.rate for name, bucket in buckets.items()}

    def _check_promise(self):
        self.world.promise.check_client(self.client)
        for bound in self.max_bounds.values():
            bound.follow()

    def _finish(self, admitted, amounts, then, key=""):
        if admitted:
            buckets = self.permits.buckets
            # A bucket sets `_largest_draw` when it pays with savings.
            saved_for = {n: size for n, size in self._saved_for.items() if buckets[n]._largest_draw}
            self.world.admit(self, amounts, saved_for, key)
            for name in self.max_bounds.keys() & amounts.keys():
                self.max_bounds[name].admit(amounts[name], {self: saved_for.get(name, 0.0)})
            self.uses.append((self.world.now, Counter(amounts)))
        super()._finish(admitted, amounts, then)


class _MaxWatch:
    """Tells the checks of tenants' maximums what one replica hands out and takes back."""

    def __init__(self, world, pool, reserve):
        self._world, self._pool, self._reserve = world, pool, reserve
        grants = reserve.grants
        grants._count = partial(self._count, grants._count)
        grants._end_reservation = partial(self._end_reservation, grants._end_reservation)
        grants.give_with_rate = partial(self._give_with_rate, grants.give_with_rate)
        reserve.charges.add = partial(self._adjust, reserve.charges.add)

    def _each(self, tenant, amounts):
        for name, bound in self._world.max_bounds_of(tenant).items():
            if amount := amounts[self._pool.rules.names.index(name)]:
                yield bound, amount

    def _count(self, count, draw, *arguments):
        for bound, amount in self._each(draw.tenant, draw.given) if draw.answer else ():
            bound.draw(self._pool, draw, amount, is_told=self._reserve.view.shared)
        count(draw, *arguments)

    def _end_reservation(self, end, draw, granted_at, spent):
        for bound, amount in self._each(draw.tenant, draw.given):
            bound.end_draw(draw)
            if not spent:
                bound.give_back(self._pool, amount, is_told=self._reserve.view.shared)
        end(draw, granted_at, spent)

    def _give_with_rate(self, give, tenant, *arguments):
        permits = give(tenant, *arguments)
        for bound, amount in self._each(tenant, permits):
            # They have their rate's room, so they get no excuse for being on their way.
            bound.draw(self._pool, None, amount, is_told=self._reserve.view.shared)
            bound.end_draw(None)
        return permits

    def _adjust(self, add, tenant, *arguments):
        refund = add(tenant, *arguments)
        for bound, amount in self._each(tenant, refund):
            bound.give_back(self._pool, amount, is_told=self._reserve.view.shared)
            bound.refund(amount)
        return refund


class WatchedBroker(FaultyBroker):
    """Tells the bounds of its refunds, draws and gossip, and of a pool that starts full again."""

    def define(self, specs=None):
        opened = super().define(specs)
        for pool in opened:
            limiters = pool.limiters
            limiters._reserve = partial(self._reserve, pool, limiters._reserve)
            limiters.take_back = partial(self._take_back, pool, limiters.take_back)
        return opened

    def exchange(self, books, write):
        world, unknown = self.world, not books._fence
        reply, notice = super().exchange(books, write)
        if isinstance(write, Write):
            if unknown:
                world.newcomers = set()
            if world.newcomers is not None and not write.confirmed:
                world.newcomers.add(write.row.replica)
            elif world.newcomers is not None and write.row.replica not in world.newcomers:
                world.newcomers = None
            if world.newcomers and reply.withdrawn:
                world.newcomers = None
                for bound in world.bounds.values():
                    bound.start_again()
        return reply, notice

    def publish(self, name, news):
        def pools_of(broker):
            return [pool for pool in broker.alarms if pool.limiters._shape == news.shape]

        def on_arrival(broker):
            for pool in pools_of(broker):
                for bound, changes in told:
                    bound.hear(pool, changes)

        senders = [pool for pool in pools_of(self) if pool.ledger.replica == news.replica]
        told = [(bound, bound.tell(pool)) for bound in self.world.max_bounds for pool in senders]
        super().publish(name, news, on_arrival)

    def _reserve(self, pool, make):
        reserve = make()
        if "refund" not in vars(reserve):
            reserve.refund = partial(self._refund, pool, reserve.refund)
            reserve.define = partial(self._define, pool, reserve.define)
            if self.world.max_bounds:
                _MaxWatch(self.world, pool, reserve)
        return reserve

    def _define(self, pool, define, view, now):
        self.world.note_reserve(pool, view)
        for bound in self.world.max_bounds:
            index = pool.rules.names.index(bound.name)
            most, left = (each[bound.tenant][index] for each in (view.full_maximums, view.maximums))
            bound.read_books(pool, most, most - left, view.burst[index])
        define(view, now)

    def _refund(self, pool, refund, amounts):
        self._credit(pool, amounts)
        refund(amounts)

    def _take_back(self, pool, take_back, tenant, returned, fall):
        if max(returned) >= FALSE_RETURN:
            self._credit(pool, (fall * pool.rules.bursts).tolist())
        take_back(tenant, returned, fall)

    def _credit(self, pool, amounts):
        for name, amount in zip(pool.rules.names, amounts, strict=True):
            self.world.bounds[name].refund(amount, self.world.now)


class LimiterWorld(FaultyWorld):
    """The bound's capacity follows the promise's limit, so it falls only as rates are given up."""

    broker_type = WatchedBroker

    def __init__(self, spec, **settings):
        self.bounds = {r.name: Bound(r.name, r.capacity, spec.burst_of(r)) for r in spec.resources}
        self.max_bounds = [
            MaxBound(self, tenant, name)
            for tenant, each in spec.tenants.items()
            for name in each.max
        ]
        self.limiters, self.shares = [], []
        self.admissions = 0
        # For a rate whose burst has been reloaded: when each value was last known to be in use.
        self._bursts = {}
        # The sizes that replicas have given the reserve beside shares, and until when each counts.
        self._sizes = {}
        #: The replicas that have written to empty books, while none of them remembers the pool.
        self.newcomers = None
        super().__init__(spec, **settings)
        self.promise.on_limits = self._follow

    def limiter(self, replica=None, tenant=DEFAULT_TENANT, *, for_loop=False):
        self.limiters.append(Limiter(self, tenant, replica, for_loop))
        return self.limiters[-1]

    def max_bounds_of(self, tenant):
        return {bound.name: bound for bound in self.max_bounds if bound.tenant == tenant}

    def is_running(self, pool):
        return any(pool in broker.alarms and not broker.dead for broker in self.brokers)

    def share(self, want, replica=None, tenant=DEFAULT_TENANT):
        """A member that holds a rate and cannot draw."""
        client = self.add(Steady(want), tenant, replica)

        def check_promise():
            self.promise.check_client(client)
            held = client.holder.usable(client.now)
            until = (client.holder.until - client.offset) / client.rate
            for name, bound in self.bounds.items():
                bound.set_share(client, held.get(name, 0.0), until, self.now)

        client.check_promise = check_promise
        self.shares.append(client)
        return client

    def reload(self, spec, replicas=None):
        for resource in spec.resources:
            name, burst = resource.name, spec.burst_of(resource)
            if name in self._bursts or burst != self.bounds[name].burst:
                self._bursts.setdefault(name, {self.bounds[name].burst: math.inf})[burst] = math.inf
        self._follow_bursts()
        super().reload(spec, replicas)

    def run_until(self, time):
        super().run_until(time)
        self._follow_bursts()

    def refund(self, limiter, amounts):
        """A caller corrects an estimate. The bound follows refunds only as they are credited."""

    def note_away(self, seconds=0.0):
        """A step has taken a replica away, which matters only to quotas."""

    def admit(self, limiter, amounts, saved_for, key=""):
        self.admissions += 1
        self._follow_bursts()
        for name, amount in amounts.items():
            bound, excuses = self.bounds[name], {}
            if name in saved_for:
                excuses[limiter] = saved_for[name]
            if amount > self._lowest_capacity(name) * min(self._bursts.get(name, [bound.burst])):
                excuses[None] = amount
            bound.admit(amount, self.now, excuses, self._least_reserve(name))

    def note_reserve(self, pool, view):
        """Shares make the reserve smaller. A replica's last size counts until its loans end."""
        if self.shares:
            sizes = (rate * burst for rate, burst in zip(view.whole_rate, view.burst, strict=True))
            self._sizes = {
                key: min(end, self.now + 2 * RESERVATION_TIME) if key[0] is pool else end
                for key, end in self._sizes.items()
                if end > self.now
            }
            for name, size in zip(pool.rules.names, sizes, strict=True):
                self._sizes[pool, name, size] = math.inf

    def _least_reserve(self, name):
        sizes = (
            size
            for (pool, rate, size), end in self._sizes.items()
            if rate == name and end > self.now and self._may_have_loans(pool)
        )
        return min(sizes, default=math.inf)

    def _may_have_loans(self, pool):
        brokers = (*self.brokers, *self.departed)
        return any(pool in b.alarms and b.now < pool.ledger.row_until for b in brokers)

    def _lowest_capacity(self, name):
        specs = (pool.rules.spec for broker in self.brokers for pool in broker.alarms)
        capacities = (r.capacity for spec in specs for r in spec.resources if r.name == name)
        return min(capacities, default=self.bounds[name].capacity)

    def _follow_bursts(self):
        """The largest burst applies until nobody has it, and the loans made under it have ended."""
        for name, ends in self._bursts.items():
            in_use = set(self._bursts_in_use(name))
            for burst, end in list(ends.items()):
                if end == math.inf:
                    ends[burst] = self.now + RESERVATION_TIME
                elif end < self.now:
                    del ends[burst]
            ends.update(dict.fromkeys(in_use, math.inf))
            self.bounds[name].set_burst(max(ends), self.now)

    def _bursts_in_use(self, name):
        specs = [self.spec]
        for broker in (*self.brokers, *self.departed):
            for pool in broker.alarms:
                if broker.dead and broker.now >= pool.ledger.row_until:
                    continue
                specs.append(pool.rules.spec)
                if (reserve := pool.limiters.reserve) and any(reserve.part.rate):
                    yield reserve.part.burst[pool.rules.names.index(name)]
        yield from (spec.burst_of(r) for spec in specs for r in spec.resources if r.name == name)
        for limiter in self.limiters:
            bucket = limiter.permits.buckets.get(name)
            if bucket and limiter.client.now < limiter.permits.until:
                yield bucket.burst

    def _follow(self, limits):
        for name, bound in self.bounds.items():
            bound.set_capacity(limits[None, name], self.now)
        for bound in self.max_bounds:
            bound.follow()
