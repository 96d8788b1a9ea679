"""A pool of limiters, and the steps that a schedule can take in it. Most faults are `Trial`'s."""

import math
from dataclasses import replace
from functools import partial

from commonpool._model.spec import (
    DEFAULT_TENANT,
    PoolSpec,
    QuotaSpec,
    ResourceSpec,
    TenantSpec,
)
from tests.faults import trial
from tests.faults.holders import RESOURCE
from tests.faults.hostile_drawer import HostileDrawer
from tests.faults.limiter_world import LimiterWorld
from tests.faults.quota_world import QuotaWorld
from tests.faults.trial import LEASE, Trial
from tests.faults.world import POOL, with_capacity

CAPACITY = 40.0
_MOST_LIMITERS, _MOST_WAITING = 4, 3
# How many schedules in a row may admit nothing before the pool gets a rest.
_MOST_STALLED = 2
_WHO, _WHERE = range(12), range(6)
_LENGTHS = (0.1, 0.4, 0.9, 1.5, 4.0)
_SIZES = ("one", "part", "part", "half", "nearly", "whole", "overdraft", "oversized")
_SHARES = {"part": 0.2, "half": 0.5, "nearly": 0.95, "whole": 1.0}
_POLICIES = ("level", "aimd")
# Below and above the time that a loan lasts.
_BURSTS = (0.5, 0.5, 2.0, 5.0)
_QUOTAS = {"sliding": QuotaSpec(150, 6.0), "calendar": QuotaSpec(400, 60.0, "UTC")}
# The steps after which a replica may not have read the books, or may never write to them again.
_AWAY = (
    *("hold_books", "lose_messages", "cut_off_replica", "delay_one_write", "books_away"),
    *("lose_books_and_a_replica", "crash_replica", "shut_down_replica", "pause_replica"),
    *("reload_shape", "reload_lease", "leave_a_cut_off_replica", "crash_a_lender"),
    "restart_with_a_warning",
)
_TENANTS = (DEFAULT_TENANT, "other", "capped")

SETUP = {
    "seed": range(1 << 16),
    "policy": _POLICIES,
    "replicas": (2, 2, 2, 3, 1),
    "rates": (1, 1, 2),
    "burst": _BURSTS,
    # The seconds that the capacity is written over, which set the largest overdraft.
    "written_over": (1.0, 6.0),
    "capped": (False, True),
    "period": (LEASE,) * 7 + (1.0,),
    "latency": (0.002, 0.01, 0.05),
    "timeout": (1.0, 3.0, 13.0),
    "loses_books": (True, True, False),
    "hostile": (False, False, True),
    # The rate that a share beside the limiters wants at first, if there is one.
    "share": (0, 0, 0, 8, 30),
}
#: A seed has one of these by its number. A pool with quotas has no share.
QUOTAS = (None, None, None, None, *_QUOTAS)
_REUSED = (
    *("leave", "kill_client", "pause_client", "hold_stream", "hop", "move", "sever"),
    *("hop_as_the_lease_ends", "hold_books", "lose_messages", "cut_off_replica"),
    *("delay_one_write", "books_away", "lose_books", "lose_books_and_a_replica"),
    *("crash_replica", "shut_down_replica", "pause_replica", "reload_lease"),
)
STEPS = {name: trial.STEPS[name] for name in _REUSED}
#: The steps that are a caller's, and not a fault.
CALLS = []
WAITS = (0, 0, 0, 0.005, 0.02, 0.02, 0.1, 0.1, 0.3, 0.3, 1.0, 3.0)


def step(call=False, **choices):
    def register(method):
        STEPS[method.__name__] = choices
        CALLS.extend([method.__name__] * call)
        return method

    return register


