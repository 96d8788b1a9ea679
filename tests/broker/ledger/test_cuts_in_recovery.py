"""Limits that are lowered around a loss of the books."""

from dataclasses import replace

import pytest

from commonpool._model.spec import TenantSpec
from tests.faults import mutants
from tests.faults.examples import MOMENT, breaks_with, expect, keeps, start, strand
from tests.faults.holders import RESOURCE, Keeper
from tests.faults.world import with_capacity

#: Every replica has written its row again after this long.
RESTATED = 2.5
CAPPED = {"default": TenantSpec(max={RESOURCE: 5})}


def recovering(*members, **settings):
    world, *clients = start(*members, **settings)
    world.flush()
    world.run(RESTATED)
    return world, *clients


def cannot_regrow(world, a, stranded=4):
    """`a` gives back enough to meet the limit, beside a holder that nothing tells of."""
    world.run(RESTATED)
    world.want(a, 1)
    expect(world, MOMENT, 1, stranded)
    world.want(a, 6)
    expect(world, 1.0, 1, stranded)


def test_a_cut_is_shared_between_the_replicas_and_made_once():
    world, a, _ = recovering((6, 0), (4, 1), replicas=3)
    world.override(0, 5)
    expect(world, MOMENT, 3, 2)
    world.hop(a, 2)
    expect(world, 1.0, 3, 2)
    world.flush()
    expect(world, RESTATED, 3, 2)


@pytest.mark.parametrize("change", ["max", "policy and capacity"])
def test_a_reload_cuts_at_once(change):
    world, a, b = recovering((6, 0), (4, 1))
    lowered = replace(with_capacity(world.spec, 5), policy="aimd")
    world.reload(replace(world.spec, tenants=CAPPED) if change == "max" else lowered)
    world.run(1.0)
    world.hop(a, 0)
    world.hop(b, 1)
    world.run(1.0)
    assert 0 < world.use <= 5


def test_a_pool_that_turns_hard_cuts_at_once():
    world, *_ = recovering((8, 0), (8, 1), enforce="soft")
    world.reload(replace(world.spec, enforce="hard"))
    expect(world, MOMENT, 5, 5)


def test_slots_that_fit_the_new_capacity_stay():
    world, *_ = recovering((1, 0), (1, 1), policy="binary")
    world.override(0, 9)
    expect(world, 1.0, 1, 1)


def test_a_cut_that_was_complete_costs_a_later_recovery_nothing():
    world, a, b = start((10, 0), (10, 1))
    world.override(0, 4)
    expect(world, RESTATED, 2, 2)
    world.flush()
    keeps(world, RESTATED, b)
    for want, amount in [(1, 1), (10, 2)]:
        world.want(a, want)
        expect(world, MOMENT, amount, 2)


def test_a_member_keeps_its_grant_on_a_replica_that_has_just_learnt_of_an_old_override():
    world, _, b = start((10, 0), (10, 1))
    world.override(0, 4)
    expect(world, RESTATED, 2, 2)
    world.flush()
    world.crash(1, down=0.0)
    world.run(0.05)
    world.hop(b, 1)
    expect(world, 5.0, 2, 2)


@breaks_with(mutants.rule_5_a_cut_counts_as_complete)
def test_what_is_given_back_first_pays_for_a_cut_of_the_capacity():
    world, a, stranded = start((Keeper(6), 0), (Keeper(4), 1))
    world.override(0, 5)
    expect(world, MOMENT, 6, 4)
    strand(world, stranded)
    cannot_regrow(world, a)


@breaks_with(mutants.rule_5_a_cut_counts_as_complete)
def test_what_is_given_back_first_pays_for_a_cut_of_a_max():
    world, a, stranded = start((Keeper(6), 0), (Keeper(4), 1))
    world.reload(replace(world.spec, tenants=CAPPED))
    expect(world, MOMENT, 6, 4)
    strand(world, stranded)
    cannot_regrow(world, a)


@breaks_with(mutants.rule_5_a_cut_counts_as_complete)
def test_what_is_given_back_first_pays_for_what_a_soft_pool_overshot():
    world, a, stranded = start((Keeper(8), 0), (Keeper(9), 1), enforce="soft")
    world.reload(replace(world.spec, enforce="hard"))
    expect(world, MOMENT, 8, 9)
    strand(world, stranded)
    cannot_regrow(world, a, 9)


def _both_guards_are_gone(patch):
    mutants.rule_5_a_cut_counts_as_complete(patch)
    mutants.rule_5_what_a_member_brings_is_trusted(patch)


@breaks_with(_both_guards_are_gone)
def test_a_replica_that_starts_during_a_recovery_hands_out_nothing():
    world, a, stranded = start((Keeper(6), 0), (Keeper(4), 1), replicas=3)
    world.reload(with_capacity(world.spec, 5))
    expect(world, MOMENT, 6, 4)
    strand(world, stranded)
    world.crash(2, down=0.1)
    world.run(0.5)
    world.hop(a, 2)
    cannot_regrow(world, a)


@breaks_with(mutants.rule_5_a_cut_counts_as_complete)
def test_a_replica_may_have_slept_through_a_rise_and_a_cut():
    world, a, stranded = start((Keeper(3), 0), (Keeper(2), 1), replicas=3)
    world.override(0, 5)
    world.run(1.0)
    world.brokers[2].pause(8.0)
    world.override(0, 10)
    world.want(a, 6)
    world.want(stranded, 4)
    world.run(7.5)
    world.override(0, 5)
    expect(world, 15.0, 6, 4)
    world.hop(a, 2)
    world.run(1.0)
    strand(world, stranded)
    cannot_regrow(world, a)


@breaks_with(mutants.rule_5_a_cut_counts_as_complete)
def test_a_lease_that_ends_before_the_reply_does_not_complete_a_cut():
    world, a, moved = start((Keeper(6), 0), (Keeper(4), 0), timeout=3.0)
    world.override(0, 5)
    world.run(MOMENT)
    world.hop(moved, 1, margin=0.8)
    world.run(moved.holder.until - moved.now - 1.0)
    world.hold(0, "replies", 1.6)
    world.want(a, 7)
    expect(world, 20.0, 6, 4)
    strand(world, moved)
    cannot_regrow(world, a)
