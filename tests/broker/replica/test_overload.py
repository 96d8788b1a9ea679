"""More messages than one end can handle, on the simulated clock."""

import math
from collections import Counter

import pytest

from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool._protocol import member as _member
from commonpool._protocol.group import Group
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.records import Write
from commonpool_broker.replica import broadcast
from commonpool_broker.simulation.world import World


class Queues(World):
    """A broker takes `broker` seconds over each request, and a client `client` over each signal."""

    def __init__(self, policy, *, broker=0.0, client=0.0, lease=10.0):
        super().__init__([PoolSpec("p", policy, (ResourceSpec("r", 100),), lease=lease)])
        self.costs = {"broker": broker, "client": client}
        self.joins = self.longest_queue = 0
        self._free_at, self._queued = Counter(), Counter()

    def carry(self, sender, receiver, message, deliver):
        if isinstance(message, wire.ExchangeRequest):
            self.joins += message.notes[0].HasField("join")
            cost = self.costs["broker"]
        elif isinstance(message, wire.ExchangeResponse):
            cost = self.costs["client"] * message.updates[0].HasField("signal")
        else:
            return deliver()

        def handle():
            self._queued[receiver] -= 1
            deliver()

        self._queued[receiver] += 1
        self.longest_queue = max(self.longest_queue, self._queued[receiver])
        self._free_at[receiver] = max(self._free_at[receiver], self.now) + cost
        return self.at(self._free_at[receiver], handle)

    def watch(self, seconds):
        """Says whether every lease ran without a break. Grants must stay within capacity."""
        unbroken = True
        for _ in range(seconds * 10):
            self.run(0.1)
            groups = [client.member.holder for client in self.clients]
            unbroken &= all(self.now < group.until for group in groups)
            assert sum(group.granted(self.now).sum() for group in groups) <= 100 * (1 + 1e-9)
        return unbroken


def flooded():
    """20 members change their wants 150 times a second in all, and the broker can read 50."""
    world = Queues("level")

    def change(client):
        client.member.holder.set_want({"r": world.random.uniform(1, 15)})
        client.touch()
        world.at(world.now + 20 / 150, lambda: change(client))

    clients = [world.join("p", Group(1, None, None, world.rng())) for _ in range(20)]
    world.run(1)
    world.costs["broker"] = 1 / 50
    for client in clients:
        change(client)
    return world


def slow_member():
    """Its cost takes two rounds to evaluate."""
    world = Queues("aimd")
    world.join("p", Group(1, None, None, world.rng()))
    world.run(1)
    world.costs["client"] = 0.5
    return world


def test_a_flooded_broker_renews_every_lease_and_its_queue_stays_short():
    world = flooded()
    assert world.watch(30)
    assert world.joins == 20
    assert world.longest_queue <= 20 * 8


def test_a_member_slower_than_the_rounds_keeps_its_lease():
    world = slow_member()
    assert world.watch(40)
    assert world.joins == 1
    assert world.longest_queue <= 20


@pytest.mark.parametrize(
    ("module", "limit", "start"),
    [(_member, "_REPORTS_AHEAD", flooded), (broadcast, "_SIGNALS_AHEAD", slow_member)],
)
def test_without_its_limit_each_would_lose_leases(monkeypatch, module, limit, start):
    monkeypatch.setattr(module, limit, math.inf)
    world = start()
    assert not world.watch(40) or world.joins > len(world.clients)


def test_a_member_that_has_nothing_to_say_hears_every_round():
    world = Queues("aimd")
    world.join("p", Group(1, None, None, world.rng()))
    idle = world.join("p", Group(1, None, {"r": 0}, world.rng())).member
    [pool] = world.brokers[0].replica.pools.values()
    for _ in range(40):
        world.run(0.25)
        assert idle.round == pool.rounds.current.number


def test_rounds_stretch_to_the_shortest_that_the_driver_allows_and_count_as_late():
    world = Queues("aimd")
    world.join("p", Group(1, None, None, world.rng()))
    [pool] = world.brokers[0].replica.pools.values()
    pool.shortest_round = 2.0
    assert world.watch(20)
    assert pool.rounds.current.number in (10, 11)
    assert pool.counters.round_lag == pytest.approx(2.0 - 0.25, abs=0.01)


def test_members_of_an_overloaded_replica_report_once_a_pause_and_keep_their_leases():
    world = flooded()
    world.costs["broker"] = 0.0
    [pool] = world.brokers[0].replica.pools.values()
    pool.shortest_round = 2.0
    world.run(4)
    before = world.requests
    assert world.watch(20)
    # Each sends ten reports in that time, and renews up to seven times.
    assert 20 * 9 <= world.requests - before <= 20 * 17
    pool.shortest_round = 0.0
    world.run(4)
    before = world.requests
    world.run(2)
    assert world.requests - before > 20 * 10


class Unwritable(Queues):
    """No write reaches the books. A silent broker does not even end the seats."""

    def __init__(self, lease, *, silent):
        super().__init__("level", lease=lease)
        self.silent, self.streams = silent, {}

    def carry(self, sender, receiver, message, deliver):
        if isinstance(message, wire.ExchangeRequest):
            self.streams.setdefault(sender.stream, self.now)
        if not (self.silent or isinstance(message, Write)):
            super().carry(sender, receiver, message, deliver)


@pytest.mark.parametrize(
    ("lease", "silent", "tries"),
    [(10.0, True, [0, 5, 15, 35, 55]), (2.0, False, [0, 5, 12, 19, 26, 33, 40, 47, 54])],
    ids=["silent", "ends every seat"],
)
def test_a_newcomer_moves_on_from_a_replica_that_does_not_welcome_it(lease, silent, tries):
    world = Unwritable(lease, silent=silent)
    world.join("p", Group(1, None, None, world.rng()))
    world.run(58)
    assert list(world.streams.values()) == pytest.approx(tries, abs=0.1)
