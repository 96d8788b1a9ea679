"""Limiters that have been called on an event loop, and then wait for larger requests."""

from tests.broker.permits.pools import start, taken


def test_rates_that_are_too_small_for_their_callers_are_not_wasted():
    world, *limiters = start(*[0] * 6, rate=40.0, burst=0.5, count=1)
    for limiter in limiters[:3]:
        limiter.try_on_loop({"a": 1.0})
    for limiter in limiters:
        limiter.saturate({"a": 5.0})
    world.run(3.0)
    began = world.now
    world.run(5.0)
    assert taken(*limiters, since=began) >= 0.9 * 40 * 5
