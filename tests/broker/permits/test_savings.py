"""Savings pay for a large request only when the bound allows it."""

from commonpool_broker.permits.part import Part
from tests.broker.permits.pools import ask, gets, start, taken


def test_a_share_that_shrinks_the_reserve_does_not_let_a_full_burst_go_early():
    world, limiter = start(0, rate=10.0, burst=4.0, written_over=10.0, count=1)
    assert gets(limiter, 40)
    ask(limiter, 40)
    world.run(2.0)
    world.share(5)
    assert world.wait_for(lambda: taken(limiter) == 80, 15.0, step=0.5)
    (first, _), (second, _) = limiter.admitted
    assert second - first >= 3.99


def test_nor_does_a_replica_that_did_not_see_the_reserve_shrink():
    world, first = start(0, rate=10.0, burst=4.0, written_over=10.0, count=1)
    assert gets(first, 40)
    ask(first, 40, timeout=2.6)
    world.run(2.5)
    world.share(5)
    world.run(0.3)
    first.client.leave()
    world.run(0.05)
    world.shut_down(0, down=0.05)
    world.run(0.1)
    second = world.limiter(0)
    world.run(0.2)
    ask(second, 40)
    assert world.wait_for(lambda: taken(second) == 40, 15.0, step=0.5)
    assert second.admitted[0][0] - first.admitted[0][0] >= 3.99


def test_oversized_requests_that_joined_the_line_on_the_same_savings_all_go():
    world, limiter = start(0, count=1)
    ask(limiter, 200, timeout=0.5)
    world.run(20.0)
    assert gets(limiter, 10)
    for _ in range(5):
        ask(limiter, 200)
    # Each takes 20 s to earn, so the last goes after the minute for which a request is remembered.
    assert world.wait_for(lambda: taken(limiter) == 1010, 90.0, step=1.0)


def test_room_that_comes_while_a_large_request_is_on_its_way_stays_empty():
    part = Part(1)
    part.until = 100.0
    part.fill(0.0)
    part.resize([10.0], [2.0])
    part.fill(2.0)
    loan = part.lend([20.0], 2.0, savings=[10.0])
    part.resize([15.0], [2.0])
    part.fill(2.5)
    assert part.permits == [0.0]
    part.settle(loan)
    part.fill(10.0)
    assert part.permits == [30.0]
