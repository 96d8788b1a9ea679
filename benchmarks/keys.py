"""Measures `per_key` on a Redis of its own: bytes for each key, time, expiry and loss of use.

python -m benchmarks.keys [--keys 1000000] [--binary redis-server]
"""

import argparse
import asyncio
import random
import statistics
import time
from typing import Any

from commonpool._model.key_limits import limits_of
from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec
from commonpool_broker.books.key_codec import prefix_of, redis_key
from commonpool_broker.books.key_memory import MemoryKeys
from commonpool_broker.books.location import locate
from commonpool_broker.books.store import Store
from commonpool_broker.model.keys import Action, KeyCount
from tests.redis_servers import Server

BATCH = 1000
# Gives keys the value and the expiry of KEYS[1], as if each had made that key's calls.
COPY = """
local value, left = redis.call('GET', KEYS[1]), redis.call('PTTL', KEYS[1])
for n = 1, ARGV[2] do redis.call('SET', ARGV[1] .. string.format('%024d', n), value, 'PX', left) end
"""


def pool(*quotas: tuple[float, float]) -> PoolSpec:
    per_key = tuple(QuotaSpec(*quota) for quota in quotas)
    resource = ResourceSpec("requests", 1e9, True, per_key=per_key)
    return PoolSpec("p" * 128, "level", (resource,), max_keys=10**9)


async def fill(store: Store, spec: PoolSpec, keys: int) -> None:
    limits = limits_of(spec)
    for first in range(0, keys, BATCH):
        counts = [
            KeyCount(f"user-{n}", [1], limits) for n in range(first, min(keys, first + BATCH))
        ]
        await store.count_keys(spec, counts, time.time(), 60)


async def decide(redis: Any, store: Store, spec: PoolSpec, keys: int) -> str:
    """Each timed call finds one entry, since a refund follows it."""
    trips, script, limits = [], 0, limits_of(spec)
    for n in random.Random(1).choices(range(keys), k=300):
        redis.call("CONFIG RESETSTAT")
        start = time.perf_counter()
        await store.count_keys(spec, [KeyCount(f"user-{n}", [1], limits)], time.time())
        trips.append(time.perf_counter() - start)
        script += redis.client.info("commandstats")["cmdstat_evalsha"]["usec"] / 300
        await store.count_keys(
            spec, [KeyCount(f"user-{n}", [-1], limits, action=Action.CORRECT)], time.time()
        )
    return f"{statistics.median(trips) * 1e6:.0f} µs a trip, {script:.0f} µs in Redis"


async def measure(redis: Any, keys: int) -> None:
    def used() -> int:
        return int(redis.client.info("memory")["used_memory"])

    store, spec = Store(locate(redis.url, None)), pool((1e6, 3600))
    await fill(store, spec, 10)
    print(f"a decision among 10 keys: {await decide(redis, store, spec, 10)}")
    empty = used()
    await fill(store, spec, keys)
    print(f"{keys} keys of one call: {(used() - empty) / keys:.0f} bytes each")
    print(f"a decision among {keys} keys: {await decide(redis, store, spec, keys)}")
    redis.call("FLUSHALL")
    await fill(store, spec, 10)
    print(f"a decision among 10 keys again: {await decide(redis, store, spec, 10)}")

    redis.call("FLUSHALL")
    busy = pool((1e6, 600), (1e6, 3600), (1e6, 86400), (1e6, 7 * 86400))
    redis.call("CONFIG RESETSTAT")
    for _ in range(500):
        await store.count_keys(busy, [KeyCount("k" * 1024, [1], limits_of(busy))], time.time())
        await asyncio.sleep(0.001)
    script = redis.client.info("commandstats")["cmdstat_evalsha"]["usec_per_call"]
    print(f"a decision for a busy key with four quotas: {script:.0f} µs in Redis")
    redis.call("EVAL", COPY, 1, redis_key(busy.name, "k" * 1024), prefix_of(busy.name), keys)
    print(f"{keys} copies of that key after 500 calls: {(used() - empty) / keys:.0f} bytes each")

    redis.call("FLUSHALL")
    await fill(store, pool((10, 1)), keys // 20)
    due = time.monotonic() + 1
    for _ in range(1200):
        if not (left := redis.call("DBSIZE")):
            break
        await asyncio.sleep(0.05)
    print(f"{keys // 20} keys of 10/s: {left} left {time.monotonic() - due:.1f} s after the period")
    await store.close()


def use(*quotas: tuple[float, float], size: float = 1) -> float:
    """What a key gets of an exact log's admissions, asking at random at 1.1 times its quota."""
    amount, period = quotas[0]
    spec = pool(*((calls * size, seconds) for calls, seconds in quotas))
    keys, dice, limits = MemoryKeys(), random.Random(1), limits_of(spec)
    exact: list[float] = []
    now, admitted = 0.0, 0
    # Under a heavier load a key spends in bursts, and the gaps between them hide the loss.
    while (now := now + dice.expovariate(1.1 * amount / period)) < 40 * period:
        admitted += keys.count(spec, [KeyCount("k", [size], limits)], 1.8e9 + now)[0].allowed
        if len(exact) < amount or exact[-int(amount)] <= now - period:
            exact.append(now)
    return admitted / len(exact)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--binary", help="a Redis server, in place of the bundled Valkey")
    options = parser.parse_args()
    with Server(binary=options.binary) as redis:
        asyncio.run(measure(redis, options.keys))
    for amount in (10, 100, 1000):
        # These fill as fast as they can without being the ones that refuse.
        others = [(amount * minutes, 60 * minutes) for minutes in (60, 1440, 10080)]
        alone, beside = use((amount, 60)), use((amount, 60), *others)
        print(f"use of {amount}/min: {alone:.1%} alone, {beside:.1%} beside three other quotas")
    close = [(100, 60), (220, 120), (330, 180), (440, 240)]
    whole, fractions = use(*close), use(*close, size=1.1)
    print(f"use of 100/min beside 2, 3 and 4 min: {whole:.1%}, or {fractions:.1%} in fractions")


if __name__ == "__main__":
    main()
