"""A limiter and slots made at import, in multiprocessing's pools and in children that die."""

import pytest

from commonpool import Client
from tests.apps.servers import BURST, RATE, App, pools, share_the_pools
from tests.live import eventually

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def short_leases(serve_for_module):
    return serve_for_module(pools(1, lease="3s"))


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_pool_that_is_closed_leaves_no_worker_s_member(app, method):
    app.start("-m", "pool", method, 0)
    assert app.process.pid not in share_the_pools(app)
    app.do("keep")
    app.submit("close")
    app.wait_for("ended")
    app.assert_the_slot_is_free()
    eventually(lambda: app.members() == [1, 1])
    app.process.stdin.close()
    assert (app.process.wait(60), app.log) == (0, "")
    eventually(lambda: app.members() == [0, 0])


def test_each_of_a_pool_s_short_lived_workers_is_served_at_once_and_leaves(app):
    app.start("-m", "pool", "fork", 1)
    attempts, holds = app.do("attempt", 6), app.do("keep", 4)
    assert [attempt["allowed"] for attempt in attempts] == [True] * 6
    assert len({event["pid"] for event in attempts + holds}) == 10
    eventually(lambda: app.members() == [1, 1])


def test_workers_that_are_terminated_while_they_wait_block_nobody(app):
    """Their leases last an hour."""
    with Client(app.broker.address, timeout=30) as client:
        slots = client.slots(app.slots)
        with slots.hold(timeout=30):
            app.start("-m", "pool", "fork", 0)
            app.do("send", 4)
            app.do("queue", 2)
            eventually(lambda: app.members()[1] == 4)
            app.submit("terminate")
            app.wait_for("ended")
            eventually(lambda: app.members()[1] == 2)
        assert slots.hold(timeout=30).token
        client.limiter(app.rates).acquire(RATE * BURST, timeout=30)
    eventually(lambda: app.members() == [1, 1])


def test_a_slot_of_a_child_that_calls_os_exit_is_free_when_its_lease_ends(short_leases, tmp_path):
    program = """
import os, time, work
if not os.fork():
    work.record("asked", at=time.monotonic())
    work.slots.hold(timeout=30)
    os._exit(0)
os.wait()
work.hold()
input()
"""
    with App(short_leases, 0, tmp_path) as app:
        app.start("-c", program)
        [hold], [asked] = app.wait_for("hold"), app.events("asked")
        # A lease of 3 s is cut short by the age of the row in the books, but never by half.
        assert hold["began"] >= asked["at"] + 3 / 2
        eventually(lambda: app.members() == [1, 1])
