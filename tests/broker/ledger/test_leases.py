"""Rule 3: how a lease is timed, and what a member holds when it ends."""

from dataclasses import replace

import numpy as np
import pytest

from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, keeps, start
from tests.faults.holders import Agents
from tests.faults.promise import BrokenPromiseError


def _until_renewed(world, client):
    until = client.holder.until
    assert world.wait_for(lambda: client.holder.until > until + 1, 10.0)


def test_a_pool_at_rest_sends_only_renewals():
    world, *_ = start((Agents(8, np.random.default_rng(0)), 0), (2, 1), round=0.25)
    world.run(5.0)
    before = world.requests, world.responses
    expect(world, 100.0, 8, 2)
    # Two members, ten leases, and a few renewals in each; 400 rounds have passed.
    assert 2 * 10 <= world.requests - before[0] <= 2 * 10 * 5
    assert 2 * 10 <= world.responses - before[1] <= 2 * 10 * 5


@breaks_with(mutants.rule_3_the_lease_is_timed_from_the_answer)
def test_a_slow_answer_does_not_lengthen_the_lease():
    world, a = start((10, 0))
    requests = world.requests
    assert world.wait_for(lambda: world.requests > requests, 10.0, step=0.0002)
    a.link.down.hold(1.5)
    _until_renewed(world, a)
    world.kill(a)
    add(world, 10, 1)
    expect(world, 8.5 + MOMENT, 0, 10)


@breaks_with(mutants.rule_3_a_read_does_not_check_the_lease)
def test_a_paused_client_wakes_to_read_zero():
    world, a = start((Agents(8, np.random.default_rng(0)), 0))
    a.pause(15.0)
    add(world, 8, 1)
    expect(world, 9.0, 8, 2)
    expect(world, 5.0, 0, 8)
    expect(world, 1.0 + MOMENT, 5, 5)


@breaks_with(mutants.rule_3_a_lease_outlasts_its_row)
def test_a_replica_cut_off_from_the_books_promises_no_more_than_its_row():
    world, a = start((10, 0))
    world.run(2.5)
    world.lose(0, "writes", 60)
    _until_renewed(world, a)
    world.kill(a)
    add(world, 10, 1)
    expect(world, 10.0, 0, 10)


@breaks_with(mutants.rule_3_the_row_is_timed_from_the_reply)
def test_a_slow_reply_does_not_lengthen_the_row():
    world, a = start((10, 0), timeout=5.0)
    world.hold(0, "replies", 3.0)
    world.want(a, 11)
    world.run(MOMENT)
    world.lose(0, "writes", 60)
    world.run(5.5)
    world.kill(a)
    add(world, 10, 1)
    expect(world, 5.0, 0, 10)


@breaks_with(mutants.rule_3_a_shorter_lease_shortens_the_row)
def test_a_row_outlasts_the_leases_given_before_a_reload():
    world, a = start((10, 0))
    world.kill(a, lag=60)
    world.reload(replace(world.spec, lease=2.0))
    world.run(MOMENT)
    world.crash(0)
    add(world, 10, 1)
    expect(world, 9.0, 10, 0)
    expect(world, 1.5, 0, 10)


@pytest.mark.parametrize("lease", [1.0, 4.0, 30.0])
def test_a_new_lease_length_costs_neither_the_grant_nor_the_stream(lease):
    world, a = start((10, 0))
    link = a.link
    world.reload(replace(world.spec, lease=lease))
    keeps(world, 25.0, a)
    assert a.link is link
    assert lease / 3 < a.holder.until - a.now <= lease


def test_a_client_leaves_a_replica_that_cannot_renew_before_its_lease_ends():
    world, a = start((10, 0))
    world.lose(0, "writes", 60)
    keeps(world, 30.0, a)
    assert a.broker is world.brokers[1]


def test_holders_keep_their_grants_while_the_books_are_away_for_under_half_a_lease():
    for offset in np.arange(0, 4, 0.5):
        world, a, _ = start((6, 0), (4, 1))
        world.run(offset)
        world.books_away(4.9)
        keeps(world, 12.0, a)
        expect(world, 0, 6, 4)


@pytest.mark.parametrize(("fallback", "amounts"), [("stop", (0, 0)), ("keep", (6, 4))])
def test_the_fallback_decides_what_is_held_through_an_outage(fallback, amounts):
    world, *_ = start((6, 0), (4, 1), fallback=fallback)
    for replica in (0, 1):
        world.crash(replica, down=30.0)
    expect(world, 9.0, 6, 4)
    expect(world, 20.0, *amounts)
    expect(world, 3.0, 6, 4)


def test_keep_gives_up_the_promise_for_a_member_cut_off_alone_until_it_returns():
    world, a, b = start((10, 0), (0, 1), fallback="keep")
    a.pause(15.0)
    world.want(b, 10)
    expect(world, 9.0, 10, 0)
    with pytest.raises(BrokenPromiseError, match="hold 20 of a"):
        world.run(2.0)
    world.promise.check = lambda: None
    expect(world, 7.0, 5, 5)


def test_a_member_whose_lease_ran_out_joins_again_by_itself():
    world, a = start((10, 0))
    a.pause(12.0)
    expect(world, 11.0, 0)
    expect(world, 1.0 + MOMENT, 10)
