"""A faulty world with limiters in it. The bound is checked at every admission."""

import math
from functools import partial

from benchmarks.callers import SimulatedLimiter
from commonpool._limiter.keys import Call
from commonpool_broker.model.records import Write
from commonpool_broker.model.spec import DEFAULT_TENANT
from tests.faults.bound import Bound
from tests.faults.processes import FaultyBroker
from tests.faults.world import POOL, FaultyWorld

#: A return of this size is false. The pool cannot tell it from a refund to a limiter's own bucket.
FALSE_RETURN = 1e9


class Limiter(SimulatedLimiter):
    """Amounts are by resource name."""

    def __init__(self, world, tenant, replica, for_loop):
        def join(holder):
            holder.usable = self._rates
            return world.add(holder, tenant, replica)

        super().__init__(world, POOL, tenant, for_loop=for_loop, join=join)
        self.client.limiter = self
        self._saved_for = {}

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
            steps = self.callers.wait(needs, Call(), math.inf, wake)
            try:
                while client.now < cancel_at:
                    yield min(next(steps), cancel_at - client.now)
            except StopIteration as end:
                return end.value
            finally:
                steps.close()
            return False

        self._run(wait, amounts, lambda _: None)

    def adjust(self, amounts):
        self.permits.fill(self.client.now)
        buckets = self.permits.buckets
        before = {name: max(bucket.available, 0.0) for name, bucket in buckets.items()}
        super().adjust(amounts)
        for name, bucket in buckets.items():
            self.world.bounds[name].refund(max(bucket.available - before[name], 0), self.world.now)

    def pause_at_next_answer(self, seconds):
        """Stops the process after it reads that a draw is granted, before the caller takes it."""
        draws = self.permits.draws

        def read(news, now):
            type(draws).read(draws, news, now)
            if any(answer.granted for answer in news.answers):
                del draws.read
                self.client.pause(seconds)

        draws.read = read

    def _rates(self, now):
        buckets = self.permits.buckets if now < self.permits.until else {}
        return {name: bucket.rate for name, bucket in buckets.items()}

    def _finish(self, admitted, amounts, then):
        if admitted:
            buckets = self.permits.buckets
            # A bucket sets `_largest_draw` when it pays with savings.
            saved_for = {n: size for n, size in self._saved_for.items() if buckets[n]._largest_draw}
            self.world.admit(self, amounts, saved_for)
        super()._finish(admitted, amounts, then)


class WatchedBroker(FaultyBroker):
    """Tells the bound of the refunds that it credits, and of a pool that starts full again."""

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

    def _reserve(self, pool, make):
        reserve = make()
        if "refund" not in vars(reserve):
            reserve.refund = partial(self._refund, pool, reserve.refund)
        return reserve

    def _refund(self, pool, refund, amounts):
        self._credit(pool, amounts)
        refund(amounts)

    def _take_back(self, pool, take_back, returned, fall):
        if max(returned) >= FALSE_RETURN:
            self._credit(pool, (fall * pool.rules.bursts).tolist())
        take_back(returned, fall)

    def _credit(self, pool, amounts):
        for name, amount in zip(pool.rules.names, amounts, strict=True):
            self.world.bounds[name].refund(amount, self.world.now)


class LimiterWorld(FaultyWorld):
    """The bound's capacity follows the promise's limit, so it falls only as rates are given up."""

    broker_type = WatchedBroker

    def __init__(self, spec, **settings):
        self.bounds = {r.name: Bound(r.name, r.capacity, spec.burst_of(r)) for r in spec.resources}
        self.limiters = []
        #: The replicas that have written to empty books, while none of them remembers the pool.
        self.newcomers = None
        super().__init__(spec, **settings)
        self.promise.on_limits = self._follow

    def limiter(self, replica=None, tenant=DEFAULT_TENANT, *, for_loop=False):
        self.limiters.append(Limiter(self, tenant, replica, for_loop))
        return self.limiters[-1]

    def admit(self, limiter, amounts, saved_for):
        for name, amount in amounts.items():
            bound, excuses = self.bounds[name], {}
            if name in saved_for:
                excuses[limiter] = saved_for[name]
            if amount > self._lowest_capacity(name) * bound.burst:
                excuses[None] = amount
            bound.admit(amount, self.now, excuses)

    def _lowest_capacity(self, name):
        specs = (pool.rules.spec for broker in self.brokers for pool in broker.alarms)
        capacities = (r.capacity for spec in specs for r in spec.resources if r.name == name)
        return min(capacities, default=self.bounds[name].capacity)

    def _follow(self, limits):
        for name, bound in self.bounds.items():
            bound.set_capacity(limits[None, name], self.now)
