"""The fake clients. limiter/test_contract.py has what their limiters share with real ones."""

import asyncio
import queue

import pytest

from commonpool import Client, ClosedError, CostError, UsageError, WaitTimeoutError, aio
from commonpool._base.clock import monotonic
from commonpool._fake.quotas import FakeQuota
from commonpool._model.quota_text import parse_quota
from commonpool._model.windows import counts_until
from commonpool.testing import AsyncFakeClient, FakeClient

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


@pytest.mark.parametrize("period", ["min", "h", "d", "week", "month"])
def test_quotas_are_read_and_reset_as_the_broker_does(period):
    for text in (f"1.5k/{period}", f"2M/{period}", "5/10s"):
        ours, theirs = FakeQuota(text), parse_quota(text)
        assert (ours.amount, ours.period) == (theirs.amount, theirs.period)
    for zone in ("America/Los_Angeles", "Asia/Kolkata"):
        ours, theirs = (
            FakeQuota({"amount": f"5/{period}", "resets": zone}),
            parse_quota(f"5/{period}", zone),
        )
        for at in range(1_767_225_600, 1_798_761_600, 40_001):
            assert at + ours.counts_for(at) == counts_until(theirs, at)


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
