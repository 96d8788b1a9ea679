"""No member can keep a request in the line for ever."""

import math

import pytest

from commonpool._protocol.draws import Draw
from tests.broker.permits.pools import ask, gets, start, taken


def claim_a_long_wait(limiter, amount):
    """Keeps two draws in the line, each of which says that it has waited for a year."""
    draws, client = limiter.permits.draws, limiter.client

    def draw():
        def take():
            draws.take(each, client.now)
            draw()

        each = Draw([amount], client.now - 3e7, math.inf, lambda: client.at(client.now, take))
        draws.ask(each)
        client.touch()

    draw()
    draw()


def test_a_turn_comes_while_siblings_hold_rates_and_a_tenant_that_asks_for_nothing_draws():
    world, quiet, *busy = start(*[0] * 8, rate=8.0, burst=10.0, count=1)
    greedy = world.limiter(0, "greedy")
    world.run(0.1)
    assert gets(quiet, 80)
    for limiter in busy:
        limiter.try_on_loop({"a": 1.0})
        limiter.saturate({"a": 1.0})
    claim_a_long_wait(greedy, 2.0)
    world.run(1.0)
    ask(quiet, 1)
    # The 80 are 10 s of the tenant's share. The reserve now has about an eighth of the rate, so
    # it would take 80 s to give as much to the other tenant.
    assert world.wait_for(lambda: taken(quiet) == 81, 20.0, step=0.5)


def test_a_member_s_word_for_its_wait_puts_it_at_most_a_minute_ahead():
    world, honest, liar = start(0, 0, rate=2.0, burst=5.0, count=1)
    assert gets(honest, 10)
    claim_a_long_wait(liar, 10.0)
    world.run(0.1)
    ask(honest, 1)
    # Each of the liar's draws takes 5 s, and it has two in the line when the minute is over.
    assert not world.wait_for(lambda: taken(honest) == 11, 55.0, step=1.0)
    assert world.wait_for(lambda: taken(honest) == 11, 25.0, step=1.0)


@pytest.mark.parametrize(("seconds_each", "waited"), [(20.0, 15.0), (100.0, 80.0)])
def test_a_caller_that_moves_to_another_replica_keeps_its_place(seconds_each, waited):
    world, first, second = start(0, 1, rate=1 / seconds_each, burst=seconds_each)
    assert gets(first, 1)
    ask(first, 1)
    world.run(1.0)
    ask(second, 1)
    world.run(waited)
    world.hop(first.client, 1)
    world.run(seconds_each - waited + 5.0)
    assert (taken(first), taken(second)) == (2, 0)


def test_callers_of_one_process_keep_their_order_when_the_first_s_note_is_slower():
    world, limiter = start(0, count=1)
    assert gets(limiter, 10)
    world.latency = lambda: 0.02
    ask(limiter, 9)
    world.run(0.001)
    # The second was sent late, and comes right behind the first.
    limiter.permits.draws.ask(second := Draw([1.0], limiter.client.now, math.inf, lambda: None))
    world.now += 0.01
    world.latency = lambda: 0.0095
    limiter.client.touch()
    world.run(0.5)
    assert second.answer is None
    assert world.wait_for(lambda: taken(limiter) == 19 and second.answer, 1.0, step=0.1)
