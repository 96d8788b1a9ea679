"""What a program lets go of blocks nobody, and leaves no thread or member behind."""

import asyncio
import gc
import threading

import pytest

from commonpool import Client, WaitTimeoutError, aio
from commonpool.testing import AsyncFakeClient
from tests.live import eventually, metric

pytestmark = pytest.mark.integration

# Leases last an hour, so only leaving frees. A soft pool has no reserve, so its callers wait in
# the limiter's own queue.
POOLS = """
pools:
  api: {policy: level, lease: 1h, resources: {requests: 20/s}}
  own: {policy: level, lease: 1h, enforce: soft, resources: {requests: 20/s}}
  cached: {policy: level, lease: 1h, resources: {requests: 20/s}}
  cluster: {policy: level, lease: 1h, resources: {cpu: 12}}
  garage: {policy: binary, round: 1d, lease: 1h, resources: {charger: 1}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@pytest.fixture
def loop():
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    yield loop
    loop.close()


def members(broker, pool):
    gc.collect()
    return metric(broker, "commonpool_members", pool=pool)


def fail_beside(loop, *calls):
    """One task of a `gather` raises, which leaves the others waiting on a stopped loop."""

    async def fail():
        await asyncio.sleep(0.1)
        raise KeyError

    async def main():
        await asyncio.gather(fail(), *calls)

    with pytest.raises(KeyError):
        loop.run_until_complete(main())


@pytest.mark.parametrize("closed", [True, False], ids=["closed", "only stopped"])
@pytest.mark.parametrize("pool", ["api", "own"])
def test_tasks_left_on_a_loop_do_not_block_later_callers(broker, loop, pool, closed):
    limiter = aio.Client(broker.address, timeout=30).limiter(pool)
    asyncio.run(limiter.acquire(timeout=30))
    fail_beside(loop, *(limiter.acquire(15) for _ in range(100)))
    assert limiter._permits.wakes
    if closed:
        loop.close()
    # Behind the 1,500 permits that were asked for, this would wait 75 s.
    asyncio.run(limiter.acquire(timeout=30))
    assert limiter(timeout=30)(lambda: "sent")() == "sent"
    eventually(lambda: not limiter._permits.wakes)


def test_a_slot_does_not_go_to_a_task_on_a_closed_loop(broker, connect, loop):
    slots = aio.Client(broker.address, timeout=30).slots("garage")
    with connect().slots("garage").hold(timeout=30):
        fail_beside(loop, slots.hold())
        loop.close()
    eventually(lambda: not slots._holder.claims()[0].want)
    assert connect().slots("garage").hold(timeout=30).token


def test_a_slot_is_freed_with_the_task_whose_block_had_it(broker, connect, loop):
    slots, inside = aio.Client(broker.address, timeout=30).slots("garage"), asyncio.Event()

    async def park():
        async with slots.hold(timeout=30):
            inside.set()
            await asyncio.Future()

    task = loop.create_task(park())
    loop.run_until_complete(inside.wait())
    loop.close()
    del task
    gc.collect()
    assert connect().slots("garage").hold(timeout=30).token


def test_a_wait_goes_on_with_its_own_deadline_when_its_loop_runs_again(loop):
    client = AsyncFakeClient(rates={"api": {"requests": 0}})
    limiter = client.limiter("api")
    patient, hasty = (loop.create_task(limiter.acquire(timeout=t)) for t in (60, 0.3))
    loop.run_until_complete(asyncio.sleep(0.01))
    assert len(limiter._permits.wakes) == 2
    eventually(lambda: limiter.try_acquire() or not limiter._permits.wakes)
    loop.run_until_complete(asyncio.sleep(0.01))
    assert isinstance(hasty.exception(), WaitTimeoutError)
    client.set_capacity("api", {"requests": 1000})
    assert loop.run_until_complete(patient) is None


def test_clients_that_lose_a_race_for_a_cache_leave_nothing(broker, background):
    before, together = set(threading.enumerate()), threading.Barrier(8)

    def make():
        together.wait(30)
        return Client(broker.address, timeout=30).limiter("cached")

    def new_threads():
        new = set(threading.enumerate()) - before
        return [thread for thread in new if not thread.name.startswith("ThreadPoolExecutor")]

    limiters = [run.result(60) for run in [background(make) for _ in range(8)]]
    eventually(lambda: members(broker, "cached") == 8)
    del limiters[1:]
    eventually(lambda: members(broker, "cached") == 1)
    limiters.pop().acquire(timeout=30)
    eventually(lambda: not members(broker, "cached") and not new_threads())


def test_asking_again_for_a_limiter_adds_no_member(broker, connect, background):
    client = connect()
    asked = [background(client.limiter, "cached") for _ in range(8)]
    assert len({run.result(60) for run in asked}) == 1
    client.limiter("cached", offline="allow").acquire(timeout=30)
    eventually(lambda: members(broker, "cached") == 1)


def test_a_held_slot_is_not_abandoned_and_a_released_one_is(broker, connect):
    hold = Client(broker.address, timeout=30).slots("garage").hold(timeout=30)._release.args[0]
    gc.collect()
    with connect() as other, pytest.raises(WaitTimeoutError):
        other.slots("garage").hold(timeout=0.3)
    hold.keeps._release(hold)
    eventually(lambda: not members(broker, "garage"))


def test_a_share_is_abandoned_unless_it_has_a_callback(broker, connect):
    grants = []
    Client(broker.address, timeout=30).join("cluster")
    eventually(lambda: not members(broker, "cluster"))
    Client(broker.address, timeout=30).join("cluster").on_change(grants.append)
    eventually(lambda: members(broker, "cluster") and grants[-1:] == [{"cpu": 12}])
    connect().join("cluster", want={"cpu": 2})
    eventually(lambda: grants[-1]["cpu"] == pytest.approx(10, rel=0.01))


def test_a_share_s_async_callback_keeps_it_until_the_loop_closes(serve, loop):
    broker, grants = serve(POOLS), []

    async def main():
        (await aio.Client(broker.address, timeout=30).join("cluster")).on_change(grants.append)
        while grants[-1:] != [{"cpu": 12}]:
            gc.collect()
            await asyncio.sleep(0.05)

    loop.run_until_complete(asyncio.wait_for(main(), 30))
    eventually(lambda: members(broker, "cluster") == 1)
    loop.close()
    eventually(lambda: not members(broker, "cluster"))
