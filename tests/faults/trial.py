"""A small, crowded pool and the steps that a schedule can take in it.

SETUP, STEPS and WAITS list every choice, so that Hypothesis and seeded schedules explore one space.
"""

import math
from collections import deque
from dataclasses import replace
from functools import partial

from commonpool._model.spec import ResourceSpec, TenantSpec
from tests.faults.holders import RESOURCE, Agents, Keeper, SlowAgents, Steady
from tests.faults.hostile import Extremist, Forger
from tests.faults.world import POLICIES, POOL, FaultyWorld, pool_spec, with_capacity

LEASE = 10.0
_MOST_CLIENTS = 4
_WHO, _WHERE = range(12), range(6)
_LENGTHS = (0.3, 1.5, 4.0, 7.5, 11.0, 14.0)
_LAGS = (0.0, 0.0, 0.5, 4.0, 14.0)
_BRIEF = (0.0, 0.0, 0.4, 0.9)
_WANTS = (8, 8, 8, 5, 2, 0)
_TENANTS = ("default", "default", "capped")
_KINDS = ("writes", "replies", "notices")
_RELOAD = {"where": _WHERE, "everywhere": (False, True)}

SETUP = {
    "seed": range(1 << 16),
    "policy": POLICIES,
    "replicas": (2, 2, 2, 3, 1),
    "capped": (False, True),
    # Rounds are costly, and hand-over does not wait for them, so they are mostly rare.
    "period": (LEASE,) * 7 + (1.0,),
    "latency": (0.01, 0.1),
    "timeout": (1.0, 3.0, 13.0),
    # The promise does not cover books that are lost while replicas disagree on the lease.
    "loses_books": (True, True, False),
    # A schedule drops few seats, so only a short list of them brings `Ledger.cleared` into play.
    "most_dropped": (None, None, 1, 0),
    # The two hostile members each have a tenant of their own, or share the honest members'.
    "hostile": ("hostile", "default"),
}
STEPS = {}
#: The steps after which every honest member must keep its lease.
HARMLESS = []
#: How long to wait after a step.
WAITS = (0, 0, 0, 0.02, 0.1, 0.1, 0.3, 0.3, 1.0, 1.0, 3.0, 7.0)


def step(harmless=False, **choices):
    def register(method):
        STEPS[method.__name__] = choices
        HARMLESS.extend([method.__name__] * harmless)
        return method

    return register


