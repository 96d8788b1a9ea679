"""Capacities and definitions that change under running leases."""

from dataclasses import replace

import numpy as np
import pytest

from commonpool._model.spec import ResourceSpec, TenantSpec
from tests.faults.examples import MOMENT, expect, keeps, start
from tests.faults.holders import RESOURCE, Agents, Keeper
from tests.faults.world import with_capacity


def test_an_override_on_one_replica_moves_every_grant():
    world, *_ = start((10, 0), (10, 1))
    for replica, capacity, amounts in [
        (0, 4, (2, 2)),
        (1, 0, (0, 0)),
        (0, 16, (8, 8)),
        (1, None, (5, 5)),
    ]:
        world.override(replica, capacity)
        expect(world, MOMENT, *amounts)


def test_a_lowered_capacity_holds_again_when_a_silent_holder_s_lease_ends():
    world, silent, _ = start((6, 0), (4, 1))
    world.kill(silent)
    world.reload(with_capacity(world.spec, 3))
    expect(world, MOMENT, 6, 0)
    expect(world, 10.0, 0, 3)


def test_a_lowered_capacity_waits_for_slots_in_use():
    world, a = start((Keeper(10), 0), policy="binary")
    world.override(1, 3)
    expect(world, 20.0, 10)
    world.let_go(a)
    expect(world, MOMENT, 3)


def test_a_cut_applies_once_any_replica_has_it_and_a_rise_once_all_have():
    world, *_ = start((10, 0), (10, 1))
    for replica, capacity, amounts in [
        (0, 4, (2, 2)),
        (1, 4, (2, 2)),
        (0, 12, (2, 2)),
        (1, 12, (6, 6)),
    ]:
        world.reload(with_capacity(world.spec, capacity), [replica])
        expect(world, MOMENT, *amounts)


@pytest.mark.parametrize(
    "difference",
    [
        {"resources": (ResourceSpec(RESOURCE, 6),)},
        {"tenants": {"x": TenantSpec(weight=3)}},
        {"tenants": {"y": TenantSpec(max={RESOURCE: 2})}},
        {"enforce": "soft"},
        {"lease": 20.0, "round": 0.1},
    ],
    ids=["capacity", "weight", "max", "enforce", "durations"],
)
def test_replicas_with_differing_configs_do_not_fight(difference):
    rng = np.random.default_rng(0)
    world, a, b = start((Agents(8, rng), 0, "x"), (Agents(8, rng), 1, "y"), round=0.25)
    world.reload(replace(world.spec, **difference), [1])
    world.run(10.0)
    first, second = world.pools
    assert first.rules.spec == second.rules.spec
    assert world.use == pytest.approx(first.rules.capacity[0])
    responses = world.responses
    keeps(world, 10.0, a)
    keeps(world, 10.0, b)
    assert world.responses - responses <= 20


def test_replicas_that_differ_in_policy_stay_within_one_capacity():
    world, a, b = start((6, 0), (4, 1))
    world.reload(replace(world.spec, policy="aimd"), [1])
    keeps(world, 1.0, b)
    assert (a.member.terms.policy, b.member.terms.policy) == ("level", "aimd")
    world.want(b, 10)
    expect(world, 15.0, 6, 4)
    world.reload(world.spec)
    world.want(a, 10)
    expect(world, 1.0, 5, 5)


def test_a_resource_can_be_added_without_a_dip():
    world, a = start((4, 0))
    resources = (ResourceSpec("b", 3), *world.spec.resources)
    world.reload(replace(world.spec, resources=resources))
    keeps(world, 12.0, a)
    assert a.holder.usable(a.now) == pytest.approx({"a": 4, "b": 3})
