"""Rule 4: any replica honours a running lease, and a member that moves is counted once."""

from dataclasses import replace
from unittest import mock

import pytest

from commonpool_broker.replica.roster import Roster
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, keeps, seats, start, usable
from tests.faults.holders import Keeper


@pytest.mark.parametrize("lag", [0.0, 60.0], ids=["old stream closed", "old stream half open"])
@pytest.mark.parametrize("to", [0, 1], ids=["same replica", "another replica"])
def test_a_member_that_moves_is_counted_once(to, lag):
    world, a, b = start((6, 0), (0, 1))
    world.hop(a, to, lag=lag)
    keeps(world, MOMENT, a)
    assert seats(world) == [1 - to, 1 + to]
    world.want(b, 4)
    expect(world, MOMENT, 6, 4)


@pytest.mark.parametrize("how", ["crash", "shut_down"])
def test_a_member_of_a_replica_that_is_gone_is_counted_once(how):
    world, a, b = start((6, 0), (0, 2), replicas=3)
    getattr(world, how)(0)
    keeps(world, 0.5, a)
    world.want(b, 4)
    expect(world, MOMENT, 6, 4)
    world.want(a, 0)
    world.want(b, 10)
    expect(world, MOMENT, 0, 10)


@pytest.mark.parametrize("unwritten", ["cut", "growth"])
def test_what_a_replica_died_before_writing_is_freed_once_its_members_have_moved(unwritten):
    world, a, b = start((8 if unwritten == "cut" else 2, 0), (0, 1))
    world.lose(0, "writes" if unwritten == "cut" else "replies", 60)
    world.want(a, 8)
    world.run(0.05)
    world.want(a, 2)
    world.crash(0)
    keeps(world, 0.5, a)
    world.want(b, 8)
    expect(world, MOMENT, 2, 8)


@breaks_with(mutants.rule_4_one_release_empties_a_row)
def test_a_release_frees_only_the_member_that_moved():
    world, a, stranded, b = start((3, 0), (5, 0), (0, 1))
    world.kill(stranded)
    world.crash(0)
    keeps(world, 0.5, a)
    world.want(b, 10)
    world.want(a, 0)
    expect(world, MOMENT, 0, 5, 5)
    expect(world, 10.0, 0, 0, 10)


def test_restarting_every_replica_in_turn_costs_no_grant():
    world, a, _ = start((6, 0), (4, 1))
    for replica in (0, 1):
        world.shut_down(replica, down=1.0)
        keeps(world, 3.0, a)
        expect(world, 0, 6, 4)


