"""Uses `commonpool.testing` as an application's own tests would."""

import asyncio

from commonpool.testing import AsyncFakeClient, FakeClient

POOLS = {
    "rates": {"api": {"requests": "1000/s"}},
    "shares": {"cluster": {"cpu": 100}},
    "slots": {"garage": {"bay": 1}},
    "quotas": {"api": {"requests": ["5/h"]}},
    "per_key": {"api": {"requests": ["2/h"]}},
}


async def on_asyncio():
    async with AsyncFakeClient(**POOLS) as client:
        decisions = [await client.limiter("api").check(key="ann") for _ in range(3)]
        assert list(map(bool, decisions)) == [True, True, False]


with FakeClient(**POOLS) as client:
    limiter = client.limiter("api")
    assert [limiter.try_acquire(key="ann") for _ in range(3)] == [True, True, False]
    other = client.another().limiter("api")
    assert [other.try_acquire() for _ in range(4)] == [True, True, True, False]

    share, slot = client.join("cluster"), client.slots("garage").hold(timeout=30)
    client.set_capacity("cluster", {"cpu": 40})
    assert round(share.granted["cpu"]) == 40
    client.cut_off()
    assert share.granted["cpu"] == 0
    assert slot.lost
    client.reconnect()
    assert round(share.granted["cpu"]) == 40

with FakeClient(rates=POOLS["rates"]) as client:
    strict, lenient = client.limiter("api"), client.another().limiter("api", offline="allow")
    client.cut_off()
    assert (strict.try_acquire(), lenient.try_acquire()) == (False, True)

asyncio.run(on_asyncio())
