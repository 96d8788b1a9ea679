"""The fake clients. limiter/contract/ has what their limiters share with real ones."""

import asyncio
import queue
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from commonpool import Client, ClosedError, CostError, UsageError, WaitTimeoutError, aio
from commonpool._base.clock import monotonic
from commonpool.testing import AsyncFakeClient, Clock, FakeClient

POOLS = {
    "rates": {"api": {"requests": 5}},
    "shares": {"cluster": {"cpu": 8, "memory": 16}},
    "slots": {"garage": {"charger": 2}},
}


@pytest.fixture
def client(monkeypatch):
    for name in ("insecure_channel", "secure_channel"):
        monkeypatch.delattr(f"grpc.{name}")
    with FakeClient(**POOLS) as client:
        assert isinstance(client, Client)
        yield client


def test_shares_follow_wants_and_capacity_at_once(client):
    share = client.join("cluster", want={"cpu": 2})
    assert share.granted == {"cpu": 2, "memory": 16}
    with client.join_many("cluster", 2, want={"cpu": 1}) as many:
        assert many.granted["cpu"].tolist() == [1, 1]
        assert share.granted["memory"] < 16
    client.set_capacity("cluster", {"cpu": 1})
    assert share.granted == {"cpu": 1, "memory": 16}
    client.set_capacity("cluster", {"cpu": 100, "memory": 200})
    share.set_want({"cpu": None})
    assert share.granted == {"cpu": 100, "memory": 200}


def test_slots_run_out_and_pass_to_a_waiter(client, background):
    slots = client.slots("garage")
    first, second = slots.hold(), slots.hold()
    with pytest.raises(WaitTimeoutError):
        slots.hold(timeout=0)
    waiting = background(slots.hold)
    first.release()
    assert first.token < second.token < waiting.result(30).token


def test_a_lower_capacity_recalls_slots(client):
    slots = client.slots("garage")
    held = [slots.hold(), slots.hold()]
    client.set_capacity("garage", {"charger": 1})
    assert [(bool(s.recalled), bool(s.lost)) for s in held] == [(True, False), (False, False)]


def test_an_outage_can_be_played(client):
    share, limiter, slots = client.join("cluster"), client.limiter("api"), client.slots("garage")
    slot, seen = slots.hold(), queue.Queue()
    share.on_change(lambda granted: seen.put(granted["cpu"]))
    assert seen.get(timeout=30) == 8
    client.cut_off()
    assert (seen.get(timeout=30), bool(slot.lost), limiter.try_acquire()) == (0, True, False)
    with pytest.raises(WaitTimeoutError, match=r"call its reconnect\(\)"):
        limiter.acquire(timeout=0)
    client.reconnect()
    assert seen.get(timeout=30) == 8
    assert slots.hold().token > slot.token
    limiter.acquire(0.1, timeout=30)


def test_it_makes_the_real_clients_checks(client):
    with pytest.raises(UsageError, match="no pool 'other'; pass it in rates="):
        client.limiter("other")
    with pytest.raises(UsageError, match="hands out slots"):
        client.limiter("garage")
    with pytest.raises(CostError, match="decreasing"):
        client.join("cluster", cost=lambda x: -x["cpu"])
    client.close()
    with pytest.raises(ClosedError):
        client.join("cluster")


@pytest.mark.parametrize(
    "pools",
    [
        {"rates": {"api": 5}},
        {"rates": {"api": {}}},
        {"rates": {"api": {"requests": "5/fortnight"}}},
        {"shares": {"api": {"n": "5/s"}}},
        {"quotas": {"api": {"n": "5/h"}}},
        {"rates": {"api": {"n": 1}}, "per_key": {"api": {"m": "5/h"}}},
        {"rates": {"api": {"n": 1}}, "quotas": {"api": {"n": {"amount": "5/h", "resets": "X"}}}},
        {"rates": ["api"]},
        {"rates": {"api": {"n": 1}}, "slots": {"api": {"n": 1}}},
    ],
)
def test_pools_that_make_no_sense_are_refused(pools):
    with pytest.raises(UsageError):
        FakeClient(**pools)


def test_the_async_fake():
    async def main():
        async with AsyncFakeClient(**POOLS) as client, client.slots("garage").hold() as slot:
            assert isinstance(client, aio.Client)
            await client.limiter("api").acquire(5, timeout=0)
            assert (await client.join("cluster")).granted["cpu"] == 8
            asyncio.get_running_loop().call_soon(client.cut_off)
            assert await slot.lost.wait(30)

    asyncio.run(main())


