"""Worked examples of a limiter's end of the draws."""

import math
import threading
from unittest.mock import Mock

import pytest

from commonpool._inputs import limits
from commonpool._protocol.draws import MOST_DRAWS, MOST_WAITING, Draw, Draws
from commonpool.v1 import broker_pb2 as wire


@pytest.fixture
def draws():
    return Draws(threading.RLock())


def ask(draws, deadline=math.inf, since=0.0):
    draws.ask(draw := Draw([1.0], since, deadline, Mock()))
    return draw


def sent(draws, now, **options):
    draws.write(note := wire.Note(), now, **options)
    return note.draws


def grant(draws, draw, now, until, **parts):
    answer = wire.Answer(id=draw.id, granted=True, until=until, **parts)
    draws.read(wire.Reserve(answers=[answer]), now)


def test_permits_that_have_run_out_are_withdrawn_and_not_spent(draws):
    early, late = ask(draws), ask(draws)
    sent(draws, 0.0)
    for draw in (early, late):
        grant(draws, draw, 0.1, until=1.0)
    assert [draws.take(early, 0.99), draws.take(late, 1.0)] == [True, False]
    draws.withdraw(early)
    draws.withdraw(late)
    note = sent(draws, 1.0)
    assert (note.spent, note.withdrawn) == ([1], [2])


def test_permits_end_with_their_seat_and_the_caller_keeps_its_place(draws):
    draw = ask(draws, deadline=10.0)
    sent(draws, 0.0)
    grant(draws, draw, 2.0, until=3.0)
    draws.unseat()
    assert not draws.take(draw, 2.1)
    [again] = sent(draws, 2.5).draws
    assert (again.id, again.wait, again.waited) == (2, 7.5, 2.5)


@pytest.mark.parametrize(("urgent", "due_at"), [(True, -math.inf), (False, 0.52)])
def test_only_an_urgent_draw_gets_a_note_of_its_own_at_once(draws, urgent, due_at):
    draw = ask(draws)
    sent(draws, 0.0)
    sent(draws, 0.02)
    grant(draws, draw, 0.5, until=1.5, urgent=urgent)
    assert draws.take(draw, 0.5)
    assert draws.due_at == due_at


def test_a_silent_replica_is_pinged_and_then_given_up_on(draws):
    ask(draws)
    assert not sent(draws, 0.0).ping
    assert (sent(draws, 0.5).ping, draws.stalls_at) == (False, math.inf)
    assert (sent(draws, 1.0).ping, draws.stalls_at) == (True, 2.5)
    draws.read(wire.Reserve(), 1.2)
    assert (draws.stalls_at, draws.due_at) == (math.inf, 2.2)


def test_draws_past_the_replica_s_limit_wait_for_a_place(draws):
    assert MOST_DRAWS == limits.DRAWS_PER_MEMBER
    first, *_ = [ask(draws) for _ in range(MOST_WAITING + 1)]
    assert len(sent(draws, 0.0).draws) == MOST_WAITING
    draws.withdraw(first)
    assert [draw.id for draw in sent(draws, 0.1).draws] == [MOST_WAITING + 1]


def test_callers_that_wait_leave_places_for_those_that_want_only_an_answer(draws):
    for deadline in [60.0] * 300 + [None] * 10:
        ask(draws, deadline=deadline)
    assert [bool(draw.wait) for draw in sent(draws, 0.0).draws] == [True] * 248 + [False] * 8


def test_a_leave_withdraws_every_draw(draws):
    ask(draws)
    sent(draws, 0.0)
    ask(draws)
    note = sent(draws, 0.1, leaving=True)
    assert (note.withdrawn, list(note.draws)) == ([1], [])
