"""A pool at rest only refreshes its row, and misses nothing by that."""

import pytest

from commonpool._protocol.member import Member
from commonpool_broker.model.records import Refresh
from tests.faults.examples import MOMENT, expect, keeps, start, writes_of
from tests.faults.holders import RESOURCE, Steady
from tests.faults.world import POLICIES, POOL


def at_rest(*members, **settings):
    world, *clients = start(*members, **{"round": 0.25} | settings)
    world.run(10.0)
    return world, *clients


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("members", [[], [(4, 0)], [(4, 0), (5, 1, "another")]], ids=len)
def test_no_replica_writes(policy, members):
    world, *_ = at_rest(*members, policy=policy)
    writes = [writes_of(world, replica) for replica in (0, 1)]
    refreshes = writes_of(world, 0, Refresh)
    expect(world, 60.0, *[member[0] for member in members])
    assert (writes, world.lapses) == ([[], []], [])
    # Five times a lease with a member, and half as often without.
    assert len(refreshes) == pytest.approx(30 if members else 15, rel=0.15)


@pytest.mark.parametrize("phase", [n * 0.37 for n in range(18)])
def test_an_outage_of_nearly_half_a_lease_is_ridden_out(phase):
    world, _ = at_rest((4, 0), replicas=1, timeout=0.1)
    world.run(phase)
    world.books_away(4.4)
    expect(world, 15.0, 4)
    assert world.lapses == []


def test_a_change_whose_notice_was_lost_is_found_by_the_next_refresh():
    world, _, b = at_rest((10, 0), (0, 1, "another"))
    world.lose(0, "notices", 60)
    world.want(b, 10)
    expect(world, 2.1 + MOMENT, 5, 5)


def test_a_dead_replica_and_lost_books_are_noticed():
    world, a = at_rest((4, 0))
    world.crash(1)
    assert world.wait_for(lambda: world.pools[0].replicas == 1, 7.5)
    world.run(10.0)
    world.fail_over()
    assert world.wait_for(lambda: world.pools[0].ledger.recovery, 2.1)
    keeps(world, 3.0, a)


def test_members_and_counters_go_on_counting_rounds():
    world, a, b = at_rest((4, 0), (4, 1))
    before = a.member.round, sum(pool.counters.rounds for pool in world.pools)
    world.run(100.0)
    counted = sum(pool.counters.rounds for pool in world.pools)
    assert (a.member.round - before[0], counted - before[1]) == pytest.approx((400, 400), abs=20)
    told = a.member.round
    world.override(1, 6)
    world.run(1.0)
    assert told < world.pools[0].rounds.current.number < told + 30
    assert b.holder.usable(b.now)[RESOURCE] == pytest.approx(3)


def test_a_client_s_members_share_their_renewals():
    world, client = at_rest((0, 0), replicas=1)
    for _ in range(40):
        client.session.add(Member(POOL, "", Steady(0)))
        client.touch()
        world.run(0.083)
    world.run(20.0)
    requests = world.requests
    world.run(30.0)
    # Alone each would send one about every 3 s, which is 400. Together it is two a second at most.
    assert world.requests - requests <= 60
