"""How long urgent calls and small customers wait beside a flood: python -m benchmarks.turns

Twenty callers in four processes wait for permits under one key, on two replicas. A fifth process
of the same tenant makes the calls that are timed, at random moments.
"""

import argparse
import asyncio
import json
import multiprocessing
import random
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from commonpool import Client, aio
from commonpool_broker.cli.tables import table
from tests.replicas import two_replicas

_PROCESSES, _THREADS, _START, _WARM_UP = 4, 5, 3.0, 3.0
#: By name: the pool's rate, the timed calls a second, how many they are, and each one's arguments.
CASES: dict[str, tuple[int, float, int, Callable[[int], dict[str, Any]]]] = {
    "urgent": (10, 2, 60, lambda _: {"key": "flood", "priority": 1}),
    "one small customer": (10, 2, 60, lambda _: {"key": "small"}),
    "10,000 small customers": (250, 100, 10_000, lambda number: {"key": f"small {number}"}),
}


def flood(address: str, begins: float, ends: float) -> int:
    """Gives how many permits this process got between those times."""

    def call(_: int) -> int:
        count = 0
        while time.time() < ends:
            limiter.acquire(key="flood")
            count += begins <= time.time() < ends
        return count

    with Client(address) as client, ThreadPoolExecutor(_THREADS) as threads:
        limiter = client.limiter("api")
        return sum(threads.map(call, range(_THREADS)))


async def waits(address: str, times: list[float], given: Callable[[int], dict[str, Any]]) -> Any:
    """Makes a call at each of those times, and gives each one's wait."""

    async def call(number: int) -> float:
        began = time.perf_counter()
        await limiter.acquire(**given(number))
        return time.perf_counter() - began

    async with aio.Client(address) as client:
        limiter, calls = await client.limiter("api"), []
        for number, at in enumerate(times):
            await asyncio.sleep(at - time.time())
            calls.append(asyncio.create_task(call(number)))
        return await asyncio.gather(*calls)


def measure(case: str, *, per_key: bool) -> list[str]:
    """One row of the table."""
    rate, pace, count, given = CASES[case]
    resource = {"capacity": f"{rate}/s"} | ({"per_key": "1M/h"} if per_key else {})
    config, seconds = json.dumps({"pools": {"api": {"resources": {"n": resource}}}}), count / pace
    spawn, rng = multiprocessing.get_context("spawn"), random.Random(0)
    with two_replicas(config) as (_, brokers), ProcessPoolExecutor(_PROCESSES, spawn) as others:
        begins = time.time() + _START + _WARM_UP
        floods = [
            others.submit(flood, brokers[n % 2].address, begins, begins + seconds)
            for n in range(_PROCESSES)
        ]
        times = sorted(begins + rng.uniform(0, seconds) for _ in range(count))
        median, high = np.percentile(asyncio.run(waits(brokers[0].address, times, given)), [50, 90])
        used = (count + sum(each.result() for each in floods)) / (rate * seconds)
    where = f"{rate}/s" + ", per_key" * per_key
    return [case, where, f"{median * rate:.2f}", f"{high * rate:.2f}", f"{used:.1%}"]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("Waits are in requests' time. This takes about six minutes.", flush=True)
    rows = [measure(case, per_key=per_key) for case in CASES for per_key in (False, True)]
    print(table(["CALLS", "POOL", "MEDIAN WAIT", "90TH PERCENTILE", "USED"], rows))
