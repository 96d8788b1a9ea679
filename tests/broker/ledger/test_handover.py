"""Rules 1 and 2: growth is booked before it is sent, and a cut frees only once acknowledged."""

import pytest

from commonpool._model.spec import TenantSpec
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, seats, start, usable
from tests.faults.holders import RESOURCE, Keeper
from tests.faults.world import POLICIES


@pytest.mark.parametrize("replica", [0, 1])
@pytest.mark.parametrize("policy", POLICIES)
def test_capacity_follows_wants_without_waiting_for_a_round(policy, replica):
    world, a, b = start((0, 0), (0, replica), policy=policy)
    for client, want, amounts in [
        (a, 3, (3, 0)),
        (b, 7, (3, 7)),
        (b, 12, (2, 8)),
        (a, 12, (5, 5)),
        (b, 0, (10, 0)),
        (a, 0, (0, 0)),
    ]:
        world.want(client, want)
        expect(world, MOMENT, *amounts)


@breaks_with(
    mutants.rule_1_growth_is_left_out_of_the_row,
    mutants.rule_1_growth_is_sent_whatever_the_books_answer,
)
def test_two_replicas_reach_for_the_same_capacity():
    world, a, b = start((0, 0), (0, 1))
    for replica in (0, 1):
        world.hold(replica, "writes", 0.1)
    world.want(a, 8)
    world.want(b, 8)
    expect(world, 0.1 + MOMENT, 5, 5)


@pytest.mark.parametrize("kind", ["writes", "replies"])
def test_nothing_grows_until_the_books_answer(kind):
    world, a = start((2, 0))
    world.lose(0, kind, 2.0)
    world.want(a, 8)
    expect(world, 1.9, 2)
    expect(world, 1.5, 8)


def test_a_write_that_lands_late_does_not_undo_a_newer_one():
    world, a, b = start((0, 0), (0, 1))
    world.brokers[0].straggle = 1.5
    world.want(a, 1)
    expect(world, MOMENT, 0, 0)
    world.want(a, 10)
    expect(world, 1.35, 10, 0)
    world.kill(a, lag=60)
    world.want(b, 10)
    expect(world, 2.0, 10, 0)


@breaks_with(mutants.rule_2_a_cut_frees_at_once)
def test_a_cut_frees_nothing_until_it_is_acknowledged():
    world, a = start((10, 0))
    a.link.down.hold(1.0)
    a.link.up.hold(2.0)
    add(world, 10, 0)
    expect(world, 0.9, 10, 0)
    expect(world, 1.0, 5, 0)
    expect(world, 0.1 + MOMENT, 5, 5)


@breaks_with(mutants.rule_2_any_answer_to_a_cut_frees_it)
def test_slots_in_use_are_recalled_and_never_taken():
    world, a = start((Keeper(10), 0), policy="binary")
    add(world, 10, 1)
    expect(world, 30.0, 10, 0)
    world.let_go(a)
    expect(world, MOMENT, 5, 5)


@breaks_with(mutants.rule_2_grants_on_their_way_are_not_counted)
def test_a_report_does_not_free_a_grant_that_is_on_its_way():
    world, a, b = start((2, 0), (0, 1))
    a.link.down.hold(1.0)
    world.want(a, 8)
    expect(world, MOMENT, 2, 0)
    world.want(a, 1)
    world.want(b, 9)
    world.run(MOMENT)
    a.link.up.hold(1.0)
    world.want(a, 9)
    world.run(MOMENT)
    meanwhile = usable(b)
    expect(world, 1.0, 5, 5)
    assert meanwhile == pytest.approx(2)


@pytest.mark.parametrize("replica", [0, 1])
def test_a_clean_leave_frees_at_once(replica):
    world, a, b = start((10, 0), (0, replica))
    a.link.down.hold(60)
    world.want(b, 10)
    expect(world, MOMENT, 10, 0)
    a.do(a.leave)
    expect(world, MOMENT, 0, 10)
    assert sum(seats(world)) == 1


@breaks_with(
    mutants.rule_2_a_broken_stream_frees_the_seat, mutants.rule_2_a_lease_ends_early_at_the_replica
)
def test_a_broken_stream_frees_nothing_until_the_lease_ends():
    world, a = start((10, 0))
    world.kill(a)
    add(world, 10, 1)
    expect(world, 9.0, 10, 0)
    expect(world, 1.0 + MOMENT, 0, 10)
    assert seats(world) == [0, 1]


def test_a_tenant_stays_within_its_max_across_replicas():
    tenants = {"capped": TenantSpec(max={RESOURCE: 4})}
    world, a, b, c = start((8, 0, "capped"), (0, 1, "capped"), (0, 1), tenants=tenants)
    expect(world, 0, 4, 0, 0)
    a.link.down.hold(1.0)
    world.want(b, 8)
    world.want(c, 8)
    expect(world, 0.9, 4, 0, 6)
    expect(world, 0.1 + MOMENT, 2, 2, 6)


def test_a_soft_pool_grants_every_ask():
    world, *_ = start((8, 0), (7, 1), enforce="soft")
    expect(world, 0, 8, 7)
