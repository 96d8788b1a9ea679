"""Limiters that have been called on an event loop, and then wait for larger requests."""

from commonpool._limiter.call import Call
from commonpool.v1 import broker_pb2 as wire
from tests.broker.permits.pools import ask, gets, start, taken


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


def test_limiters_with_rates_do_not_leave_the_pool_s_debt_to_one_that_draws():
    world, quiet, *busy = start(*[0] * 5, rate=40.0, written_over=6.0, count=1)
    assert gets(quiet, 240)
    for limiter in busy:
        limiter.try_on_loop({"a": 1.0})
        limiter.saturate({"a": 1.0})
    world.run(1.0)
    ask(quiet, 2)
    # The whole rate pays the debt in 5 s, and it can be recalled for half of the time.
    world.run(10.0)
    assert taken(quiet) == 242


def test_a_limiter_that_gives_up_its_rate_does_not_go_on_believing_an_old_refusal():
    world, limiter = start(0, rate=40.0, count=1)
    world.latency = lambda: 0.005
    for _ in range(300):
        limiter.try_acquire({"a": 1.0})
        world.run(0.01)
    assert limiter.permits.local
    call, needs = Call(), limiter.permits.needs(1.0)
    call.hear(wire.Answer(retry_after=30.0), limiter.client.now)
    limiter.permits.refusals.note(call, needs, needs, limiter.client.now + 30.0)
    assert world.wait_for(lambda: not limiter.permits.local, 10.0, step=0.05)
    world.run(0.1)
    assert gets(limiter, 1)