class Trial:
    #: Until when a lease may end because of a fault, and for how long none was allowed to.
    _excused_until = seconds_without_excuse = 0.0

    def __init__(
        self,
        seed,
        policy,
        replicas,
        capped,
        period,
        latency,
        timeout,
        loses_books,
        most_dropped,
        hostile,
        shrink_time=0.0,
    ):
        self._agents = partial(SlowAgents, seconds=shrink_time) if shrink_time else Agents
        tenants = {"capped": TenantSpec(weight=2, max={RESOURCE: 4})} if capped else {}
        spec = pool_spec(policy, 10, lease=LEASE, round=period, tenants=tenants)
        spec = replace(spec, shrink_time=shrink_time)
        self.world = FaultyWorld(
            spec,
            replicas=replicas,
            seed=seed,
            latency=latency,
            timeout=timeout,
            most_dropped=most_dropped,
        )
        self._loses_books = loses_books
        self.world.add(self._agents(8, self.world.rng()))
        second = self._agents(5, self.world.rng()) if shrink_time else Keeper(5)
        self.world.add(second, "capped" if capped else "default")
        self.world.add(self._agents(8, self.world.rng()) if shrink_time else Steady(8))
        self._extremist = self._forger = None
        if hostile:
            self._extremist = self.world.add(
                Extremist(self.world.random), hostile if hostile == "default" else "extreme"
            )
            self._forger = Forger(self.world, hostile)
        self.world.run(1.0)

    @property
    def _living(self):
        honest = [c for c in self.world.clients if c is not self._extremist]
        return [c for c in honest if not c.dead and c.session.members]

    def _subjects(self, name):
        """The clients that the step of that name can pick from."""
        return self._living

    def take(self, name, *, who=None, where=None, **arguments):
        """Takes a step. `who` picks a client and `where` a replica, from those that there are."""
        world = self.world
        if who is not None:
            if not (living := self._subjects(name)):
                return
            arguments["client"] = living[who % len(living)]
        if where is not None:
            arguments["replica"] = where % len(world.brokers)
        getattr(self, name)(**arguments)
        if name not in HARMLESS:
            self._excused_until = max(world.calm_at, world.now) + 2 * LEASE
        world.promise.check()

    def wait(self, seconds):
        if not seconds:
            return
        world = self.world
        world.snapshot()
        began = max(world.now, self._excused_until)
        world.run(seconds)
        self.seconds_without_excuse += max(world.now - began, 0.0)
        lost = [at for at, client in world.lapses if at > began and client is not self._extremist]
        assert not lost, (
            f"at {lost[0]:.3f} s an honest member lost its lease with no fault to blame"
        )
        world.lapses.clear()
        world.clients = [
            c
            for c in world.clients
            if c.now < c.holder.until + world.spec.shrink_time or (c.session.members and not c.dead)
        ]

    @step(harmless=True, act=Forger.ACTS)
    def attack(self, act):
        if self._forger:
            self._forger.act(act)

    @step(harmless=True)
    def claim_extremes(self):
        if self._extremist:
            self.world.want(self._extremist, None)

    @step(
        harmless=True,
        where=_WHERE,
        kind=("steady", "keeper", "agents"),
        tenant=_TENANTS,
        want=_WANTS[:-1],
    )
    def join(self, replica, kind, tenant, want):
        if len(self._living) < _MOST_CLIENTS:
            kind = "agents" if self.world.spec.shrink_time else kind
            agents = partial(self._agents, rng=self.world.rng())
            holder = {"steady": Steady, "keeper": Keeper, "agents": agents}[kind](want)
            self.world.add(holder, tenant if self.world.spec.tenants else "default", replica)

    @step(harmless=True, who=_WHO)
    def leave(self, client):
        client.do(client.leave)

    @step(harmless=True, who=_WHO, amount=_WANTS)
    def want(self, client, amount):
        self.world.want(client, amount)

    @step(harmless=True, who=_WHO)
    def let_go(self, client):
        if isinstance(client.holder, Keeper):
            self.world.let_go(client)

    @step(who=_WHO, lag=_LAGS)
    def kill_client(self, client, lag):
        self.world.kill(client, lag)

    @step(who=_WHO, seconds=_LENGTHS)
    def pause_client(self, client, seconds):
        client.pause(seconds)

    @step(who=_WHO, part=("up", "down", "reading"), seconds=_LENGTHS)
    def hold_stream(self, client, part, seconds):
        if client.link and part == "reading":
            client.link.stop_reading(seconds)
        elif client.link:
            getattr(client.link, part).hold(seconds)

    @step(who=_WHO, where=_WHERE, lag=_LAGS, up=_BRIEF, down=_BRIEF, mute=(0.0, 0.0, 1.5))
    def hop(self, client, replica, **delays):
        self.world.hop(client, replica, **delays)

    @step(harmless=True, who=_WHO, where=_WHERE)
    def move(self, client, replica):
        self.world.hop(client, replica)

    @step(who=_WHO, where=_WHERE, margin=(0.05, 0.5), up=(0.0, 0.8), mute=(0.0, 1.5))
    def hop_as_the_lease_ends(self, client, replica, **delays):
        self.world.hop(client, replica, **delays)

    @step(who=_WHO, seconds=(0.3, 1.5))
    def waver(self, client, seconds):
        """Wants everything, and then nothing while the grant for it is on its way."""
        self.world.want(client, 8)
        self.hold_stream(client, "down", seconds)
        self.world.at(self.world.after(seconds / 2), partial(self.world.want, client, 2))
        self.world.at(self.world.after(seconds * 0.9), partial(self.world.want, client, 8))

    @step(who=_WHO, part=("up", "down"), last=_WANTS)
    def fidget(self, client, part, last):
        """Changes its want faster than it is answered, so that it holds reports back."""
        self.hold_stream(client, part, 1.5)
        for turn, amount in enumerate((7, 3, 6, 1, last)):
            self.world.at(self.world.after(turn / 20), partial(self.world.want, client, amount))

    @step(who=_WHO, lag=_LAGS)
    def sever(self, client, lag):
        self.world.sever(client, lag)

    @step(where=_WHERE, kind=_KINDS, seconds=_LENGTHS)
    def hold_books(self, replica, kind, seconds):
        self.world.hold(replica, kind, seconds)

    @step(where=_WHERE, kind=_KINDS, seconds=_LENGTHS)
    def lose_messages(self, replica, kind, seconds):
        self.world.lose(replica, kind, seconds)

    @step(where=_WHERE, slow=(0.0, 2.9, 7.5))
    def cut_off_replica(self, replica, slow):
        """Its clients still reach it. The last reply that it gets from the books is slow."""
        world = self.world
        world.hold(replica, "replies", slow)
        world.at(world.after(slow * 0.9), partial(world.lose, replica, "writes", 1.2 * LEASE))

    @step(where=_WHERE, seconds=_LENGTHS)
    def delay_one_write(self, replica, seconds):
        self.world.brokers[replica].straggle = seconds

    @step(seconds=_LENGTHS)
    def books_away(self, seconds):
        self.world.books_away(seconds)

    @step(skew=(None, 0.0, -30.0, 30.0))
    def lose_books(self, skew):
        if self._loses_books and skew is None:
            self.world.flush()
        elif self._loses_books:
            self.world.fail_over(skew)

    @step(where=_WHERE, skew=(None, 0.0))
    def lose_books_and_a_replica(self, replica, skew):
        self.lose_books(skew)
        self.world.crash(replica, lag=LEASE, down=LEASE)

    @step(where=_WHERE, lag=_LAGS, down=(0.1, 1.5, 11.0))
    def crash_replica(self, replica, lag, down):
        self.world.crash(replica, lag=lag, down=down)

    @step(where=_WHERE, down=(0.5, 4.0))
    def shut_down_replica(self, replica, down):
        self.world.shut_down(replica, down=down)

    @step(where=_WHERE, seconds=_LENGTHS)
    def pause_replica(self, replica, seconds):
        self.world.brokers[replica].pause(seconds)

    @step(harmless=True, where=_WHERE, capacity=(None, None, 0, 3, 14))
    def override(self, replica, capacity):
        self.world.override(replica, capacity)

    @step(harmless=True, **_RELOAD, capacity=(10, 3, 14), most=(4, 1, 7))
    def reload_limits(self, capacity, most, **where):
        spec = with_capacity(self.world.spec, capacity)
        tenants = {name: replace(t, max={RESOURCE: most}) for name, t in spec.tenants.items()}
        self._reload(replace(spec, tenants=tenants), **where)

    @step(**_RELOAD, lease=(LEASE, 4.0, 13.0))
    def reload_lease(self, lease, **where):
        if not self._loses_books:
            self._reload(replace(self.world.spec, lease=lease), **where)

    @step(**_RELOAD, policy=POLICIES, names=("a", "ab", "ba"))
    def reload_shape(self, policy, names, **where):
        known = {"b": ResourceSpec("b", 6)} | {r.name: r for r in self.world.spec.resources}
        resources = tuple(known[name] for name in names)
        self._reload(replace(self.world.spec, policy=policy, resources=resources), **where)

    def _reload(self, spec, replica, everywhere):
        self.world.reload(spec, None if everywhere else [replica])

    def recover(self):
        """Once the faults are over, the pool fills up again, and is empty after its members go."""
        world = self.world
        if self._forger:
            self._forger.go_away()
            self._extremist.do(self._extremist.leave)
        while world.now < world.calm_at:
            world.run_until(world.calm_at)
        for broker in world.brokers:
            broker.straggle = 0.0
        world.reload(replace(world.spec, round=1.0))
        for client in self._living:
            if isinstance(client.holder, Keeper):
                client.holder.keeps = False
                world.let_go(client)
        assert world.wait_for(self._is_full, 6 * LEASE, 0.5), f"use stays at {world.use:g}"
        assert all(c.member.error is None for c in self._living)
        for client in self._living:
            client.do(client.leave)
        assert world.wait_for(lambda: not self._leftovers(), 4 * LEASE, 2.0), self._leftovers()

    def _is_full(self):
        world = self.world
        pools = world.pools
        if any(pool.rules.spec != pools[0].rules.spec for pool in pools):
            return False
        capacity = pools[0].rules.capacity[pools[0].rules.names.index(RESOURCE)]
        demand = 0
        for tenant in world.tenants:
            wanted = sum(c.holder.wanted for c in self._living if c.tenant == tenant)
            most = world.spec.tenants.get(tenant, TenantSpec()).max.get(RESOURCE, math.inf)
            demand += min(wanted, most)
        held = sum(c.holder.usable(c.now).get(RESOURCE, 0) for c in self._living)
        served = all(c.member.seated and c.now < c.holder.until for c in self._living)
        return served and 0.9 * min(demand, capacity) <= held <= capacity + 1e-9

    def _leftovers(self):
        world = self.world
        books = world.books[POOL]
        parts = [client.session for client in world.clients if not client.dead]
        left = ["parcels"] if books._parcels else []
        if set(books._rows) != {pool.ledger.replica for pool in world.pools}:
            left.append("rows")
        for broker, pool in zip(world.brokers, world.pools, strict=True):
            parts += [pool.ledger.seats, pool.roster, pool.roster._broadcast, pool.roster.moves]
            parts += [link.stream for link in broker.links]
            if (
                broker.replica.members.total
                or len(broker.alarms) > 1
                or pool.others.each
                or pool._heard
            ):
                left.append("members, closed pools or others' sums")
            if pool.ledger.overstated.recorded:
                left.append("peaks")
        return left + [
            f"{type(part).__name__}.{name}"
            for part in parts
            for name, value in vars(part).items()
            if isinstance(value, dict | list | set | tuple | deque)
            and value
            and name not in ("_ceilings", "_issuers", "_rows")
        ]
