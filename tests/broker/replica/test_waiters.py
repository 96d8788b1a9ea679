"""Holds of several slots as they appear on the wire and in a row."""

import math

import numpy as np
import pytest

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.books import codec
from commonpool_broker.model.records import Row, Turn, Write
from commonpool_broker.policy.hold_queue import period
from tests.faults.examples import start
from tests.faults.peers import Peer, join, report


def waiting(*waiters, want=6, **fields):
    listed = [wire.Waiter(**{"id": 1, "amounts": [6]} | waiter) for waiter in waiters]
    return report(1, {"ask": 0, "want": want}, agents=100, waiters=listed, **fields)


def seated(policy="binary"):
    [world] = start(policy=policy)
    peer = Peer(world)
    assert peer.say(join())[1].terms.line == (policy == "binary")
    return peer


def test_a_waiter_is_granted_once_however_often_it_is_listed_before_the_grant_is_seen():
    peer = seated()
    grant = peer.say(waiting({"amounts": [3]}, want=3))[1].grant
    assert (grant.amounts, grant.started, grant.acknowledge) == ([3], [1], True)
    again = peer.say(waiting({"amounts": [3]}, want=3, sequence=2, renew=True))[1].grant
    assert (again.amounts, again.started, again.token) == ([3], [1], grant.token)
    seen = {"sequence": 3, "grant": again.sequence, "holds": [3], "agents": 3, "renew": True}
    last = peer.say(report(1, {"ask": 3, "want": 3}, **seen))[1].grant
    assert (last.amounts, last.started, last.acknowledge) == ([3], [], False)


@pytest.mark.parametrize(
    ("note", "message"),
    [
        (waiting({"amounts": [1.5]}), "whole number"),
        (waiting({"amounts": [-1]}), "whole number"),
        (waiting({"amounts": [math.nan]}), "whole number"),
        (waiting({"amounts": [math.inf]}), "whole number"),
        (waiting({"amounts": [0]}), "not all 0"),
        (waiting({"amounts": [1, 1]}), "for each resource"),
        (waiting({"amounts": [7]}), "want must have"),
        (waiting({"turn": math.nan}), "turn finite"),
        (waiting({"turn": -math.inf}), "turn finite"),
        (waiting({}, clock=-math.inf), "clock must be finite"),
        (waiting({}, {}, want=12), "id of its own"),
        (waiting(*({"id": n, "amounts": [2]} for n in range(257)), want=66), "at most 256"),
    ],
)
def test_a_bad_waiter_ends_its_member(note, message):
    end = seated().say(note)[1].end
    assert end.reason == wire.REASON_INVALID
    assert message in end.detail


def test_only_a_binary_pool_takes_waiters():
    assert "only a binary pool" in seated("level").say(waiting({}))[1].end.detail


@pytest.mark.parametrize(
    ("age", "closed", "ends"),
    [(-5, False, 0.1), (0.12, True, 0.15), (0.16, False, 0.2), (7, True, 9.6), (10, False, 12.8)],
)
def test_periods_alternate_and_double(age, closed, ends):
    assert period(100.0, 100 + age) == (closed, pytest.approx(100 + ends))


def test_turns_are_the_last_entry_of_a_rows_header():
    turns = (Turn(1.5, "t", (4.0,), None), Turn(2.5, "t", (2.0,), 3.0))
    row = Row(7, 3, 2, (), "{}", "s", ("gpu",), ("t",), np.zeros((1, 18, 1)), "ab", (1,))
    _, stored = codec.encode_write("pool", Write(row._replace(turns=turns), 10), "channel")
    assert stored.partition(b"\n")[0].endswith(
        b'"ab",[1],[],null,[[1.5,"t",[4.0],null,0],[2.5,"t",[2.0],3.0,0]]]'
    )

    def read(value):
        return codec.decode_reply([0, 0, 0, 0, b"", b"row:7", b"3 0 1 " + value]).others[0].row

    assert (read(stored).turns, read(stored).limiters) == (turns, None)
    with pytest.raises(ValueError, match="do not match"):
        read(stored.replace(b"[4.0]", b"[4.0,1.0]"))
