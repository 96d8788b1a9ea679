"""Slots on the real protocol and ledger, with a simulated clock."""

import itertools
import random
import sys
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest

from commonpool import CostError, UsageError, costs
from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool._policy.saved import dump_slots, load_slots
from commonpool._slots import accounts
from commonpool._slots.holder import SlotHolder
from commonpool_broker.simulation.world import World

DAY = 86400.0


class Garage:
    """Checks at every grant that the slots in use fit, and that tokens rise."""

    def __init__(self, capacity, *, seed=0, replicas=1, **settings):
        self.spec = PoolSpec("garage", "binary", (ResourceSpec("bay", capacity),), **settings)
        self.world = World([self.spec], seed=seed, replicas=replicas)
        self.capacity = capacity
        self.in_use = {}
        self.tokens = []
        self.turns, self.seconds, self.longest_wait = Counter(), Counter(), Counter()

    def member(self):
        client = self.world.join("garage", SlotHolder("garage", self.world.rng()))
        self.world.run(0.01)
        return client

    def reload(self, *resources):
        self.world.brokers[0].define({"garage": replace(self.spec, resources=resources)})
        self.world.run(1)

    def request(self, client, agent="", cost=None, then=lambda hold: None, resource="bay"):
        world, asked = self.world, self.world.now
        hold = client.member.holder.request(resource, agent, cost, asked)

        def granted():
            if hold.token is not None and not hold.over:
                hold.wakes.discard(granted)
                self.in_use[hold] = client
                valid = [c for c in self.in_use.items() if not c[0].lost]
                assert sum(world.now < c.member.holder.until for _, c in valid) <= self.capacity
                self.tokens.append(hold.token)
                self.turns[agent] += 1
                self.longest_wait[agent] = max(self.longest_wait[agent], world.now - asked)
                world.at(world.now, partial(then, hold))

        hold.wakes.add(granted)
        client.touch()
        return hold

    def release(self, client, hold):
        if self.in_use.pop(hold, None):
            self.seconds[hold.agent] += self.world.now - hold.since
        client.member.holder.release(hold, self.world.now)
        client.touch()

    def keep_coming(self, client, agent, stay, cost=None):
        """An agent that stays that long, heeds no recall, and at once asks again."""

        def again(hold):
            self.release(client, hold)
            self.keep_coming(client, agent, stay, cost)

        def parked(hold):
            self.world.at(self.world.now + stay, partial(again, hold))

        self.request(client, agent, cost, parked)


@pytest.mark.parametrize("period", [0.25, DAY])
def test_a_free_slot_comes_at_once_and_so_does_one_that_is_released(period):
    garage = Garage(1, round=period)
    one, other = garage.member(), garage.member()
    first = garage.request(one)
    garage.world.run(0.02)
    second = garage.request(other)
    garage.world.run(30)
    assert (first.token is not None, first.lost, second.token) == (True, False, None)
    garage.release(one, first)
    garage.world.run(0.02)
    assert second.token > first.token


@pytest.mark.parametrize("members", [1, 2])
def test_a_slot_is_recalled_only_when_someone_waits(members):
    garage = Garage(1)
    clients = [garage.member() for _ in range(members)]
    held = garage.request(clients[0], "a")
    garage.world.run(20)
    assert not held.recalled
    waiting = garage.request(clients[-1], "b")
    garage.world.run(20)
    assert (held.recalled, held.lost, waiting.token) == (True, False, None)


def test_a_lower_capacity_recalls_the_excess_and_takes_nothing():
    garage = Garage(3, round=DAY)
    client = garage.member()
    holds = []
    for agent in "abc":
        holds.append(garage.request(client, agent))
        garage.world.run(1)
    garage.reload(ResourceSpec("bay", 1))
    assert [(hold.recalled, hold.over) for hold in holds] == [(True, False)] * 2 + [(False, False)]


def test_a_resource_that_is_removed_fails_its_waiters_and_keeps_the_others():
    garage = Garage(2)
    garage.reload(ResourceSpec("bay", 1), ResourceSpec("lift", 0))
    client = garage.member()
    bay, lift = garage.request(client), garage.request(client, resource="lift")
    garage.world.run(1)
    garage.reload(ResourceSpec("bay", 1))
    assert isinstance(lift.error, UsageError)
    assert (bay.token is not None, bay.lost) == (True, False)


def test_a_holder_that_is_cut_off_loses_its_slot_before_another_gets_it():
    garage = Garage(1, lease=2.0)
    one, other = garage.member(), garage.member()
    first = garage.request(one)
    garage.world.run(1)
    one.disconnect()
    second = garage.request(other)
    garage.world.run(2)
    assert first.lost
    assert second.token > first.token


