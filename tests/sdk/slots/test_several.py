"""Holds of several slots, on the real protocol and ledger with a simulated clock."""

import itertools
import random
from dataclasses import replace

import pytest

from commonpool import UnavailableError, UsageError
from commonpool._model.spec import ResourceSpec, TenantSpec
from commonpool._protocol.group import Group
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.books.memory import MemoryBooks
from tests.sdk.slots.cluster import Cluster

DAY = 86400.0


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.integration)


def started(*holds):
    return [hold.token is not None for hold in holds]


@pytest.mark.parametrize(
    ("tenants", "replicas"),
    [
        ("aaaaaa", 1),
        ("a", 1),
        *(slow(tenants, 2) for tenants in ("aaaaaa", "aa", "aab", "aabbab")),
        slow("abbaab", 1),
    ],
)
def test_jobs_of_one_to_six_gpus_on_eight_all_get_turns_and_use_most_of_them(tenants, replicas):
    """`tenants` has a letter for each process."""
    cluster = Cluster({"gpu": 8}, replicas=replicas)
    processes = itertools.cycle([cluster.process(tenant) for tenant in tenants])
    for size in range(1, 7):
        cluster.keep_coming(next(processes), str(size), {"gpu": size}, 0.3)
    cluster.world.run(15)
    assert cluster.mean("gpu") >= 0.8 * 8
    # The small job can use 1, so an equal part for each of the others is 1.4.
    assert all(0.5 < cluster.mean("gpu", size) < 2.1 for size in "123456")
    assert len(set(cluster.tokens)) == len(cluster.tokens)


def test_jobs_of_random_sizes_that_name_no_agent_use_most_of_the_gpus():
    cluster = Cluster({"gpu": 8})
    process = cluster.process()
    for _ in range(6):
        cluster.keep_coming(process, "", lambda: {"gpu": cluster.random.randint(1, 6)}, 0.3)
    cluster.world.run(20)
    assert cluster.mean("gpu") >= 0.8 * 8
    assert cluster.longest_wait[""] < 5


@pytest.mark.parametrize("replicas", [1, 2])
def test_a_hold_takes_nothing_until_it_can_take_everything(replicas):
    cluster = Cluster({"gpu": 8, "licence": 1}, replicas=replicas, round=DAY)
    one, other = cluster.process(), cluster.process()
    licence = cluster.request(one, "licence")
    cluster.world.run(0.02)
    job = cluster.request(other, {"gpu": 4, "licence": 1})
    for _ in range(20):
        cluster.world.run(0.1)
        assert (job.token, other.member.holder.holds()) == (None, [0, 0])
    cluster.release(one, licence)
    cluster.world.run(0.02)
    assert other.member.holder.holds() == [4, 1]
    assert (job.token > licence.token, job.recalled) == (True, False)


@pytest.mark.parametrize(
    ("tenants", "replicas"), [("a", 1), slow("aa", 1), slow("ab", 1), ("ab", 2)]
)
@pytest.mark.parametrize("period", [0.25, DAY])
def test_holds_that_each_need_most_of_two_resources_take_turns(tenants, replicas, period):
    cluster = Cluster({"gpu": 8, "licence": 3}, replicas=replicas, round=period)
    processes = [cluster.process(tenant) for tenant in tenants]
    cluster.keep_coming(processes[0], "x", {"gpu": 5, "licence": 2}, 0.2)
    cluster.keep_coming(processes[-1], "y", {"licence": 2, "gpu": 5}, 0.2)
    cluster.world.run(4)
    assert cluster.mean("gpu") > 0.9 * 5
    assert min(cluster.turns[agent] for agent in "xy") >= 7


