"""`offline=`, `connected`, and telling an outage from throttling."""

import asyncio
import pickle
import socket
import time

import pytest

from commonpool import (
    Client,
    ClosedError,
    OutageTimeoutError,
    UnavailableError,
    UsageError,
    WaitTimeoutError,
    aio,
)
from commonpool._base.clock import monotonic
from commonpool.testing import FakeClient
from tests.live import eventually

POOLS = """
pools:
  api: {policy: level, resources: {requests: 1/h, tokens: 1000/h}}
  fast: {policy: level, lease: 1h, resources: {requests: 5000/s}}
  garage: {policy: binary, resources: {charger: 1}}
"""
# Slow enough that no permit is earned during a test.
SLOW = 1e-4


@pytest.fixture
def stranded():
    """The address of a port that refuses connections."""
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{taken.getsockname()[1]}"


def cut_off(offline, **rates):
    client = FakeClient(rates={"api": rates or {"requests": SLOW, "tokens": SLOW}})
    limiter = client.limiter("api", offline=offline)
    client.cut_off()
    return client, limiter


def test_an_app_starts_with_no_broker_and_goes_by_the_pool_once_there_is_one(serve):
    broker = serve(POOLS)
    broker.stop()
    with Client(broker.address, timeout=3600) as client:
        limiter = client.limiter("api", offline="allow")
        assert all(limiter.try_acquire({"requests": 1, "tokens": 9000}) for _ in range(100))
        assert not client.connected
        broker.start()
        eventually(lambda: client.connected)
        limiter.acquire(timeout=30)
        with pytest.raises(WaitTimeoutError) as throttled:
            limiter.acquire(timeout=0.2)
        assert not isinstance(throttled.value, UnavailableError)

        broker.stop()
        eventually(lambda: not client.connected)
        with pytest.raises(WaitTimeoutError, match=r"pool 'api'.*no broker at") as outage:
            client.limiter("api").acquire(timeout=0.2)
        assert isinstance(pickle.loads(pickle.dumps(outage.value)), UnavailableError)
        limiter.acquire(timeout=30)


def test_a_broker_that_never_answers_does_not_stop_the_start():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        Client(f"127.0.0.1:{silent.getsockname()[1]}", timeout=3600) as client,
    ):
        assert client.limiter("api", offline={"requests": 1}).try_acquire()


def test_a_busy_limiter_keeps_its_own_rate_where_that_is_more(serve):
    broker = serve(POOLS)
    with Client(broker.address, timeout=30) as client:
        limiter = client.limiter("fast", offline={"requests": SLOW})
        bucket = limiter._permits.buckets["requests"]
        eventually(lambda: limiter.try_acquire() and limiter._permits.local and bucket.rate > 50)
        broker.process.kill()
        eventually(lambda: not limiter._member.seated)
        limiter._member.offline_at = 0.0
        for _ in range(100):
            limiter.acquire(timeout=30)


def test_a_fixed_rate_admits_a_second_s_worth_and_then_keeps_pace(stranded):
    with Client(stranded) as client:
        began = time.monotonic()
        limiter = client.limiter("api", offline={"requests": 200})
        for _ in range(260):
            limiter.acquire(timeout=30)
        assert time.monotonic() - began >= (260 - 200) / 200


def test_only_the_named_resources_are_limited():
    _, limiter = cut_off({"requests": SLOW})
    assert all(limiter.try_acquire({"tokens": 1e6}) for _ in range(5))
    assert limiter.check({"requests": 1, "tokens": 1e6}).remaining == {
        "requests": pytest.approx(0, abs=0.01)
    }
    refused = limiter.check({"requests": 1})
    assert (refused.allowed, refused.retry_after) == (False, pytest.approx(1 / SLOW, rel=0.01))
    with pytest.raises(OutageTimeoutError, match="at its offline rate"):
        limiter.acquire(timeout=0.01)
    limiter.adjust({"requests": -1})
    assert limiter.try_acquire()


def test_a_request_larger_than_the_offline_bucket_is_saved_up_for():
    _, limiter = cut_off({"tokens": 1000})
    began = time.monotonic()
    limiter.acquire({"tokens": 1100}, timeout=30)
    assert time.monotonic() - began >= 0.1


def test_waiting_callers_move_to_the_offline_rate_and_back(background):
    client = FakeClient(rates={"api": {"requests": 0}})
    limiter = client.limiter("api", offline={"requests": SLOW})
    waits = [background(limiter.acquire) for _ in range(2)]
    eventually(lambda: len(limiter._permits.wakes) == 2)
    client.cut_off()
    eventually(lambda: not limiter._permits.wakes and sum(wait.done() for wait in waits) == 1)
    client.set_capacity("api", {"requests": 1000})
    client.reconnect()
    assert [wait.result(30) for wait in waits] == [None, None]


