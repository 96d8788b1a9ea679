"""Holds of several slots as an application makes them, with a real broker and with the fake."""

import asyncio
import threading
import time

import pytest

from commonpool import UsageError, WaitTimeoutError, aio
from commonpool.testing import AsyncFakeClient, FakeClient
from tests.live import eventually

SLOTS = {"cluster": {"gpu": 8, "licence": 1}}
POOLS = """
pools:
  cluster: {policy: binary, resources: {gpu: 8, licence: 1}}
  gpus: {policy: binary, resources: {gpu: 8}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@pytest.fixture(params=["real", "fake"])
def slots(request, connect):
    return (connect() if request.param == "real" else FakeClient(slots=SLOTS)).slots("cluster")


@pytest.fixture(params=["real", "fake"])
def on_a_loop(request, broker):
    def run(test):
        async def main():
            real = request.param == "real"
            client = (
                aio.Client(broker.address, timeout=30) if real else AsyncFakeClient(slots=SLOTS)
            )
            async with asyncio.timeout(60), client:
                await test(await client.slots("cluster"))

        asyncio.run(main())

    return run


def test_a_hold_takes_all_of_its_slots_or_none(slots, background):
    with slots.hold({"gpu": 4, "licence": 1}, timeout=30) as first:
        with pytest.raises(WaitTimeoutError, match=r"no 4 'gpu' and 1 'licence' .*pool is full"):
            background(slots.hold, {"licence": 1, "gpu": 4}, timeout=0).result(30)
        with slots.hold({"gpu": 4, "licence": 0}, timeout=30) as second:
            waiting = background(slots.hold, {"gpu": 8, "licence": 1}, timeout=30)
        assert not waiting.done()
    assert first.token < second.token < waiting.result(30).token


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({"gpu": 9}, "9 'gpu' can never fit in pool 'cluster', where its capacity is 8"),
        ({"gpu": 1, "licence": 2}, "2 'licence' can never fit"),
        ({"gpus": 2}, "did you mean 'gpu'"),
        ({"gpu": 1.5}, "slots of 'gpu' is 1.5; give a whole number"),
        ({"gpu": -1}, "slots of 'gpu' is -1"),
        ({"gpu": "2"}, "slots of 'gpu' is '2'"),
        ({"gpu": True}, "slots of 'gpu' is True"),
        ({"gpu": 0}, "no slots"),
        ({}, "no slots"),
        ({4: 1}, "a resource is 4"),
        (4, r'give its name, or slots by resource as in \{"gpu": 4\}'),
    ],
)
def test_a_hold_that_cannot_work_fails_at_once_and_leaves_nothing(wanted, message):
    slots = FakeClient(slots=SLOTS).slots("cluster")
    with pytest.raises(UsageError, match=message):
        slots.hold(wanted)
    slots.hold({"gpu": 8, "licence": 1}, timeout=0)


def test_a_thread_that_waits_for_its_own_slot_is_told(slots):
    mine = "this thread already holds 1 of the 1 'licence'"
    slot = slots.hold("licence")
    with pytest.raises(WaitTimeoutError, match=mine):
        slots.hold("licence", timeout=0)
    with slot, pytest.raises(UsageError, match=f"would wait forever: {mine}"):
        slots.hold("licence")
    with slots.hold({"gpu": 3}), slots.hold({"gpu": 3}):
        with pytest.raises(UsageError, match="already holds 6 of the 8 'gpu'"):
            slots.hold({"gpu": 3})
        slots.hold({"gpu": 2})


def test_a_thread_may_wait_for_a_slot_that_it_has_passed_on(slots):
    def dependency():
        with slots.hold("licence"):
            yield

    # A web framework enters such a generator on one worker thread, and may leave it on another.
    next(entered := dependency())
    threading.Timer(0.05, entered.close).start()
    threading.Timer(0.05, slots.hold("licence").release).start()
    assert not slots.hold("licence").lost


def test_a_task_that_waits_for_its_own_slot_is_told_and_another_task_just_waits(on_a_loop):
    async def test(slots):
        async with slots.hold({"gpu": 5, "licence": 1}):
            with pytest.raises(UsageError, match="this task already holds 5 of the 8 'gpu'"):
                await slots.hold({"gpu": 4})
            with pytest.raises(WaitTimeoutError, match="this task already holds 1 of the 1"):
                await slots.hold("licence", timeout=0)
            other = asyncio.create_task(slots.hold({"gpu": 8}))
            await asyncio.sleep(0.01)
        assert not (await other).lost

    on_a_loop(test)


def test_a_cancelled_hold_keeps_no_room(on_a_loop):
    async def test(slots):
        async with slots.hold({"gpu": 2}):
            waiting = asyncio.create_task(slots.hold({"gpu": 8}))
            await asyncio.sleep(0.12)
            waiting.cancel()
            await slots.hold({"gpu": 6})

    on_a_loop(test)


def test_the_fake_recalls_and_loses_a_hold_whole_and_fails_one_that_no_longer_fits(background):
    client = FakeClient(slots=SLOTS)
    slots = client.slots("cluster")
    slot = slots.hold({"gpu": 6, "licence": 1})
    waiting = background(slots.hold, {"gpu": 7})
    client.set_capacity("cluster", {"gpu": 5})
    assert "can never fit" in str(waiting.exception(30))
    assert (slot.recalled.is_set(), slot.lost.is_set()) == (True, False)
    client.cut_off()
    assert slot.lost
    client.reconnect()
    slots.hold({"gpu": 5, "licence": 1}, timeout=0)


def test_the_fake_does_not_let_small_holds_starve_a_large_one(background):
    slots = FakeClient(slots=SLOTS).slots("cluster")
    held = [slots.hold("gpu")]
    large = background(slots.hold, {"gpu": 8})

    def is_refused():
        try:
            held.append(slots.hold("gpu", timeout=0))
        except WaitTimeoutError:
            return True
        held.pop(0).release()
        return False

    eventually(is_refused)
    held[0].release()
    assert not large.result(30).lost


def test_a_hold_by_name_waits_while_its_resource_has_no_capacity():
    client = FakeClient(slots={"garage": {"bay": 0}})
    threading.Timer(0.05, client.set_capacity, ["garage", {"bay": 1}]).start()
    assert not client.slots("garage").hold("bay", timeout=30).lost


@pytest.mark.integration
def test_jobs_of_one_to_six_gpus_on_eight_all_get_turns_over_grpc(connect, background):
    stay, runs, done = 0.4, [], threading.Event()

    def work(slots, size):
        while not done.is_set():
            with slots.hold({"gpu": size}, timeout=60):
                began = time.monotonic()
                time.sleep(stay)
                runs.append((began, time.monotonic(), size))

    jobs = [background(work, connect().slots("gpus"), size) for size in range(1, 7)]
    eventually(lambda: len(runs) >= 80, seconds=90)
    done.set()
    end = time.monotonic()
    for job in jobs:
        job.result(60)
    runs = [(began, min(ended, end), size) for began, ended, size in runs if began < end]
    for moment, _, _ in runs:
        assert sum(size for began, ended, size in runs if began <= moment < ended) <= 8
    sizes = [size for _, _, size in runs]
    assert min(map(sizes.count, range(1, 7))) >= 4
    used = sum((ended - began) * size for began, ended, size in runs) / (end - min(runs)[0]) / 8
    print(f"{used:.1%} of the GPU-time was used")
    assert used >= 0.8