@pytest.mark.parametrize(("tenants", "replicas"), [("a", 1), slow("aa", 2), ("ab", 2)])
@pytest.mark.parametrize(("small", "period"), [(1, 0.25), (1, DAY), (2, DAY)])
def test_a_stream_of_small_holds_cannot_starve_one_of_the_whole_pool(
    tenants, replicas, small, period
):
    cluster = Cluster({"gpu": 8}, replicas=replicas, round=period, lease=3600.0)
    processes = [cluster.process(tenant) for tenant in tenants]
    for agent in range(12):
        cluster.keep_coming(processes[0], str(agent), {"gpu": small}, 0.2)
    cluster.world.run(0.5)
    large = cluster.request(processes[-1], {"gpu": 8}, "large")
    # Small holds last 0.3 s at most, and the closed period from 0.8 s to 1.2 s is longer.
    cluster.world.run(1.3)
    assert started(large) == [True]


@pytest.mark.parametrize("replicas", [1, slow(2)])
def test_large_holds_cannot_starve_a_hold_of_one_slot(replicas):
    cluster = Cluster({"gpu": 8}, replicas=replicas)
    large, small = cluster.process(), cluster.process()
    for agent in "abcd":
        cluster.keep_coming(large, agent, {"gpu": 4}, 0.2)
    cluster.keep_coming(small, "small", "gpu", 0.2)
    cluster.world.run(5)
    assert cluster.turns["small"] >= 8
    assert min(cluster.turns[agent] for agent in "abcd") >= 3


def test_a_share_in_the_same_pool_makes_room_and_gets_it_back():
    cluster = Cluster({"gpu": 8}, replicas=2)
    group = Group(20, None, None, cluster.world.rng())
    cluster.world.join("cluster", group)
    process = cluster.process()
    cluster.world.run(1)
    job = cluster.request(process, {"gpu": 6})
    cluster.world.run(0.2)
    assert (started(job), group.holds()) == ([True], [2])
    cluster.release(process, job)
    cluster.world.run(0.05)
    assert group.holds() == [8]


def test_room_kept_for_a_large_hold_does_not_block_a_holder_that_needs_one_more_slot():
    cluster = Cluster({"gpu": 2}, round=DAY, lease=3600.0)
    nested, other = cluster.process(), cluster.process()
    outer = cluster.request(nested, "gpu")
    cluster.world.run(0.02)
    large = cluster.request(other, {"gpu": 2})
    cluster.world.run(7)
    inner = cluster.request(nested, "gpu")
    # The closed period runs from 6.4 s to 9.6 s.
    cluster.world.run(2.5)
    assert started(inner, large) == [False, False]
    cluster.world.run(0.2)
    assert started(inner, large) == [True, False]
    cluster.release(nested, inner)
    cluster.release(nested, outer)
    cluster.world.run(0.02)
    assert started(large) == [True]


def test_a_hold_that_waits_for_one_resource_does_not_hold_up_another():
    cluster = Cluster({"gpu": 4, "bay": 4}, round=DAY)
    process = cluster.process()
    cluster.request(process, {"gpu": 3}, "stays")
    cluster.world.run(0.02)
    for agent in range(40):
        cluster.request(process, {"gpu": 4}, f"blocked {agent}")
    for agent in "abcdef":
        cluster.keep_coming(process, agent, "bay", 0.2)
    cluster.world.run(0.5)
    bays = cluster.request(process, {"bay": 4}, "bays")
    cluster.world.run(1.3)
    assert started(bays) == [True]


@pytest.mark.parametrize("processes", [1, 2])
def test_only_as_many_slots_are_recalled_as_a_hold_needs(processes):
    cluster = Cluster({"gpu": 8}, replicas=processes, round=DAY)
    clients = [cluster.process() for _ in range(processes)]
    pairs = [cluster.request(clients[0], {"gpu": 2}, agent) for agent in "abcd"]
    cluster.world.run(5)
    assert not any(hold.recalled for hold in pairs)
    large = cluster.request(clients[-1], {"gpu": 3}, "large")
    cluster.world.run(5)
    assert [hold.recalled for hold in pairs] == [True, True, False, False]
    assert not any(hold.over for hold in pairs)
    for hold in pairs[:2]:
        cluster.release(clients[0], hold)
    cluster.world.run(0.02)
    assert (started(large), large.recalled) == ([True], False)


