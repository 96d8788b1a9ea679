"""What a recovery costs a full pool on two replicas, while it lasts and when it ends."""

import pytest

from tests.faults.holders import RESOURCE, Agents, Steady
from tests.faults.world import FaultyWorld, pool_spec


def full_level_pool(replicas, seed=0):
    """Three tenants have a member on each replica, and every member wants all 90."""
    spec = pool_spec("level", 90, lease=10.0, round=0.25)
    world = FaultyWorld(spec, replicas=replicas, seed=seed, latency=0.01)
    for number in range(3 * replicas):
        holder = Agents(0, world.rng(), agents=1)
        holder.set_want({RESOURCE: 90})
        holder.wanted = 90
        world.add(holder, f"tenant-{number % 3}", number // 3)
    world.run(5.0)
    return world


def samples(world, seconds, read):
    for _ in range(round(seconds / 0.05)):
        world.run(0.05)
        yield read()


def highest_ask(world):
    return max(client.holder.claims()[0].ask for client in world.clients)


@pytest.mark.parametrize("replicas", [2, 3])
@pytest.mark.parametrize("loss", ["flush", "fail_over"])
def test_the_first_replica_to_find_the_books_lost_does_not_signal_that_others_are_gone(
    loss, replicas
):
    world = full_level_pool(replicas)
    # Its refresh then comes well before the others' do.
    world.pools[0].pace.look_again(world.brokers[0].now)
    world.snapshot()
    getattr(world, loss)()
    for place in range(1, replicas):
        world.hold(place, "writes", 0.1)
    world.brokers[0].poll(world.pools[0])
    assert max(samples(world, 12.0, lambda: highest_ask(world))) == pytest.approx(30 / replicas)


def test_the_signal_soon_follows_a_replica_that_does_not_come_back():
    world = full_level_pool(2)
    for client in world.clients[3:]:
        world.kill(client)
    world.crash(1)
    world.flush()
    assert world.wait_for(lambda: highest_ask(world) == pytest.approx(30), 3.0)


@pytest.mark.parametrize("seed", range(4))
def test_use_stays_full_when_the_recovery_of_overloaded_replicas_ends(seed):
    world = full_level_pool(2, seed)
    for pool in world.pools:
        pool.shortest_round = 9.0
    world.run(4.0)
    world.flush()
    world.hold(1, "writes", 0.3)
    assert min(samples(world, 25.0, lambda: world.use)) == pytest.approx(90)


def test_what_is_between_two_replicas_when_the_books_are_lost_waits_out_the_recovery():
    world = FaultyWorld(pool_spec("level", 20, lease=10.0, round=0.25))
    giver, taker = world.add(Steady(10), replica=0), world.add(Steady(10), replica=1)
    world.run(1.0)
    world.hold(1, "writes", 0.2)
    world.want(taker, 13)
    world.want(giver, 7)
    world.run(0.1)
    world.flush()
    assert set(samples(world, 9.9, lambda: round(world.use))) == {17}
    assert world.wait_for(lambda: round(world.use) == 20, 0.5)