def test_try_acquire_on_an_event_loop_is_answered_at_once():
    async def main():
        limiter = AsyncFakeClient(rates={"a": {"n": "5/h"}}, per_key={"a": {"n": "9/h"}}).limiter(
            "a"
        )
        assert [limiter.try_acquire(5), limiter.try_acquire()] == [True, False]
        with pytest.raises(UsageError, match="would block the event loop"):
            limiter.try_acquire(key="ann")

    asyncio.run(main())


def test_a_pause_for_the_provider_costs_a_quota_nothing():
    client = FakeClient(rates={"api": {"requests": 1000}}, quotas={"api": {"requests": "100/h"}})
    limiter = client.limiter("api")
    for _ in range(2):
        assert limiter.try_acquire(20)
        limiter._holder.tick(monotonic() + 0.25)
    limiter.throttled(0.2)
    limiter._holder.tick(monotonic())
    limiter.acquire(1, timeout=30)
    assert limiter.check(1).remaining == {"requests": 100 - 20 - 20 - 1 - 1}


FILE = """
pools:
  api:
    resources:
      requests: {capacity: 10/s, per_key: {amount: 5/d, resets: Asia/Tokyo}}
    tenants:
      batch: {quotas: {requests: 3/h}}
  exports:
    policy: binary
    resources: {export: {capacity: 5, per_key: 1}}
    plans: {pro: {export: 2}}
"""


@pytest.fixture
def pools(tmp_path):
    (path := tmp_path / "pools.yaml").write_text(FILE)
    return path


def test_a_day_s_quota_ends_when_the_clock_is_moved_to_its_midnight(pools):
    clock = Clock(datetime(2026, 3, 1, 12, tzinfo=UTC))
    limiter = FakeClient(pools, clock=clock).limiter("api")
    assert limiter.check(5, key="ann")
    assert limiter.check(key="ann").retry_after == pytest.approx(3 * 3600)
    clock.advance(timedelta(hours=3, seconds=-1))
    assert not limiter.check(key="ann")
    clock.advance(1)
    assert limiter.check(5, key="ann")


def test_a_waiting_caller_goes_when_the_clock_has_earned_its_permits(pools):
    clock = Clock()
    limiter = FakeClient(pools, clock=clock).limiter("api")
    limiter.acquire(10)
    assert limiter.check(5).retry_after == pytest.approx(0.5)
    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(limiter.acquire, 5, timeout=30)
        clock.advance(0.4)
        with pytest.raises(TimeoutError):
            waiting.result(0.05)
        clock.advance(0.1)
        waiting.result(30)


def test_a_file_s_limits_apply_as_they_do_to_the_tenant(pools):
    limiter = FakeClient(pools, tenant="batch", clock=Clock()).limiter("api")
    assert [limiter.check().limit for _ in range(4)] == [None, None, None, "3/h"]


def test_a_key_has_its_plan_s_slots(pools):
    slots = FakeClient(pools).slots("exports")
    with slots.hold(key="ann"), slots.hold(key="bob"), slots.hold(key="ann", plan="pro"):
        with pytest.raises(WaitTimeoutError) as raised:
            slots.hold(key="ann", plan="pro", timeout=0.01)
        assert (raised.value.reason, raised.value.limit) == ("key", "2 at a time")
    slots.hold(key="ann", timeout=30).release()


def test_a_bad_file_or_clock_is_explained(pools, tmp_path):
    pools.write_text(FILE.replace("5/d", "5/dy"))
    with pytest.raises(UsageError, match=r"pools.yaml:5: .*5/dy"):
        FakeClient(pools)
    with pytest.raises(UsageError, match=r"missing\.yaml"):
        FakeClient(tmp_path / "missing.yaml")
    with pytest.raises(UsageError, match="has a zone"):
        Clock(datetime(2026, 3, 1))
    with pytest.raises(UsageError, match="the time to advance by"):
        Clock().advance(-1)


def test_a_fake_hold_ends_at_max_hold_and_the_next_begins(tmp_path):
    (path := tmp_path / "pools.yaml").write_text(
        "pools: {lab: {policy: binary, max_hold: 1s, shrink_time: 1min, resources: {gpu: 1}}}"
    )
    with FakeClient(path) as client:
        first = client.slots("lab").hold()
        assert first.recalled.wait(30)
        assert client.slots("lab").hold(timeout=30).token > first.token
        assert first.lost