@pytest.mark.parametrize("path", [(1, 2), (0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_chain_of_moves_that_were_never_confirmed_is_released_whole(path):
    world, a, b = start((6, 0), (0, 2), replicas=3)
    world.hop(a, path[0], lag=60, mute=60)
    keeps(world, MOMENT, a)
    world.hop(a, path[1], lag=60)
    expect(world, MOMENT, 6, 0)
    world.want(b, 4)
    expect(world, MOMENT, 6, 4)
    assert sum(seats(world)) == 2


def test_a_member_that_leaves_in_mid_move_frees_its_old_seat():
    world, a, b = start((10, 0), (0, 1))
    world.hop(a, 1, lag=60, down=60)
    world.want(b, 10)
    expect(world, MOMENT, 10, 0)
    a.do(a.leave)
    expect(world, MOMENT, 0, 10)


@breaks_with(mutants.rule_4_the_old_seat_is_released_before_the_move_is_confirmed)
def test_a_move_that_fails_leaves_the_old_seat_booked():
    world, a, b = start((10, 0), (0, 0))
    world.run(1.0)
    world.hold(1, "replies", 0.5)
    world.hop(a, 1)
    world.run(MOMENT)
    world.kill(a)
    world.want(b, 10)
    expect(world, 8.0, 10, 0)
    expect(world, 1.0, 0, 10)


@breaks_with(mutants.rule_4_a_newcomer_is_not_counted_until_it_confirms)
def test_a_member_welcomed_as_its_lease_ends_keeps_its_grant():
    world, a, b = start((10, 0), (0, 0))
    left = a.holder.until - a.now
    world.hop(a, 1, margin=0.3, mute=1.5)
    world.want(b, 10)
    expect(world, left + 0.9, 10, 0)
    expect(world, 1.0, 5, 5)


def _lapse_on_the_way():
    world, a, b = start((10, 0), (0, 0))
    left = a.holder.until - a.now
    world.hop(a, 1, margin=0.1, up=0.8)
    world.want(b, 10)
    expect(world, left + 0.5, 0, 10)
    b.link.down.hold(1.0)
    expect(world, 0.9, 0, 10)
    expect(world, 0.5, 5, 5)


test_a_member_whose_lease_lapses_before_the_answer_starts_from_zero = breaks_with(
    mutants.rule_4_a_lapsed_member_takes_its_welcome
)(_lapse_on_the_way)


def test_the_member_starts_from_zero_even_if_the_replica_believes_its_join(monkeypatch):
    monkeypatch.setattr(Roster, "verify", lambda self, others, now: False)
    _lapse_on_the_way()


@breaks_with(mutants.rule_4_a_lease_that_ends_during_a_write_frees_at_once)
def test_a_lease_that_ends_during_a_write_may_have_moved_unseen():
    world, a, b, c = start((5, 0), (0, 0), (0, 1), timeout=5.0)
    left = a.holder.until - a.now
    world.hop(a, 1, margin=0.4, mute=2.0)
    world.run(left - 0.8)
    world.lose(0, "notices", 60)
    world.want(c, 5)
    expect(world, 0.05, 5, 0, 5)
    c.link.down.hold(2.0)
    world.hold(0, "replies", 1.3)
    world.want(b, 5)
    expect(world, 1.4, 5, 0, 5)


def _release_a_seat_that_was_dropped():
    world, a, stays, b = start((5, 0), (5, 0), (0, 1))
    left = a.holder.until - a.now
    world.hop(a, 1, margin=0.3, mute=1.5)
    world.run(left + 0.8)
    world.kill(stays)
    world.crash(0)
    world.want(a, 0)
    world.want(b, 10)
    expect(world, 1.0, 0, 5, 5)


@breaks_with(mutants.rule_4_a_release_counts_though_the_seat_was_cleared)
def test_a_release_is_not_taken_off_a_row_that_has_dropped_the_seat():
    _release_a_seat_that_was_dropped()


@breaks_with(mutants.rule_4_seats_that_a_row_no_longer_names_are_forgotten)
def test_nor_once_the_row_no_longer_names_that_seat():
    with mock.patch("commonpool_broker.ledger.ledger._MOST_DROPPED", 0):
        _release_a_seat_that_was_dropped()


def test_a_member_is_counted_once_though_another_left_its_replica_just_before_that_died():
    world, a, earlier, b = start((6, 0), (0, 0), (0, 1))
    world.hop(earlier, 1)
    world.run(MOMENT)
    world.crash(0)
    keeps(world, 0.5, a)
    world.want(b, 4)
    expect(world, MOMENT, 6, 0, 4)


def test_part_of_a_slot_is_not_rounded_up_when_the_policy_changes():
    world, *_ = start((8, 0), (8, 0), (8, 1), (8, 1))
    expect(world, 0, 2.5, 2.5, 2.5, 2.5)
    world.reload(replace(world.spec, policy="binary"))
    world.run(1.0)
    assert sorted(map(usable, world.clients)) == [2, 2, 3, 3]


def test_slots_above_a_lowered_capacity_stay_counted_after_a_move():
    world, a = start((Keeper(10), 0), policy="binary")
    world.override(0, 3)
    world.run(MOMENT)
    world.crash(1, down=0.1)
    world.run(1.0)
    world.hop(a, 1)
    keeps(world, MOMENT, a)
    world.override(0, None)
    add(world, 10, 0)
    expect(world, 1.0, 10, 0)
