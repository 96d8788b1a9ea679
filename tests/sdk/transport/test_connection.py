"""The connection's timers, run by hand with no threads and no socket."""

import math

import pytest

from commonpool._protocol.member import Member
from commonpool._transport.connection import Connection, _Link
from commonpool._transport.settings import Settings
from tests.faults.holders import Steady


@pytest.mark.parametrize("sender_is_first", [False, True])
def test_a_silent_replica_is_left_whichever_thread_runs_the_timer(monkeypatch, sender_is_first):
    monkeypatch.setattr(Connection, "start", lambda self: None)
    connection = Connection(Settings("127.0.0.1:1", "token", False), "", 1.0)
    session, member = connection._session, Member("pool", "", Steady(1))
    connection._link = link = _Link("127.0.0.1:1", None, math.inf)
    session.add(member)
    session.connect()
    assert session.poll(0.0)
    with connection.lock:
        connection._attend(0.0)
        now = member.gives_up_at
        if sender_is_first:
            session.poll(now)
        connection._attend(now)
        assert connection._attend(now + 0.1) == (0.0, link)
