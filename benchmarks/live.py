"""The policies over real gRPC and Redis, measured at the clients: python -m benchmarks.live"""

import contextlib
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np

from commonpool import Client
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.live import LivePool, config_for, untuned, with_pool
from commonpool_broker.simulation.optimum import optimum
from commonpool_broker.simulation.scenario import Cohort, Scenario

_SAMPLE = 0.005


@contextlib.contextmanager
def running(scenario):
    """A broker for the scenario, and its clients."""
    config = config_for([scenario.pool])
    with LocalBroker(config) as broker, LivePool(broker.address, scenario) as pool:
        yield broker, pool


def play(pool, rounds):
    """The reading after that many rounds."""
    while pool.round < rounds:
        time.sleep(_SAMPLE)
        pool.sample()
    return pool.read()


def papers():
    for scenario, rounds in ((paper.divisible(members=6), 2000), (paper.binary(members=6), 1000)):
        with running(with_pool(scenario, round=0.02)) as (_, pool):
            reading = play(pool, rounds)
        print(
            f"{scenario.pool.name}, 6 clients, {rounds:,} rounds of 20 ms: "
            f"error {reading.error:.1%}, use {reading.use:.1%}, overshoot {reading.overshoot:.1%}"
        )


def newcomer(trials=10):
    start = untuned(paper.divisible(members=6), "level")
    late = paper.divisible(seed=1, agents=1).cohorts[0]
    share = optimum(replace(start, cohorts=[*start.cohorts, late]))[0, -1]
    times = []
    with running(start) as (broker, _):
        for _ in range(trials):
            time.sleep(2 + np.random.default_rng().uniform(0, start.pool.round))
            began = time.monotonic()
            with Client(broker.address) as client:
                joined = client.join(start.pool.name, cost=late.cost)
                while joined.granted["r1"] < 0.9 * share:
                    joined.wait(timeout=1)
                times.append((time.monotonic() - began) / start.pool.round)
    print(f"level, a newcomer among 60 has 90% of its share: {max(times):.2f} rounds at worst")


def slots_held(seconds=20):
    with running(untuned(paper.binary(members=6), "binary")) as (_, pool):
        held, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(_SAMPLE)
            held.append(pool.sample().sum() / 800)
    print(f"binary, 900 agents, 250 ms rounds: slots are held {np.mean(held):.1%} of the time")


def capacity_cut():
    def by_file(broker):
        lowered = replace(spec, resources=(ResourceSpec("r", 10),))
        broker.config.write_text(config_for([lowered]))

    def by_command(broker):
        words = ["pool", "set-capacity", "pool", "r=10", "--broker", broker.address]
        subprocess.run([sys.executable, "-m", "commonpool_broker", *words], capture_output=True)

    for policy in ("level", "aimd", "binary"):
        spec = PoolSpec("pool", policy, (ResourceSpec("r", 100),))
        for cut in (by_file, by_command):
            with running(Scenario(spec, [Cohort(10)] * 20)) as (broker, pool):
                time.sleep(3)
                began, cutting = time.monotonic(), threading.Thread(target=cut, args=(broker,))
                cutting.start()
                over_until = began
                while time.monotonic() < began + 4:
                    time.sleep(_SAMPLE)
                    if pool.sample()[0] > 10 * (1 + 1e-9):
                        over_until = time.monotonic()
                cutting.join()
            way = cut.__name__.replace("_", " ")
            print(f"{policy}, 20 clients, 100 cut to 10 {way}: {over_until - began:.2f} s")


if __name__ == "__main__":
    for part in (papers, newcomer, slots_held, capacity_cut):
        part()