def test_a_slot_survives_a_move_to_another_replica():
    garage = Garage(1, replicas=2, lease=2.0)
    one, other = garage.member(), garage.member()
    first = garage.request(one)
    garage.world.run(1)
    second = garage.request(other)
    one.connect(garage.world.brokers[1])
    garage.world.run(10)
    assert (first.lost, second.token) == (False, None)


@pytest.mark.parametrize("delay", [0, 0.001, 0.002, 0.003, 0.1])
def test_a_wait_given_up_at_any_moment_leaks_nothing(delay):
    garage = Garage(1, round=DAY, lease=DAY)
    one, other = garage.member(), garage.member()
    abandoned = garage.request(one)
    garage.world.run(delay)
    garage.release(one, abandoned)
    hold = garage.request(other)
    garage.world.run(0.05)
    assert hold.token is not None


@pytest.mark.parametrize("period", [0.25, DAY])
def test_thirty_members_take_turns_at_one_slot(period):
    garage = Garage(1, round=period, replicas=2)
    for agent in range(30):
        garage.keep_coming(garage.member(), str(agent), 0.1)
    garage.world.run(15)
    assert len(garage.turns) == 30
    assert garage.seconds.total() > 0.85 * 15
    assert garage.tokens == sorted(set(garage.tokens))


@pytest.mark.parametrize("members", [1, 3])
def test_time_held_counts_so_long_stays_get_fewer_turns(members):
    garage = Garage(1)
    clients = [garage.member() for _ in range(members)]
    for place, (agent, stay) in enumerate({"long": 3.0, "short": 0.5, "brief": 0.5}.items()):
        garage.keep_coming(clients[place % members], agent, stay)
    garage.world.run(120)
    # Taking turns in order would give the long stays three quarters of the time.
    assert garage.seconds["long"] / 120 == pytest.approx(1 / 3, abs=0.08)
    average = clients[0].member.holder.average("long", garage.world.now)["bay"]
    assert average == pytest.approx(garage.seconds["long"] / 120, abs=0.03)


def test_under_contention_time_is_shared_as_the_costs_say():
    garage = Garage(1)
    client = garage.member()
    for weight in (1, 2, 3, 4):
        garage.keep_coming(client, str(weight), 0.25, costs.weighted(weight))
    garage.world.run(100)
    parts = [garage.seconds[agent] / 100 for agent in "1234"]
    assert parts == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=0.04)


def test_a_cost_that_goes_bad_fails_only_that_agents_waits():
    garage = Garage(1)
    client, slope = garage.member(), [1.0]
    cost = costs.exact(lambda x: {"bay": slope[-1] * x["bay"]})
    held = garage.request(client, "bad", cost)
    garage.world.run(1)
    waiting, other = garage.request(client, "bad", cost), garage.request(client, "good")
    slope.append(-1.0)
    garage.world.run(1)
    assert isinstance(waiting.error, CostError)
    assert not held.over
    garage.release(client, held)
    garage.world.run(0.1)
    assert other.token is not None


def test_a_cost_written_for_one_agent_at_a_time_serves_many():
    garage = Garage(1)
    client, cost = garage.member(), costs.exact(lambda x: {"bay": x["bay"].item()})
    holds = [garage.request(client, agent, cost) for agent in "abc"]
    garage.world.run(2)
    assert [hold.error for hold in holds] == [None] * 3


@pytest.mark.parametrize("wanted", ["bay", {"bay": 2}])
@pytest.mark.parametrize("shared", [True, False])
def test_the_calls_in_a_round_and_a_hold_do_not_grow_with_the_waiters(wanted, shared):
    def calls(waiters):
        garage = Garage(2)
        client, cost, count = garage.member(), costs.weighted(2), itertools.count()
        for agent in range(waiters):
            garage.request(
                client, str(agent), cost if shared else costs.weighted(2), resource=wanted
            )
        garage.world.run(1)
        before = sys.getprofile()
        sys.setprofile(lambda *_: next(count))
        try:
            garage.release(client, next(iter(garage.in_use)))
            garage.request(client, "last", cost, resource=wanted)
            garage.world.run(0.5)
        finally:
            sys.setprofile(before)
        return next(count)

    assert calls(500) < 1.2 * calls(50)


def test_averages_survive_a_restart_and_are_not_overwritten_by_older_ones():
    garage = Garage(1, window=None)
    old = garage.member()
    hold = garage.request(old, "van")
    garage.world.run(10)
    garage.release(old, hold)
    garage.world.run(10)
    saved = load_slots(dump_slots(old.member.holder.save(garage.world.now)))
    new = garage.member().member.holder
    new.restore(saved, garage.world.now)
    assert new.average("van", garage.world.now)["bay"] == pytest.approx(0.5, abs=0.01)
    new.restore(saved, later := garage.world.now + 20)
    assert new.average("van", later)["bay"] == pytest.approx(0.25, abs=0.01)


