"""commonpool.aio on a real broker."""

import asyncio
import functools
import inspect
import time

import pytest

import commonpool
from commonpool import ClosedError, UsageError, WaitTimeoutError, aio
from tests.live import eventually

POOLS = """
pools:
  api: {policy: level, resources: {requests: 200/s}}
  hourly: {policy: level, burst: 1h, resources: {requests: 1/h}}
  daily: {policy: level, burst: 1d, resources: {requests: 1/d}}
  cluster: {policy: level, lease: 1h, resources: {cpu: 12}}
  garage: {policy: binary, round: 50ms, lease: 1h, resources: {charger: 1}}
  brief: {policy: binary, lease: 3s, resources: {charger: 1}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


def on_a_loop(test):
    """Runs an async test, with a new client as its first argument."""

    def run(broker, **fixtures):
        async def main():
            async with asyncio.timeout(60), aio.Client(broker.address, timeout=30) as client:
                await test(client, **fixtures)

        asyncio.run(main(), debug=True)

    _, *fixtures = inspect.signature(test).parameters.values()
    functools.update_wrapper(run, test)
    broker = inspect.Parameter("broker", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    run.__signature__ = inspect.Signature([broker, *fixtures])
    return run


async def until(check):
    await asyncio.to_thread(eventually, check)


@pytest.mark.parametrize("name", aio.__all__)
def test_it_has_the_same_shape(name):
    def shape(kind):
        return {
            name: list(inspect.signature(member).parameters) if callable(member) else None
            for name, member in inspect.getmembers(kind)
            if not name.startswith("_")
        }

    assert shape(getattr(aio, name)) == shape(getattr(commonpool, name))


@on_a_loop
async def test_shares_work_with_await_and_with_async_with(client):
    many = await client.join_many("cluster", 2, want={"cpu": [1, 2]})
    async with client.join("cluster") as share:
        await until(lambda: share.granted == {"cpu": 9})
        await many.set_want({"cpu": 0})
        assert await many.wait(30)
        await until(lambda: share.granted == {"cpu": 12})
    assert share.granted == {"cpu": 0}
    await many.leave()
    with pytest.raises(ClosedError):
        await many.wait()


@on_a_loop
async def test_tasks_are_served_in_order_and_no_faster_than_the_rate(client):
    start, served = time.monotonic(), []
    limiter = await client.limiter("api")

    async def call(number):
        await limiter.acquire(30 - number)
        served.append(number)

    await asyncio.gather(*map(call, range(10)))
    assert served == list(range(10))
    assert time.monotonic() - start >= (255 - 200) / 200


@on_a_loop
async def test_a_limiter_can_decorate_before_it_has_joined(client):
    @client.limiter("api")(2, timeout=30)
    async def double(number):
        return 2 * number

    assert inspect.iscoroutinefunction(double)
    assert await double(21) == 42


@on_a_loop
async def test_a_failure_to_join_shows_at_the_first_await(client):
    for awaitable in (
        client.limiter("nothing"),
        client.limiter("garage").acquire(),
        client.slots("api").hold(),
        client.join("nothing"),
    ):
        with pytest.raises(UsageError):
            await awaitable


@on_a_loop
async def test_async_with_is_not_mistaken_for_acquiring(client):
    with pytest.raises(TypeError):
        async with client.limiter("api"):
            pass


@on_a_loop
async def test_a_cancelled_acquire_passes_its_turn_on(client):
    limiter = await client.limiter("hourly")
    await limiter.acquire(0.5, timeout=30)
    first, second = (asyncio.create_task(limiter.acquire(amount)) for amount in (0.9, 0.5))
    await until(lambda: len(limiter._permits.wakes) == 2)
    first.cancel()
    await second
    with pytest.raises(WaitTimeoutError):
        await limiter.acquire(0.5, timeout=0.01)


@on_a_loop
async def test_blocking_behind_the_loops_own_tasks_is_an_error_and_not_a_hang(client):
    limiter = await client.limiter("daily")
    await limiter.acquire(timeout=30)
    task = asyncio.create_task(limiter.acquire())
    await until(lambda: limiter._permits.wakes)
    with pytest.raises(UsageError, match="would block the event loop"):
        limiter(print)()
    task.cancel()


@on_a_loop
async def test_holds_cancelled_at_any_moment_leak_nothing(client, connect):
    slots = await client.slots("garage")

    async def park():
        async with slots.hold():
            await asyncio.Future()

    for delay in range(12):
        task = asyncio.create_task(park())
        await asyncio.sleep(delay / 1000)
        task.cancel()
        await asyncio.wait([task])
    await asyncio.to_thread(connect().slots("garage").hold, timeout=30)


@on_a_loop
async def test_a_cancelled_join_leaves(client):
    joining = asyncio.create_task(client.join("cluster"))
    await asyncio.sleep(0)
    joining.cancel()
    share = await client.join("cluster")
    await until(lambda: share.granted == {"cpu": 12})


@on_a_loop
async def test_a_recall_can_be_awaited(client):
    slots = client.slots("garage")
    slot = await slots.hold(agent="van")
    waiting = asyncio.create_task(slots.hold(agent="taxi"))
    assert await slot.recalled.wait()
    assert not await slot.lost.wait(0.01)
    await slot.release()
    assert (await waiting).token > slot.token


@on_a_loop
async def test_a_blocked_loop_does_not_cost_the_lease(client):
    async with client.slots("brief").hold() as slot:
        time.sleep(3.2)  # noqa: ASYNC251
        assert not slot.lost


@on_a_loop
async def test_callbacks_may_be_slow_or_raise(client, caplog):
    share = await client.join("cluster", want={"cpu": 1})
    await until(lambda: share.granted == {"cpu": 1})
    slow_saw, faulty_saw, go = [], [], asyncio.Event()

    async def slow(granted):
        slow_saw.append(granted["cpu"])
        await go.wait()

    def faulty(granted):
        faulty_saw.append(granted["cpu"])
        raise RuntimeError("no room")

    share.on_change(slow)
    share.on_change(faulty)
    await until(lambda: slow_saw and faulty_saw)
    for want in (2, 3):
        share.set_want({"cpu": want})
        await until(lambda: faulty_saw[-1] == want)  # noqa: B023
    go.set()
    await until(lambda: slow_saw == [1, 3])
    assert "RuntimeError: no room" in caplog.text


def test_one_client_serves_one_loop_after_another(broker):
    client = aio.Client(broker.address, timeout=30)
    limiter = client.limiter("api")
    for _ in range(2):
        asyncio.run(limiter.acquire(10, timeout=30))
    asyncio.run(client.close())
    with pytest.raises(ClosedError):
        limiter.try_acquire()