@pytest.mark.integration
def test_jobs_that_run_until_they_are_recalled_take_turns():
    cluster = Cluster({"gpu": 8})
    for size in (3, 4, 6):
        cluster.keep_coming(cluster.process(), str(size), {"gpu": size}, DAY, heeds=True)
    cluster.world.run(20)
    assert all(cluster.mean("gpu", size) > 1.5 for size in "346")


@pytest.mark.parametrize("processes", [1, slow(3)])
def test_fairness_counts_slot_time(processes):
    cluster = Cluster({"gpu": 8})
    clients = itertools.cycle([cluster.process() for _ in range(processes)])
    for agent, (size, stay) in {"long": (8, 1.2), "short": (8, 0.3), "brief": (8, 0.3)}.items():
        cluster.keep_coming(next(clients), agent, {"gpu": size}, stay)
    cluster.world.run(40)
    # Taking turns in order would give the long jobs two thirds of the time.
    assert cluster.mean("gpu", "long") == pytest.approx(8 / 3, abs=0.4)


@pytest.mark.parametrize("replicas", [1, slow(2)])
def test_tenants_share_by_weight_however_many_new_agents_they_bring(replicas):
    tenants = {"many": TenantSpec(weight=1), "few": TenantSpec(weight=3)}
    cluster = Cluster({"gpu": 8}, replicas=replicas, tenants=tenants)
    numbers = itertools.count()
    for tenant, jobs in (("many", 10), ("few", 2)):
        process = cluster.process(tenant)
        for _ in range(jobs):
            cluster.keep_coming(process, lambda t=tenant: f"{t} {next(numbers)}", {"gpu": 8}, 0.3)
    cluster.world.run(15)
    assert [cluster.mean("gpu", tenant) for tenant in tenants] == pytest.approx([2, 6], abs=0.4)


def test_a_tenant_at_its_max_keeps_nothing_from_the_others():
    cluster = Cluster({"gpu": 8}, replicas=2, tenants={"capped": TenantSpec(max={"gpu": 4})})
    capped, free = cluster.process("capped"), cluster.process("free")
    for agent in "abc":
        cluster.keep_coming(capped, f"small {agent}", "gpu", 0.2)
    cluster.keep_coming(capped, "large", {"gpu": 4}, 0.2)
    cluster.keep_coming(free, "steady", {"gpu": 4}, 0.1)
    cluster.world.run(5)
    assert cluster.turns["large"] >= 3
    assert cluster.longest_wait["steady"] < 0.02


def test_a_hold_does_not_take_another_tenants_minimum():
    cluster = Cluster({"gpu": 8}, tenants={"sure": TenantSpec(min={"gpu": 4})})
    sure, other = cluster.process("sure"), cluster.process("other")
    kept = cluster.request(sure, {"gpu": 4})
    cluster.world.run(0.02)
    large, small = cluster.request(other, {"gpu": 6}, "a"), cluster.request(other, {"gpu": 4}, "b")
    cluster.world.run(3)
    assert (started(large, small), kept.recalled) == ([False, True], False)


def test_a_soft_pool_starts_every_hold_whose_turn_has_come():
    cluster = Cluster({"gpu": 8}, enforce="soft")
    cluster.capacities = {"gpu": 12}
    holds = [cluster.request(cluster.process(), {"gpu": 6}) for _ in range(2)]
    cluster.world.run(0.05)
    assert started(*holds) == [True, True]


def test_a_hold_that_can_never_fit_fails_at_once_or_when_the_terms_change():
    cluster = Cluster({"gpu": 8}, tenants={"capped": TenantSpec(max={"gpu": 4})})
    free, capped = cluster.process(), cluster.process("capped")
    with pytest.raises(UsageError, match=r"9 'gpu' can never fit .* its capacity is 8"):
        cluster.request(free, {"gpu": 9})
    with pytest.raises(UsageError, match="this tenant's max is 4"):
        cluster.request(capped, {"gpu": 5})
    running, waiting = cluster.request(free, {"gpu": 7}), cluster.request(free, {"gpu": 6})
    cluster.world.run(0.05)
    smaller = replace(cluster.spec, resources=(ResourceSpec("gpu", 5),))
    cluster.world.brokers[0].define({"cluster": smaller})
    cluster.world.run(0.05)
    assert "its capacity is 5" in str(waiting.error)
    assert (running.recalled, running.over) == (True, False)