def test_only_so_many_idle_agents_are_remembered(monkeypatch):
    monkeypatch.setattr(accounts, "IDLE_AGENTS", 3)
    garage = Garage(1)
    client = garage.member()
    garage.request(client, "stays")
    for agent in "abcde":
        garage.release(client, garage.request(client, agent))
    assert list(client.member.holder.save(garage.world.now)) == ["c", "d", "e", "stays"]


@pytest.mark.parametrize("seed", range(8))
def test_slots_never_pass_capacity_and_none_leaks_through_anything_at_random(seed):
    rng = random.Random(seed)
    capacity = (1, 3)[seed % 2]
    garage = Garage(capacity, seed=seed, replicas=2, lease=2.0, round=rng.choice([0.25, DAY]))
    world, clients, open_ = garage.world, [garage.member() for _ in range(3)], []
    for _ in range(150):
        client, dice = rng.choice(clients), rng.random()
        if dice < 0.4:
            open_.append((client, garage.request(client, rng.choice("abc"))))
        elif dice < 0.9 and open_:
            garage.release(*open_.pop(rng.randrange(len(open_))))
        elif dice < 0.97:
            client.move_on()
        else:
            client.disconnect()
        world.run(rng.choice([0, 0.001, 0.01, 0.3]))
    for client, hold in open_:
        garage.release(client, hold)
    for client in clients:
        client.move_on()
    world.run(3)
    assert len(set(garage.tokens)) == len(garage.tokens) > 5
    assert capacity > 1 or garage.tokens == sorted(garage.tokens)
    newcomer = garage.member()
    last = [garage.request(newcomer) for _ in range(capacity)]
    world.run(0.1)
    assert all(hold.token is not None for hold in last)


def test_a_hold_is_recalled_before_its_time_is_up_and_lost_at_it():
    garage = Garage(1, max_hold=100.0, round=DAY)
    world, first, second = garage.world, garage.member(), garage.member()
    hold = garage.request(first)
    world.run_until(89)
    assert not hold.recalled
    world.run_until(91)
    assert (hold.recalled, hold.lost) == (True, False)
    waiter = garage.request(second)
    world.run_until(99.9)
    assert waiter.token is None
    world.run_until(100.2)
    assert hold.lost
    assert waiter.token > hold.token


@pytest.mark.parametrize("same_process", [False, True])
def test_a_released_slot_goes_to_the_next_hold_after_the_shrink_time(same_process):
    garage = Garage(1, shrink_time=5.0, replicas=2)
    world, first = garage.world, garage.member()
    hold = garage.request(first)
    world.run(1)
    garage.release(first, hold)
    waiter = garage.request(first if same_process else garage.member())
    world.run(4.9)
    assert (waiter.token, hold.recalled, hold.lost) == (None, False, False)
    world.run(0.5)
    assert waiter.token is not None


def test_a_slot_that_shrinks_keeps_no_free_one_from_its_process():
    garage = Garage(2, shrink_time=5.0)
    client = garage.member()
    hold = garage.request(client)
    garage.world.run(1)
    garage.release(client, hold)
    holds = [garage.request(client), garage.request(client)]
    garage.world.run(0.1)
    assert [hold.token is not None for hold in holds] == [True, False]


@pytest.mark.parametrize("wanted", ["bay", {"bay": 2}])
@pytest.mark.parametrize("same_process", [False, True])
def test_nobody_is_recalled_for_a_hold_that_does_not_wait(wanted, same_process):
    garage = Garage(2, replicas=2)
    world, parked = garage.world, garage.member()
    holds = [garage.request(parked, agent) for agent in "ab"]
    trier = parked if same_process else garage.member()

    def try_once():
        hold = trier.member.holder.request(wanted, "c", None, world.now, waits=False)
        trier.touch()
        world.run(0.2)
        garage.release(trier, hold)
        return hold.token is not None

    world.run(60)
    assert not any(try_once() for _ in range(100))
    assert not any(hold.recalled for hold in holds)
    for hold in holds:
        garage.release(parked, hold)
    assert try_once()


@pytest.mark.parametrize("seed", range(5))
def test_a_heavy_tenant_s_large_hold_is_among_the_first_two(seed):
    garage = Garage(8, replicas=2, seed=seed, tenants={"t5": TenantSpec(weight=1000)})
    world, order = garage.world, []
    blocker = garage.member()
    running = garage.request(blocker, resource={"bay": 8})

    def run(number, client, hold):
        order.append(number)
        world.at(world.now + 3, partial(garage.release, client, hold))

    for number in range(6):
        client = world.join("garage", SlotHolder("garage", world.rng()), f"t{number}")
        world.run(0.5)
        garage.request(client, resource={"bay": 8}, then=partial(run, number, client))
    world.run(2)
    garage.release(blocker, running)
    world.run(60)
    assert sorted(order) == list(range(6))
    assert 5 in order[:2]
