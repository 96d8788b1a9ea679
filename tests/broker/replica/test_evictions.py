"""Evictions and what is known of members, on the simulated clock. The world checks the promise."""

import pytest

from commonpool import DeniedError
from commonpool_broker.model.inquiries import Selection
from commonpool_broker.server.admin import member_list
from tests.faults.holders import Steady
from tests.faults.world import POOL, FaultyWorld, pool_spec

LEASE = 10.0


class Stubborn(Steady):
    """Keeps what it has been granted, whatever a later grant says."""

    def take(self, amounts, token, now):
        self.held = {
            n: max(held, a) for (n, held), a in zip(self.held.items(), amounts, strict=True)
        }


def pool_of(world, replica):
    return world.brokers[replica].replica.pools[POOL]


def members(world, replica):
    now = world.brokers[replica].now
    return member_list.select(pool_of(world, replica), Selection(10, ""), now).members


def evict(world, replica, member):
    broker, pool = world.brokers[replica], pool_of(world, replica)
    free_within = pool.evictor.evict(member.id, member.lease_ends_at, broker.now)
    broker.replica.on_change(pool)
    return free_within


@pytest.fixture
def scene():
    """A member on replica 1 has all 10, and keeps them from one on replica 0."""
    world = FaultyWorld(pool_spec("level", 10, lease=LEASE))
    hog = world.add(Stubborn(10), "hog", 1)
    world.run(5.0)
    other = world.add(Steady(10), "other", 0)
    world.run(3 * LEASE)
    assert other.holder.held == {"a": 0}
    return world, hog, other


def test_what_a_member_holds_and_owes_keeps_its_times_through_a_move(scene):
    world, hog, _ = scene
    [before] = members(world, 1)
    assert (before.holds, before.owes) == ({"a": 10}, {"a": pytest.approx(5)})
    assert before.owing_since - before.holding_since == pytest.approx(5.0, abs=0.2)
    world.hop(hog, 0)
    world.run(1.0)
    [after] = [member for member in members(world, 0) if member.tenant == "hog"]
    assert 0 < after.lease_ends_at - world.books_now <= LEASE
    after.lease_ends_at = before.lease_ends_at
    assert after == before


def test_the_times_start_again_after_a_member_has_let_go():
    world = FaultyWorld(pool_spec("level", 10, lease=LEASE))
    client = world.add(Steady(4), "a", 0)
    world.run(1.0)
    began = members(world, 0)[0].holding_since
    world.want(client, 0)
    world.run(1.0)
    assert not members(world, 0)[0].HasField("holding_since")
    world.want(client, 4)
    world.run(1.0)
    assert members(world, 0)[0].holding_since - began == pytest.approx(2.0, abs=0.2)


FAULTS = {
    "none": lambda world, hog: None,
    "the notice is lost": lambda world, hog: world.lose(1, "notices", 2 * LEASE),
    "it hears nothing": lambda world, hog: world.hop(hog, 1, down=2 * LEASE),
    "it is moving": lambda world, hog: world.hop(hog, 0),
    "it is out of reach, and moves later": lambda world, hog: world.hop(hog, 0, up=2.0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_evicted_member_s_capacity_is_free_within_a_lease(scene, fault):
    world, hog, other = scene
    [member] = members(world, 1)
    FAULTS[fault](world, hog)
    evict(world, 0, member)
    world.run(LEASE + 0.1)
    assert other.holder.held == {"a": pytest.approx(10)}
    assert not any(hog.holder.usable(hog.now).values())


def test_an_eviction_is_put_back_after_a_loss_of_the_books_and_leaves_them_in_the_end(scene):
    world, hog, _ = scene
    evict(world, 0, member := members(world, 1)[0])
    world.run(1.0)
    assert isinstance(hog.member.error, DeniedError)
    world.flush()
    world.run(LEASE)
    assert list(world.books[POOL]._documents) == [f"evicted/{member.id}"]
    world.run(605.0)
    assert (world.books[POOL]._documents, len(pool_of(world, 1).roster.evictions)) == ({}, 0)


def test_an_eviction_outlasts_a_lease_from_before_the_config_s_was_shortened():
    world = FaultyWorld(pool_spec("level", 10, lease=3600.0))
    hog = world.add(Steady(10), "hog", 1)
    world.run(5.0)
    world.kill(hog)
    world.reload(pool_spec("level", 10, lease=LEASE))
    world.run(5.0)
    [member] = members(world, 1)
    assert 3500 < evict(world, 0, member) < 3600
    world.run(700.0)
    assert [each.evicted for each in members(world, 1)] == [True]


def test_pages_that_are_cut_for_size_still_give_each_member_once(monkeypatch):
    monkeypatch.setattr(member_list, "_PAGE_BYTES", 200)
    world = FaultyWorld(pool_spec("level", 100, lease=LEASE))
    for number in range(30):
        world.add(Steady(1), f"t{number}", int(number % 3 == 0))
    world.run(1.0)
    tenants, token = [], ""
    while token or not tenants:
        selection = Selection(8, token)
        parts = [member_list.select(pool_of(world, replica), selection, 0.0) for replica in (0, 1)]
        page = member_list.merge(pool_of(world, 0), parts, selection)
        assert 0 < page.ByteSize() <= 200
        tenants, token = [*tenants, *(each.tenant for each in page.members)], page.next_page_token
    assert sorted(tenants) == sorted(f"t{number}" for number in range(30))


def test_a_dead_replica_counts_as_missing_for_as_long_as_its_members_count(scene):
    world, hog, _ = scene
    world.kill(hog)
    world.crash(1)
    missing = []
    for _ in range(15):
        world.run(1.0)
        pool = pool_of(world, 0)
        missing.append(len(pool.others.peers + pool.others.departed))
        assert missing[-1] == ("hog" in pool.totals().tenants)
    assert (missing[6], missing[-1]) == (1, 0)