def test_each_limiter_of_a_pool_keeps_its_own_choice():
    client, lenient = cut_off("allow")
    assert (lenient.try_acquire(), client.limiter("api").try_acquire()) == (True, False)
    assert client.limiter("api", offline="allow") is lenient
    assert not client.connected
    client.reconnect()
    assert client.connected


@pytest.mark.parametrize("stop", ["pause", "throttled"])
def test_a_pause_holds_before_any_broker_has_answered(stranded, stop, caplog):
    with Client(stranded) as client:
        limiter = client.limiter("api", offline="allow")
        began = time.monotonic()
        getattr(limiter, stop)(0.3)
        limiter.acquire(timeout=30)
        assert time.monotonic() - began >= 0.3
        eventually(lambda: limiter._holder.wake_at > monotonic())
        getattr(limiter, stop)(3600)
        assert limiter.check().retry_after == pytest.approx(3600, abs=60)
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


def test_keys_are_checked_and_not_counted():
    client = FakeClient(rates={"api": {"requests": 9}}, per_key={"api": {"requests": "1/h"}})
    limiter = client.limiter("api", offline="allow")
    client.cut_off()
    assert all(limiter.try_acquire(key="ann") for _ in range(3))
    with pytest.raises(UsageError, match="the key is int"):
        limiter.try_acquire(key=7)


@pytest.mark.parametrize("key", ["ann", None])
def test_a_correction_goes_to_whichever_admitted_the_call(key):
    limits = {"per_key" if key else "quotas": {"api": {"requests": "100/h"}}}
    client = FakeClient(rates={"api": {"requests": 1000}}, **limits)
    limiter = client.limiter("api", offline="allow")
    assert limiter.check(50, key=key)
    client.cut_off()
    limiter.adjust(30, key=key)
    assert limiter.check(40, key=key)
    client.reconnect()
    limiter.adjust(-25, key=key)
    assert not limiter.check(21, key=key)
    assert limiter.check(20, key=key)
    limiter.adjust(-5, key=key)
    assert limiter.check(5, key=key)


def test_on_a_loop(stranded):
    async def main():
        async with aio.Client(stranded, timeout=3600) as client:
            limiter = client.limiter("api", offline={"requests": SLOW})
            await limiter.acquire(timeout=30)
            return bool(await limiter.check()), limiter.try_acquire(), client.connected

    assert asyncio.run(main()) == (False, False, False)


def test_closing_ends_an_offline_wait(stranded, background):
    with Client(stranded) as client:
        limiter = client.limiter("api", offline={"requests": 0})
        wait = background(limiter.acquire)
    assert isinstance(wait.exception(30), ClosedError)
    with pytest.raises(ClosedError):
        limiter.try_acquire()


def test_a_timeout_before_the_first_join_is_an_outage_too(stranded):
    async def main():
        async with aio.Client(stranded, timeout=3600) as client:
            await client.limiter("api").acquire(timeout=0.05)

    with pytest.raises(OutageTimeoutError, match=r"pool 'api'.*no broker at"):
        asyncio.run(main())


def test_a_slot_s_timeout_tells_an_outage_from_a_full_pool():
    client = FakeClient(slots={"garage": {"charger": 0}})
    slots = client.slots("garage")
    with pytest.raises(WaitTimeoutError) as full:
        slots.hold(timeout=0)
    client.cut_off()
    with pytest.raises(WaitTimeoutError) as outage:
        slots.hold(timeout=0)
    assert (full.type, outage.type) == (WaitTimeoutError, OutageTimeoutError)


@pytest.mark.parametrize(
    ("offline", "message"),
    [
        ("deny", "offline is 'deny'; give \"allow\""),
        (True, "offline is True"),
        (2, "offline is 2"),
        ({}, "offline is {}"),
        ({"requests": -1}, "the offline rate of 'requests' is -1"),
        ({"requests": "2/s"}, "the offline rate of 'requests' is '2/s'"),
        ({"request": 2}, "did you mean 'requests'"),
    ],
)
def test_a_bad_argument_is_named(offline, message):
    with pytest.raises(UsageError, match=message):
        cut_off(offline)


def test_a_broker_s_refusal_is_no_outage(serve):
    with Client(serve(POOLS).address, timeout=30) as client:

        def join():
            client.limiter("apo", offline="allow")
            return False

        with pytest.raises(UsageError, match="did you mean"):
            eventually(join)