def test_a_move_to_a_replica_with_no_queue_fails_the_waits_and_keeps_what_is_held():
    cluster = Cluster({"gpu": 8})
    process = cluster.process()
    running, waiting, single = (cluster.request(process, {"gpu": n}) for n in (8, 2, 1))
    cluster.world.run(0.05)
    terms = wire.Terms()
    terms.CopyFrom(process.member.terms)
    terms.line = False
    process.member.holder.configure(terms, cluster.world.now)
    assert isinstance(waiting.error, UnavailableError)
    assert (running.over, single.over) == (False, False)


def test_a_grant_with_only_a_part_of_a_hold_starts_nothing_and_is_given_back():
    cluster = Cluster({"gpu": 8})
    process = cluster.process()
    holder, hold = process.member.holder, cluster.request(process, {"gpu": 4})
    holder.hear_of_waiters(wire.Grant(started=[hold.number]), 0.0)
    holder.take([3], 1, cluster.world.now)
    assert (hold.token, holder.holds()) == (None, [0])


def test_a_waiter_whose_replica_dies_stops_holding_up_the_others():
    cluster = Cluster({"gpu": 2}, replicas=2, round=DAY, lease=2.0)
    world, staying, dying = cluster.world, cluster.process(), cluster.process()
    first = cluster.request(staying, "gpu")
    world.run(0.02)
    cluster.request(dying, {"gpu": 2})
    world.run(0.5)
    dead, carry = (dying, dying.broker), world.carry
    world.carry = lambda sender, *rest: sender in dead or carry(sender, *rest)
    cluster.release(staying, first)
    pair = cluster.request(staying, {"gpu": 2})
    world.run(1.5)
    assert started(pair) == [True]


def test_the_queue_goes_on_after_the_books_are_lost():
    cluster = Cluster({"gpu": 8}, replicas=2, lease=1.0)
    for agent in "ab":
        cluster.keep_coming(cluster.process(), agent, {"gpu": 5}, 0.2)
    cluster.world.run(1)
    cluster.world.books["cluster"] = MemoryBooks()
    cluster.world.run(1.2)
    cluster.turns.clear()
    cluster.world.run(2)
    assert min(cluster.turns[agent] for agent in "ab") >= 3


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 10))])
def test_every_hold_is_served_and_nothing_leaks_through_anything_at_random(seed):
    rng, capacities = random.Random(seed), {"gpu": 8, "licence": 3}
    tenants = {"a": TenantSpec(weight=2), "b": TenantSpec(max={"gpu": 6})}
    period = (0.25, DAY)[seed % 2]
    cluster = Cluster(capacities, seed=seed, replicas=2, lease=2.0, round=period, tenants=tenants)
    world, clients, holds = cluster.world, [cluster.process(tenant) for tenant in "aab"], []

    def ask(client):
        def work(hold):
            world.at(world.now + rng.uniform(0, 0.1), lambda: cluster.release(client, hold))

        wanted = {"gpu": rng.randint(1, 6), "licence": rng.choice([0, 0, 1, 3])}
        holds.append((client, cluster.request(client, wanted, rng.choice("xyz"), work)))

    for _ in range(80):
        client, dice = rng.choice(clients), rng.random()
        if dice < 0.7:
            ask(client)
        elif dice < 0.85 and holds:
            cluster.release(*rng.choice(holds[-3:]))
        else:
            client.move_on()
        world.run(rng.choice([0, 0.001, 0.003, 0.1]))
    world.run(6)
    assert all(hold.over for _, hold in holds)
    assert len(set(cluster.tokens)) == len(cluster.tokens) > 30
    everything = cluster.request(clients[0], capacities)
    world.run(0.05)
    assert started(everything) == [True]
    cluster.release(clients[0], everything)
    world.run(0.05)
    assert all(pool.roster.waiters.idle for broker in world.brokers for pool in broker.alarms)
