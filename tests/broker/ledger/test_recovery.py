"""Rule 5: books that may have lost writes prove nothing for one lease."""

import pytest

from commonpool._model.spec import TenantSpec
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, keeps, start, strand
from tests.faults.holders import RESOURCE


def test_a_first_start_does_not_wait():
    world, *_ = start((6, 0), (4, 1))
    expect(world, 0, 6, 4)


@pytest.mark.parametrize("skew", [None, 0.0, -30.0, 30.0])
def test_holders_keep_their_grants_and_free_capacity_waits_one_lease(skew):
    world, a, b = start((3, 0), (2, 1))
    world.snapshot()
    world.flush() if skew is None else world.fail_over(skew)
    world.want(b, 7)
    keeps(world, 9.5, a)
    expect(world, 0, 3, 2)
    expect(world, 0.5 + MOMENT, 3, 7)


def test_a_failover_to_a_slow_clock_during_a_recovery_costs_one_more_lease():
    world, a = start((3, 0))
    world.flush()
    world.want(a, 7)
    expect(world, 5.0, 3)
    world.snapshot()
    world.fail_over(-30.0)
    world.want(a, 8)
    expect(world, 9.5, 3)
    expect(world, 0.5 + MOMENT, 8)


@breaks_with(mutants.rule_5_lost_books_are_believed)
def test_what_a_lost_row_held_is_not_handed_out():
    world, stranded, b = start((10, 0), (0, 1))
    strand(world, stranded)
    world.want(b, 10)
    expect(world, 9.0, 10, 0)
    expect(world, 1.0 + MOMENT, 0, 10)


def test_a_member_states_its_holdings_again_on_another_replica():
    world, a, b = start((6, 0), (4, 1))
    world.flush()
    world.crash(0)
    keeps(world, 15.0, a)
    assert a.broker is b.broker


def test_a_replica_goes_on_sharing_what_its_own_members_hold():
    world, a, b, stranded = start((6, 0), (0, 0), (4, 1))
    strand(world, stranded)
    world.want(b, 6)
    expect(world, MOMENT, 3, 3, 4)
    a.do(a.leave)
    world.want(b, 10)
    expect(world, MOMENT, 0, 6, 4)


@breaks_with(mutants.rule_5_what_others_saw_free_is_handed_out)
def test_what_was_given_back_before_the_loss_may_have_gone_elsewhere():
    world, a, stranded = start((10, 0), (0, 1))
    world.want(a, 0)
    world.want(stranded, 10)
    expect(world, MOMENT, 0, 10)
    strand(world, stranded)
    world.want(a, 10)
    expect(world, 5.0, 0, 10)


def test_a_member_can_take_back_what_it_gave_up_during_the_recovery():
    world, a, stranded = start((6, 0), (4, 1))
    strand(world, stranded)
    world.run(2.5)
    for want, amount in [(1, 1), (10, 6)]:
        world.want(a, want)
        expect(world, MOMENT, amount, 4)


@breaks_with(mutants.rule_5_what_was_given_back_outlives_its_recovery)
def test_what_was_given_back_in_one_recovery_is_not_handed_out_in_the_next():
    world, a, stranded = start((10, 0), (0, 1))
    world.flush()
    world.run(2.5)
    world.want(a, 0)
    world.want(stranded, 10)
    expect(world, 10.0, 0, 10)
    strand(world, stranded)
    world.want(a, 10)
    expect(world, 5.0, 0, 10)


@breaks_with(mutants.rule_5_a_member_that_has_moved_counts_as_giving_back)
def test_a_report_read_late_may_be_from_a_member_whose_seat_others_saw_free():
    world, moved, b, stranded = start((10, 0), (0, 0, "other"), (0, 1))
    moved.link.up.hold(3.0)
    world.want(stranded, 10)
    expect(world, MOMENT, 5, 0, 0)
    world.lose(0, "writes", 1.0)
    world.hop(moved, 1, lag=60)
    world.want(b, 10)
    expect(world, MOMENT, 5, 0, 5)
    world.kill(moved)
    strand(world, stranded)
    expect(world, 5.0, 5, 0, 5)


def test_what_was_given_back_is_forfeit_once_the_row_runs_out():
    world, a, stranded = start((10, 0), (0, 1), timeout=13.0)
    world.lose(0, "writes", 12.0)
    world.want(a, 11)
    world.run(MOMENT)
    a.do(a.leave)
    world.want(stranded, 10)
    expect(world, 12.0, 0, 10)
    strand(world, stranded)
    add(world, 10, 0)
    expect(world, 3.0, 0, 10, 0)


@breaks_with(mutants.rule_5_a_tenant_with_a_max_takes_what_others_gave_back)
def test_a_tenant_may_hold_its_whole_max_in_a_lost_row():
    tenants = {"capped": TenantSpec(max={RESOURCE: 4})}
    world, a, b, stranded = start((6, 0), (0, 0, "capped"), (4, 1, "capped"), tenants=tenants)
    strand(world, stranded)
    world.want(a, 7)
    world.run(MOMENT)
    world.want(a, 0)
    world.want(b, 4)
    expect(world, 9.0, 0, 0, 4)
    expect(world, 1.0, 0, 4, 0)


def test_an_override_survives_the_loss_of_the_books():
    world, *_ = start((10, 0))
    world.override(1, 4)
    expect(world, MOMENT, 4)
    world.flush()
    world.crash(0, down=3.0)
    expect(world, 15.0, 4)
    assert [pool.rules.capacity.tolist() for pool in world.pools] == [[4], [4]]
