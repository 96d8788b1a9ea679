"""Uses one part of the SDK as an application would. Takes the part's name and a broker.

The pools are those of inputs/application.yaml and inputs/application-71a422c.yaml.
"""

import asyncio
import contextlib
import queue
import sys
import time

import numpy as np

import commonpool
from commonpool import Client, aio, costs

PATIENCE = 30


def until(check, *shares):
    deadline = time.monotonic() + PATIENCE
    while not check():
        assert time.monotonic() < deadline, f"the grants are still {[s.granted for s in shares]}"
        shares[0].wait(0.05)


def near(amount, expected):
    return np.allclose(amount, expected, rtol=0.05)


@contextlib.contextmanager
def raises(kind, words):
    try:
        yield
    except kind as error:
        message = str(error)
    else:
        raise AssertionError(f"no {kind.__name__} was raised")
    assert words in message, message


def level(client):
    with client.join("level", want={"cpu": 8}) as first:
        changes = queue.Queue()
        first.on_change(changes.put)
        while not near(changes.get(timeout=PATIENCE)["cpu"], 8):
            pass
        first.set_want({"cpu": None})
        with client.join("level", cost=costs.weighted(3)) as second:
            until(
                lambda: near([s.granted["cpu"] for s in (first, second)], [25, 75]), first, second
            )
        until(lambda: near(first.granted["cpu"], 100), first)
    assert first.granted == {"cpu": 0}


def aimd(client):
    with client.join("aimd") as first:
        until(lambda: first.granted["cpu"] > 70, first)
        with client.join("aimd") as second:
            until(lambda: second.granted["cpu"] > 30 and first.granted["cpu"] < 70, first, second)
            until(lambda: second.average["cpu"] > 0 and second.round > 0, second)


def binary(client):
    with client.join_many("binary", agents=10) as cars:
        until(lambda: sorted(cars.granted["charger"]) == [0] * 6 + [1] * 4, cars)
        served = np.zeros(10)
        until(lambda: np.maximum(served, cars.granted["charger"], out=served).all(), cars)


def join_many(client):
    with client.join_many("many", 3, want={"cpu": np.array([10, 100, 100])}) as workers:
        until(lambda: near(workers.granted["cpu"], [10, 45, 45]), workers)


def limiter(client):
    permits = client.limiter("rates")
    for _ in range(5):
        permits.acquire({"requests": 1, "tokens": 50}, timeout=PATIENCE)
    permits.adjust({"tokens": -20})
    assert permits({"requests": 1}, timeout=PATIENCE)(lambda: "sent")() == "sent"
    assert not permits.try_acquire({"tokens": 1e9})
    with raises(commonpool.WaitTimeoutError, "rates"):
        permits.acquire({"tokens": 1e9}, timeout=0.1)


def slots(client):
    with connect(Client) as other:
        with client.slots("slots").hold("charger", agent="van", timeout=PATIENCE) as first:
            with raises(commonpool.WaitTimeoutError, "charger"):
                other.slots("slots").hold(timeout=0.2)
            with other.join("slots"):
                assert first.recalled.wait(PATIENCE)
            assert not first.lost
        with other.slots("slots").hold(timeout=PATIENCE) as second:
            assert second.token > first.token


def on_asyncio(_):
    async def use():
        async with asyncio.timeout(PATIENCE), connect(aio.Client) as client:
            await client.limiter("aio-rates").acquire(1)
            async with client.slots("aio-slots").hold() as slot:
                assert not slot.lost
            async with client.join("aio-shares", want={"cpu": 8}) as share:
                while not near(share.granted["cpu"], 8):
                    await share.wait()
            async with client.join_many("aio-shares", 4) as many:
                while not near(many.granted["cpu"], [25] * 4):
                    await many.wait()

    asyncio.run(use())


def errors(client):
    with raises(commonpool.UsageError, "nowhere"):
        client.join("nowhere")
    with raises(commonpool.UsageError, "gpu"):
        client.join("level", want={"gpu": 1})
    with raises(commonpool.UsageError, "level"):
        client.slots("level")
    with raises(commonpool.DeniedError, "staff-only"):
        client.join("staff-only")
    stranger = connect(Client, token="not-the-right-token")
    with stranger, raises(commonpool.DeniedError, "token"):
        stranger.join("level")
    client.close()
    with raises(commonpool.ClosedError, "closed"):
        client.join("level")


def eventually(check):
    """A try that gets no answer in 0.1 s is a refusal, so on a busy machine one is not enough."""
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r}"
        time.sleep(0.01)
    return result


def decisions(client):
    permits = client.limiter("decisions")
    permits.acquire(6, timeout=PATIENCE)
    # Two more permits take 4.8 hours.
    eventually(lambda: not (no := permits.check(6)) and 17_000 < no.retry_after < 17_500)
    permits.adjust(-3)
    permits.acquire(6, timeout=PATIENCE)


def keys(client):
    permits = client.limiter("keys")
    permits.acquire(3, key="ann", timeout=PATIENCE)
    eventually(lambda: not (no := permits.check(key="ann")) and 3000 < no.retry_after < 3601)
    permits.acquire(3, key="bob", timeout=PATIENCE)
    permits.adjust(-2, key="ann")
    permits.acquire(2, key="ann", timeout=PATIENCE)
    assert not permits.try_acquire(key="ann")


def keys_on_asyncio(_):
    async def use():
        async with asyncio.timeout(PATIENCE), connect(aio.Client) as client:
            permits = client.limiter("aio-keys")
            await permits.acquire(3, key="ann")
            while (decision := await permits.check(key="ann")).retry_after < 3000:
                assert isinstance(decision, commonpool.Decision)
                assert not decision.allowed
                await asyncio.sleep(0.01)
            assert decision.remaining == {"n": 0}

    asyncio.run(use())


def quota(client):
    permits = client.limiter("quota")
    with raises(commonpool.UsageError, "quota"):
        permits.acquire(6, timeout=PATIENCE)
    permits.acquire(5, timeout=PATIENCE)
    eventually(lambda: not (no := permits.check()) and 3000 < no.retry_after < 3700)
    permits.adjust(-2)
    permits.acquire(2, timeout=PATIENCE)


def learning(client):
    permits = client.limiter("learning")
    permits.acquire(timeout=PATIENCE)
    permits.throttled(200)
    with connect(Client) as other:
        paused = other.limiter("learning")
        eventually(lambda: 100 < paused.check().retry_after < 201)


def several_slots(client):
    with connect(Client) as other:
        first = client.slots("several").hold({"gpu": 3, "licence": 1}, timeout=PATIENCE)
        with first, raises(commonpool.WaitTimeoutError, "several"):
            other.slots("several").hold({"gpu": 2}, timeout=0.2)
        with other.slots("several").hold({"gpu": 4}, timeout=PATIENCE) as second:
            assert second.token > first.token


def connect(kind, **settings):
    return kind(sys.argv[2], timeout=PATIENCE, **settings)


PARTS = [level, aimd, binary, join_many, limiter, slots, on_asyncio, errors]
SINCE_71A422C = [decisions, keys, keys_on_asyncio, quota, learning, several_slots]

if __name__ == "__main__":
    with connect(Client) as connected:
        {part.__name__: part for part in PARTS + SINCE_71A422C}[sys.argv[1]](connected)
