"""Calls with a key, beside `limits` on the same Redis: python -m benchmarks.keyed"""

import argparse
import asyncio
import itertools
import json
import shutil
import statistics
import time
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.util import find_spec

import limits
import limits.aio.strategies
import psutil

from benchmarks.drawer import always_drawing
from commonpool import Client, aio
from commonpool_broker.cli.launch import LocalBroker
from tests.live import eventually
from tests.redis_servers import Server

CALLERS, KEYS, LIMIT = 32, 10_000, 1000
_RUNS, _SECONDS, _CALLS = 5, 2.0, 4000
# The clients for Redis that `limits` can use. Its default, coredis, is the slower, and is optional.
_CLIENTS = ["redispy", *["coredis"] * bool(find_spec("coredis"))]
_RESOURCE = {"capacity": "1M/s", "per_key": f"{LIMIT}/min"}
_POOLS = {name: {"lease": "2s", "resources": {"n": _RESOURCE}} for name in ("many", "one")}


async def per_second(decide: Callable[[str], Awaitable[object]], seconds: float) -> float:
    """The decisions a second that all callers make together. Each must be an admission."""
    numbers, began = itertools.count(), time.perf_counter()

    async def call() -> None:
        while time.perf_counter() - began < seconds:
            assert await decide(f"customer-{next(numbers) % KEYS}")

    await asyncio.gather(*(call() for _ in range(CALLERS)))
    return next(numbers) / (time.perf_counter() - began)


async def many_callers(address: str, redis_url: str) -> list[float]:
    """Ours, and then theirs on each of `_CLIENTS`. They take turns, so a slow spell hits all."""
    item = limits.parse(f"{LIMIT}/minute")
    async with aio.Client(address) as client:
        ours = await client.limiter("many")
        each: list[Callable[[str], Awaitable[object]]] = [lambda key: ours.check(key=key)]
        for name in _CLIENTS:
            storage = limits.storage.storage_from_string(f"async+{redis_url}", implementation=name)
            each.append(partial(limits.aio.strategies.MovingWindowRateLimiter(storage).hit, item))
        runs = [[await per_second(d, _SECONDS) for d in each] for _ in range(1 + _RUNS)][1:]
    return [statistics.median(own) for own in zip(*runs, strict=True)]


def one_caller(address: str) -> tuple[float, float]:
    """The median seconds of a call with a key, and of a draw with none."""
    times: dict[bool, list[float]] = {True: [], False: []}
    with always_drawing(), Client(address) as client:
        limiter = client.limiter("one")
        for number in range(2 * _CALLS):
            key = f"customer-{number}" if number % 2 else None
            began = time.perf_counter()
            assert limiter.check(key=key)
            times[bool(key)].append(time.perf_counter() - began)
    return statistics.median(times[True]), statistics.median(times[False])


def measure() -> None:
    """Prints both comparisons."""
    with (
        Server(binary=shutil.which("redis-server")) as redis,
        LocalBroker(json.dumps({"pools": _POOLS}), ["--redis", redis.url]) as broker,
    ):
        with Client(broker.address) as client:
            eventually(lambda: all(client.limiter(name).check() for name in _POOLS), every=0.2)
        keyed, plain = one_caller(broker.address)
        print(
            f"One caller: {keyed * 1e6:.0f} µs with a key, {keyed / plain:.2f} times a draw's "
            f"{plain * 1e6:.0f} µs"
        )
        ours, *theirs = asyncio.run(many_callers(broker.address, redis.url))
        print(f"{CALLERS} asyncio callers: {ours:,.0f} keyed decisions a second")
        for name, count in zip(_CLIENTS, theirs, strict=True):
            print(f"  {ours / count:.2f} times the {count:,.0f} of limits' moving window on {name}")


async def _flood(address: str, numbers: range) -> None:
    async def call() -> None:
        for number in left:
            assert await limiter.check(key=f"customer-{number}", plan="pro", timeout=30)

    async with aio.Client(address, timeout=30) as client:
        limiter, left = await client.limiter("api"), iter(numbers)
        await limiter.acquire(timeout=30)
        await asyncio.gather(*(call() for _ in range(128)))


def measure_memory(keys: int) -> None:
    """Prints what Redis and the broker hold while that many keys make one call each."""
    resource, plans = (
        {"capacity": "unlimited", "per_key": "60/h"},
        {"pro": {"n": ["600/h", "9k/d"]}},
    )
    pool = {"lease": "2s", "max_keys": keys, "resources": {"n": resource}, "plans": plans}
    with (
        Server(binary=shutil.which("redis-server")) as redis,
        LocalBroker(json.dumps({"pools": {"api": pool}}), ["--redis", redis.url]) as broker,
    ):
        empty = redis.client.info("memory")["used_memory"]
        for numbers in (range(keys // 10), range(keys // 10, keys)):
            asyncio.run(_flood(broker.address, numbers))
            each = (redis.client.info("memory")["used_memory"] - empty) / numbers.stop
            resident = psutil.Process(broker.process.pid).memory_info().rss / 1e6
            print(f"{numbers.stop:,} keys: {each:.0f} bytes each; the broker has {resident:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=int, metavar="KEYS", help="measure memory, and not speed")
    if keys := parser.parse_args().memory:
        measure_memory(keys)
    else:
        measure()