class LimiterTrial(Trial):
    schedules_with_admissions = _stalled = 0

    def __init__(
        self,
        policy,
        rates,
        burst,
        written_over,
        capped,
        period,
        loses_books,
        hostile,
        share,
        quota,
        **rest,
    ):
        resources = (
            ResourceSpec(RESOURCE, CAPACITY, rate=True, period=written_over),
            ResourceSpec("b", CAPACITY, rate=True, burst=1.0, period=2.0),
        )[:rates]
        tenants = {"capped": TenantSpec(weight=2, max={RESOURCE: 16})} if capped else {}
        spec = PoolSpec(
            POOL, policy, resources, lease=LEASE, round=period, burst=burst, tenants=tenants
        )
        self._has_quotas = quota is not None
        if quota:
            self.world = world = QuotaWorld(_with_quotas(spec, _QUOTAS[quota]), **rest)
        else:
            self.world = world = LimiterWorld(spec, **rest)
        self._loses_books = loses_books
        self._extremist = self._forger = None
        world.limiter()
        world.limiter(tenant="capped" if capped else "other")
        self._hostile = HostileDrawer(world) if hostile else None
        if share and not quota:
            world.share(share)
        world.run(0.5)

    @property
    def _living(self):
        """The clients of the honest limiters."""
        return [c for c in super()._living if not c.is_hostile and c not in self.world.shares]

    @property
    def _shares(self):
        return [client for client in super()._living if client in self.world.shares]

    def _subjects(self, name):
        return self._living + self._shares if name in _REUSED else self._living

    def take(self, name, **arguments):
        super().take(name, **arguments)
        world, seconds = self.world, arguments.get("seconds") or arguments.get("lag")
        if name in _AWAY:
            world.note_away(world.calm_at - world.now)
        if seconds and name not in CALLS and world.random.random() < 0.5:
            # Room is most likely to be used twice just as a fault ends.
            ends = world.after(seconds + world.random.choice((-0.05, -0.05, 0.15)))
            world.at(ends, partial(self.grab, "part"))

    def wait(self, seconds):
        world = self.world
        if seconds:
            world.snapshot()
            world.run(seconds)
        # A dead replica's own seat has no lease, so it would keep a lowered limit up for ever.
        world.departed = [b for b in world.departed if any(_has_row(b, p) for p in b.alarms)]
        world.clients = [
            c for c in world.clients if c.now < c.holder.until or (c.session.members and not c.dead)
        ]

    def end_schedule(self, admitted):
        """A pool that admits nothing cannot pass its bound, so one that has stalled gets a rest."""
        world = self.world
        self.schedules_with_admissions += admitted
        self._stalled = 0 if admitted else self._stalled + 1
        if self._stalled < _MOST_STALLED:
            return
        self._stalled = 0
        if not self._living:
            world.limiter()
        if not all(pool.rules.capacity.all() for pool in world.pools):
            world.override(0, None)
        world.wait_for(self._has_permits, 2 * LEASE, 0.5)

    def _has_permits(self):
        """Whether some limiter has room for a caller, and a replica that is earning for it."""
        for client in self._living:
            if client.limiter.is_ready and len(client.limiter.permits.wakes) < _MOST_WAITING:
                reserves = [pool.limiters.reserve for pool in client.broker.alarms]
                parts = [reserve.part for reserve in reserves if reserve]
                earning = any(min(s.rate) > 0 and client.broker.now < s.until for s in parts)
                if client.link and not client.broker.dead and earning:
                    return True
        return False

    def _amounts(self, size):
        amounts = {}
        for resource in self.world.spec.resources:
            whole = resource.capacity * self.world.spec.burst_of(resource)
            largest = max(whole, resource.capacity * resource.period)
            sizes = {"one": 1.0, "overdraft": (whole + 3 * largest) / 4, "oversized": largest * 1.2}
            amounts[resource.name] = sizes.get(size) or whole * _SHARES[size]
        # Some requests leave the second rate alone.
        return amounts if self.world.random.random() < 0.7 else {RESOURCE: amounts[RESOURCE]}

    def _key(self):
        return self.world.random.choice(("", "", "k", "other")) if self._has_quotas else ""

    def _call(self, client, action, *arguments):
        limiter = client.limiter

        def call():
            if limiter.is_ready and len(limiter.permits.wakes) < _MOST_WAITING:
                action(*arguments)

        client.do(call)

    def _repeat(self, client, times, gap, action, *arguments):
        self._call(client, action, *arguments)
        if times > 1 and not client.dead:
            self.world.after(gap * times)
            again = partial(self._repeat, client, times - 1, gap, action, *arguments)
            client.at(client.now + gap, again)

    @step(call=True, who=_WHO, size=_SIZES, timeout=(math.inf, 3.0, 0.3, 0.01))
    def acquire(self, client, size, timeout):
        acquire = partial(client.limiter.acquire, key=self._key())
        self._call(client, acquire, self._amounts(size), timeout)

    @step(call=True, who=_WHO, size=_SIZES, after=(0.003, 0.02, 0.1, 1.0))
    def cancel(self, client, size, after):
        self._call(client, client.limiter.acquire_and_cancel, self._amounts(size), after)

    @step(call=True, who=_WHO, size=_SIZES)
    def try_acquire(self, client, size):
        self._call(
            client, partial(client.limiter.try_acquire, key=self._key()), self._amounts(size)
        )

    @step(call=True, who=_WHO, size=("one", "one", "part", "overdraft"))
    def try_on_loop(self, client, size):
        self._repeat(client, 2, 0.3, client.limiter.try_on_loop, self._amounts(size))

    @step(call=True, who=_WHO, size=_SIZES, factor=(-1.0, -0.5, 0.5))
    def correct(self, client, size, factor):
        """Takes a request, and refunds or charges a part of it."""
        limiter, amounts = client.limiter, self._amounts(size)
        change = {name: amount * factor for name, amount in amounts.items()}

        def then(admitted):
            if admitted and limiter.is_ready:
                limiter.adjust(change)

        self._call(client, limiter.acquire, amounts, 2.0, then)

    @step(call=True, who=_WHO, size=("part", "half", "nearly", "overdraft"), seconds=_LENGTHS)
    def saturate(self, client, size, seconds):
        """Takes all that comes, for a while."""
        self._call(
            client, _saturate, client.limiter, self._amounts(size), self.world.after(seconds)
        )

    @step(call=True, size=("overdraft", "overdraft", "oversized"))
    def all_ask_for_much(self, size):
        for client in self._living:
            self.acquire(client, size, 8.0)

    @step(call=True, who=_WHO)
    def be_busy(self, client):
        """Makes enough small calls for a rate to pay, and then larger ones that outrun it."""
        limiter, ends = client.limiter, self.world.after(2.0)

        def call():
            if limiter.rates.mode.is_busy:
                self._repeat(client, 40, 0.02, limiter.try_acquire, {RESOURCE: 0.8})
            elif self.world.now < ends:
                self._call(client, limiter.try_acquire, {RESOURCE: 0.04})
                client.at(client.now + 0.008, call)

        call()

    @step(call=True, who=_WHO, size=("overdraft", "overdraft", "whole"))
    def be_modest_beside(self, client, size):
        """Stays within its tenant's stock, while the other tenants ask for much."""
        self._repeat(client, 8, 0.25, client.limiter.try_acquire, {RESOURCE: 2.0})
        for other in self._living:
            if other.tenant != client.tenant:
                self.acquire(other, "one", 0.3)
                self.world.at(self.world.after(0.6), partial(self.acquire, other, size, 8.0))

    @step(size=("part", "half"))
    def grab(self, size):
        """Every limiter takes all that it can at once, which shows up permits that have no room."""
        for client in self._living:
            self._call(client, _grab, client.limiter, self._amounts(size))

    @step(where=_WHERE, tenant=_TENANTS, for_loop=(False, False, True))
    def join(self, replica, tenant, for_loop):
        if len(self._living) < _MOST_LIMITERS:
            self.world.limiter(replica, tenant, for_loop=for_loop)

    @step(where=_WHERE, tenant=_TENANTS, want=(0, 8, 20, 38, 40))
    def want_a_share(self, replica, tenant, want):
        """The share changes its want, which moves rate to or from the reserve. Or one joins."""
        if shares := self._shares:
            self.world.want(shares[0], want)
        elif not self._has_quotas:
            self.world.share(want, replica, tenant)

    @step(act=HostileDrawer.ACTS, share=(0.1, 0.5, 1.0, 1.5, 50.0))
    def attack(self, act, share):
        if self._hostile:
            self._hostile.act(act, share)

    @step(who=_WHO, size=_SIZES, seconds=_LENGTHS)
    def pause_with_an_answer(self, client, size, seconds):
        client.limiter.pause_at_next_answer(seconds)
        self.acquire(client, size, 5.0)

    @step(where=_WHERE, seconds=_LENGTHS)
    def hold_gossip(self, replica, seconds):
        self.world.hold(replica, "gossip", seconds)

    @step(where=_WHERE, seconds=_LENGTHS)
    def lose_gossip(self, replica, seconds):
        self.world.lose(replica, "gossip", seconds)

    @step(where=_WHERE, skip=(0, 1, 2), seconds=_LENGTHS)
    def delay_one_gossip(self, replica, skip, seconds):
        self.world.brokers[replica].late_gossip = [seconds] + [0.0] * skip

    @step(where=_WHERE, lag=(0.0, 1.5, 14.0))
    def desert_replica(self, replica, lag):
        """All of its members move, and it hears of that late. Then a newcomer joins it."""
        world = self.world
        self.world.hold(replica, "notices", lag)
        for client in self._living:
            if client.broker is world.brokers[replica]:
                world.hop(client, (replica + 1) % len(world.brokers), lag=lag)
        world.at(world.after(0.6), partial(self.join, replica, DEFAULT_TENANT, False))
        world.at(world.after(0.9), partial(self.grab, "part"))

    @step(who=_WHO, seconds=(1.5, 4.0))
    def leave_a_cut_off_replica(self, client, seconds):
        """One member moves. Its old replica cannot hear of that, and goes on serving the rest."""
        world = self.world
        if client.broker in world.brokers:
            replica = world.brokers.index(client.broker)
            world.lose(replica, "writes", seconds)
            world.lose(replica, "notices", seconds)
            world.hop(client, (replica + 1) % len(world.brokers), lag=seconds)
            world.at(world.after(1.2), partial(self.grab, "part"))

    @step(who=_WHO, size=("half", "nearly", "whole"), seconds=(0.4, 0.9))
    def crash_a_lender(self, client, size, seconds):
        """A caller stalls on permits from the next replica, which dies. Its members move."""
        world = self.world
        if client.broker not in world.brokers:
            return
        borrower = world.brokers.index(client.broker)
        lender = (borrower + 1) % len(world.brokers)

        def crash():
            for other in self._living + self._shares:
                if other.broker is world.brokers[lender]:
                    world.hop(other, borrower)
            world.crash(lender, down=1.5)

        self.pause_with_an_answer(client, size, seconds)
        world.at(world.after(10 * world.latency()), crash)
        world.at(world.after(seconds - 0.05), partial(self.grab, "part"))

    @step(where=_WHERE, down=(0.5, 1.5, 4.0, 14.0))
    def restart_with_a_warning(self, replica, down):
        """The other replicas stop, and then the last, which has its limiters take rates."""
        world, last = self.world, self.world.brokers[replica]
        others = [place for place in range(len(world.brokers)) if place != replica]
        for place in others:
            world.shut_down(place, down=down + 2.0)

        def stop():
            if world.brokers[replica] is last and not last.closing:
                world.shut_down(replica, down=down + 0.5, warns=True)

        world.after(down + 2.0)
        world.at(world.now + 1.5 * bool(others), stop)

    @step(where=_WHERE, everywhere=(False, True, True), burst=_BURSTS)
    def reload_burst(self, burst, **where):
        self._reload(replace(self.world.spec, burst=burst), **where)

    @step(where=_WHERE, capacity=(None, None, 0, 12, 56))
    def override(self, replica, capacity):
        self.world.override(replica, capacity)

    @step(where=_WHERE, everywhere=(False, True), capacity=(40, 12, 56), most=(16, 4, 28))
    def reload_limits(self, capacity, most, **where):
        spec = with_capacity(self.world.spec, capacity)
        tenants = {name: replace(t, max={RESOURCE: most}) for name, t in spec.tenants.items()}
        self._reload(replace(spec, tenants=tenants), **where)

    @step(where=_WHERE, everywhere=(False, True), policy=_POLICIES, order=(1, -1))
    def reload_shape(self, policy, order, **where):
        spec = self.world.spec
        self._reload(replace(spec, policy=policy, resources=spec.resources[::order]), **where)

    def recover(self):
        """Once the faults are over, callers get nearly the full rate, and then nothing is left."""
        world = self.world
        for limiter in world.limiters:
            vars(limiter.permits.draws).pop("read", None)
        for broker in world.brokers:
            broker.straggle, broker.late_gossip = 0.0, []
        world._latency = 0.002
        while world.now < world.calm_at:
            world.run_until(world.calm_at)
        for client in self._shares:
            client.do(client.leave)
        world.has_quotas = False
        world.reload(replace(_with_quotas(with_capacity(world.spec, CAPACITY), None), round=1.0))
        # A real replica takes no override before it has read the books.
        assert world.wait_for(lambda: world.pools[0]._clock.is_set, LEASE + world.timeout, 0.01)
        # An override is stamped by the books' clock, which a failover may have set back.
        world.override(0, CAPACITY)
        world.limiter(0)
        assert world.wait_for(self._all_are_seated, 6 * LEASE, 0.5), "a limiter has no seat"
        if self._hostile:
            self._expect_rate(0.2, partial(self._hostile.act, "hoard", 0.5))
            self._hostile.go_away()
            self._forgive_charges()
        assert world.wait_for(self._nobody_waits, 40 * LEASE, 0.5), "a caller waits for ever"
        assert world.wait_for(self._nothing_is_owed, 6 * LEASE, 0.5), "a debt is never paid"
        self._expect_rate(0.9)
        assert world.wait_for(self._bursts_are_agreed, 2 * LEASE, 0.5), "an old burst is still used"
        for client in self._living:
            client.do(client.leave)
        assert world.wait_for(lambda: not self._leftovers(), 4 * LEASE, 2.0), self._leftovers()

    def _all_are_seated(self):
        return all(c.member.seated and c.now < c.holder.until for c in self._living)

    def _bursts_are_agreed(self):
        spec, bounds = self.world.spec, self.world.bounds
        return all(bounds[r.name].burst == spec.burst_of(r) for r in spec.resources)

    def _nobody_waits(self):
        return not any(client.limiter.permits.wakes for client in self._living)

    def _nothing_is_owed(self):
        """Stocks are served during a debt, so with callers it can take four times as long."""
        reserves = [pool.limiters.reserve for pool in self.world.pools if pool.limiters.reserve]
        return sum(reserve.remaining("", reserve.now)[0] for reserve in reserves) > 0

    def _forgive_charges(self):
        """Huge charges take their tenant's share for minutes. A restart cuts that short."""
        for place, pool in enumerate(self.world.pools):
            if pool.limiters.reserve and pool.limiters.reserve.charges.owed:
                self.world.shut_down(place, down=0.5)
        self.world.run(0.6)

    def _expect_rate(self, fraction, meanwhile=lambda: None):
        """Every limiter is served, and together they get this fraction of the capacity.

        A tenant that has overdrawn its max must not be served until it has earned that amount.
        """
        world, seconds, size = self.world, 3.0, CAPACITY / 8
        limiters, found, running = [client.limiter for client in self._living], [], [True]

        def call(limiter, _=None):
            if running:
                limiter.acquire({RESOURCE: size}, then=partial(call, limiter))

        for limiter in limiters:
            call(limiter)
        # This empties the bucket, which could otherwise stand in for the rate.
        world.run(0.5)
        served, ends = set(), world.now + 6 * LEASE

        def unserved(time):
            served.update(limiter for limiter in limiters if limiter.admitted)
            waiting = (each for each in limiters if each not in served)
            return [each for each in waiting if self._max_earned_at(each) + LEASE <= time]

        def is_met():
            """Admissions only add up, so a window that has enough need not run to its end."""
            taken = sum(each[RESOURCE] for limiter in limiters for _, each in limiter.admitted)
            found[-1] = round(taken / seconds / CAPACITY, 2)
            return found[-1] >= fraction and not unserved(ends)

        for _ in range(int(6 * LEASE / seconds)):
            meanwhile()
            for limiter in limiters:
                limiter.admitted.clear()
            found.append(0.0)
            if world.wait_for(is_met, seconds, 0.1):
                while unserved(math.inf) and not unserved(world.now):
                    meanwhile()
                    world.run(seconds)
                break
        running.clear()
        message = f"{len(served)} of {len(limiters)} limiters get {found} of the rate"
        assert found[-1] >= fraction, message
        assert not unserved(math.inf), message

    def _max_earned_at(self, limiter):
        """When its tenant's max will have earned each request that takes it over a lease."""
        name = limiter.client.tenant
        if (tenant := self.world.spec.tenants.get(name)) is None:
            return -math.inf
        siblings = (each for each in self.world.limiters if each.client.tenant == name)
        most = tenant.max[RESOURCE]
        uses = ((at, used[RESOURCE] / most) for each in siblings for at, used in each.uses)
        return max((at + seconds for at, seconds in uses if seconds > LEASE), default=-math.inf)

    def _leftovers(self):
        left = super()._leftovers()
        for pool in self.world.pools:
            limiters, reserve = pool.limiters, pool.limiters.reserve
            parts = {"seat": limiters.funding.seat, "drawers": limiters._drawers}
            parts |= {"allowances": limiters.allotment._out, "keys": limiters.keys._waiting}
            if reserve:
                peers = reserve.peers
                parts |= {
                    "queue": reserve.queue,
                    "loans": reserve.part.reservations,
                    "lent": peers._lent,
                }
                parts |= {"borrowed": peers.in_hand, "charges": reserve.charges.owed}
                parts["rate"] = any(reserve.part.rate)
            left += [name for name, value in parts.items() if value]
        return left


