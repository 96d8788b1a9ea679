"""How much of a quota 50 greedy processes use, on a simulated clock: python -m benchmarks.quotas"""

import itertools
import random
from bisect import bisect_left

from benchmarks.callers import SimulatedLimiter
from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation.world import World

PROCESSES, RATE, AMOUNT, PERIOD, WINDOWS = 50, 100.0, 1500, 60.0, 3
#: Seconds that a simulated message takes.
DELAY = 0.0005


def admissions(quota: QuotaSpec, replicas: int, *, waits: bool) -> list[float]:
    """When each call was admitted. Callers that do not wait offer one and a half times the rate."""
    resource = ResourceSpec("n", RATE, rate=True, quotas=(quota,))
    world, rng = World([PoolSpec("p", "level", (resource,))], replicas=replicas), random.Random(0)
    world.delay = DELAY
    limiters = [SimulatedLimiter(world, "p") for _ in range(PROCESSES)]
    world.run(1.0)

    def call() -> None:
        rng.choice(limiters).try_acquire()
        world.at(world.now + rng.expovariate(1.5 * RATE), call)

    for limiter in limiters if waits else ():
        limiter.saturate()
    if not waits:
        call()
    world.run_until((WINDOWS - 1) * PERIOD + 2 * AMOUNT / RATE)
    return sorted(at for limiter in limiters for at, _ in limiter.admitted)


def use(quota: QuotaSpec, times: list[float]) -> tuple[float, int]:
    """The part of the quota that was used, and the most that any window admitted."""
    starts = times if quota.resets is None else [PERIOD * n for n in range(WINDOWS)]
    most = max(bisect_left(times, at + PERIOD) - bisect_left(times, at) for at in starts)
    used = len(times) / (WINDOWS * AMOUNT)
    if quota.resets is None:
        # An exact window would admit each call one period after the call that it replaces.
        gaps = [later - earlier for earlier, later in zip(times, times[AMOUNT:], strict=False)]
        used *= PERIOD * len(gaps) / sum(gaps)
    return used, most


def main() -> None:
    rows = []
    for zone, waits, replicas in itertools.product((None, "UTC"), (True, False), (1, 2)):
        quota = QuotaSpec(AMOUNT, PERIOD, zone)
        used, most = use(quota, admissions(quota, replicas, waits=waits))
        kind, calls = "calendar" if zone else "sliding", "wait" if waits else "try"
        rows.append([kind, calls, str(replicas), f"{used:.2%}", f"{most:,}"])
    print(f"{PROCESSES} processes on {RATE:g}/s with a quota of {AMOUNT:,}/min")
    print(table(["WINDOW", "CALLERS", "REPLICAS", "USED", "FULLEST WINDOW"], rows))


if __name__ == "__main__":
    main()
