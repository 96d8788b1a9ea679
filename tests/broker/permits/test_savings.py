"""Savings pay for a large request only when the bound allows it."""

from dataclasses import replace

from tests.broker.permits.pools import ask, gets, start, taken


def desert(world, limiter, seconds):
    """The limiter moves to replica 1, and replica 0 cannot hear of that for a while."""
    world.lose(0, "writes", seconds)
    world.lose(0, "notices", seconds)
    world.hop(limiter.client, 1, lag=seconds)


def test_a_large_request_waits_for_a_deserted_part_whose_rate_it_does_not_need():
    world, limiter = start(0, rate=10.0, written_over=6.0)
    world.reload(replace(world.spec, resources=(replace(world.spec.resources[0], target=0.5),)))
    world.run(1.0)
    desert(world, limiter, 8.0)
    ask(limiter, 6)
    world.run(5.0)
    ask(limiter, 1)
    world.run(1.0)
    assert taken(limiter) == 1
    world.run(6.0)
    assert taken(limiter) == 7


def test_a_share_that_shrinks_the_reserve_does_not_let_a_full_burst_go_early():
    world, limiter = start(0, rate=10.0, burst=4.0, written_over=10.0, count=1)
    assert gets(limiter, 40)
    ask(limiter, 40)
    world.run(2.0)
    world.share(5)
    assert world.wait_for(lambda: taken(limiter) == 80, 15.0, step=0.5)
    (first, _), (second, _) = limiter.admitted
    assert second - first >= 3.99