def _with_quotas(spec, quota):
    """The pool has this quota, its keys have a third of it, and its capped tenant half."""

    def part(divisor):
        return (QuotaSpec(quota.amount / divisor, 6.0),) if quota else ()

    resources = [
        replace(r, quotas=(quota,) if quota else (), per_key=part(3)) if r.name == RESOURCE else r
        for r in spec.resources
    ]
    own = {RESOURCE: part(2)} if quota else {}
    tenants = {name: replace(tenant, quotas=own) for name, tenant in spec.tenants.items()}
    return replace(spec, resources=tuple(resources), tenants=tenants)


def _has_row(broker, pool):
    return broker.now < pool.ledger.row_until + LEASE


def _saturate(limiter, amounts, until, admitted=True):
    seconds = until - limiter.world.now
    if admitted and seconds > 0 and limiter.is_ready:
        limiter.acquire(amounts, seconds, partial(_saturate, limiter, amounts, until))


def _grab(limiter, amounts, admitted=True):
    if admitted and limiter.is_ready:
        for name, bucket in limiter.permits.buckets.items():
            bucket.fill(min(limiter.client.now, limiter.permits.until))
            if bucket.balance >= 1:
                limiter.try_acquire({name: bucket.balance})
        limiter.try_acquire(amounts, partial(_grab, limiter, amounts))
