"""What one replica can carry: python -m benchmarks.scale [PART…]"""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from functools import partial

import psutil

from commonpool import Client
from commonpool._transport.settings import Settings
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.cli.tables import table
from commonpool_broker.load import report
from commonpool_broker.load.records import Plan
from commonpool_broker.load.run import run_load
from tests.live import eventually, metric
from tests.redis_servers import Server

_COLUMNS = {
    "CPU": lambda run: f"{run['broker']['cpu']:.1%}",
    "MB": lambda run: f"{run['memory'][0] / 1e6:.0f}→{run['memory'][1] / 1e6:.0f}",
    "ROUNDS/s": lambda run: f"{run['broker']['rounds'] / run['duration']:.2f}",
    "REDIS/s": lambda run: f"{run['commands'] / run['duration']:.0f}",
    "BYTES/ROUND": lambda run: f"{sum(run['per_round'][n] for n in _BYTES):,.0f}",
    "TO GRANT p50/p99 ms": lambda run: _spread(run["want_to_grant"]),
    "LAG p50/p99 ms": lambda run: _spread(run["round_lag"]),
    "USE": lambda run: f"{run['resources']['units']['use']:.1%}",
    "OVER": lambda run: f"{run['resources']['units']['overshoot']:.0%}",
    "LOST": lambda run: str(run["leases_lost"]),
    "GENERATOR": lambda run: f"{run['generator']['busy']:.0%}",
}
_BYTES = ("bytes_sent", "bytes_received")


def _spread(times):
    return f"{times['p50'] * 1e3:,.0f}/{times['p99'] * 1e3:,.0f}" if times["count"] else "-"


def cpu_seconds(server):
    return sum(psutil.Process(server.process.pid).cpu_times()[:2])


@contextlib.contextmanager
def _starved(broker, part):
    """Has the broker share one core with so many busy loops that it gets about that part of it."""
    core = {min(os.sched_getaffinity(0))}
    spin = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"
    # Linux may share a core out by session, and the broker has one of its own.
    start = partial(subprocess.Popen, [sys.executable, "-c", spin], start_new_session=True)
    loops = [start() for _ in range(round(1 / part) - 1)]
    try:
        threads = psutil.Process(broker.process.pid).threads()
        for task in [*(thread.id for thread in threads), *(loop.pid for loop in loops)]:
            os.sched_setaffinity(task, core)
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def load(clients, demand, *, agents=1, policy="level", period=1.0, seconds=20.0, cpu=None):
    """A load test's summary, on a Redis of its own. `cpu` is the most that the broker may use."""
    capacity = max(clients * agents // 3, 1) if policy == "binary" else 1_000_000
    config = (
        f"pools: {{p: {{policy: {policy}, round: {period}s, resources: {{units: {capacity}}}}}}}"
    )
    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(Server())
        broker = stack.enter_context(LocalBroker(config, ["--redis", redis.url]))
        eventually(lambda: metric(broker, "commonpool_recovering") == 0, every=0.5)
        limit = stack.enter_context(contextlib.ExitStack())

        def gauge():
            reading = {
                "cpu": cpu_seconds(broker),
                "memory": psutil.Process(broker.process.pid).memory_info().rss,
                "commands": redis.client.info("stats")["total_commands_processed"],
            }
            limit.close()
            reading["rounds"] = metric(broker, "commonpool_rounds_total")
            if cpu and not readings:
                limit.enter_context(_starved(broker, cpu))
            readings.append(reading)
            return reading

        readings = []
        plan = Plan(
            Settings(broker.address, None, False), "p", "", clients, agents, seconds, demand, 0
        )
        outcome = run_load(plan, 1, gauge=gauge)
    before, after = readings
    return report.summarise(plan, outcome, report.series(plan, outcome)) | {
        "memory": (before["memory"], after["memory"]),
        "commands": after["commands"] - before["commands"],
    }


def _show(title, runs):
    rows = [[name, *(read(run) for read in _COLUMNS.values())] for name, run in runs.items()]
    print(f"{title}\n{table(['', *_COLUMNS], rows)}\n", flush=True)


def rest():
    runs = {f"{n:,} members": load(n, "steady") for n in (10, 500, 5000)}
    _show("At rest", runs)


def changing():
    runs = {f"{n:,} members": load(n, "changing") for n in (10, 500, 1000)}
    _show("Every member changes its want in every 1 s round", runs)


def rounds():
    runs = {f"{n:,} members": load(n, "steady", policy="aimd", period=5) for n in (10, 500, 5000)}
    _show("Every member answers every 5 s round, under aimd", runs)


def agents():
    runs = {
        f"{policy}, {10 * each:,} agents": load(10, "changing", agents=each, policy=policy)
        for policy in ("level", "aimd", "binary")
        for each in (1, 100_000)
    }
    _show("Ten members that change their wants in every 1 s round", runs)


def overload():
    free = load(1000, "changing")
    starved = load(1000, "changing", seconds=60, cpu=free["broker"]["cpu"] / 3)
    _show("1,000 changing members", {"as it is": free, "a third of the CPU it needs": starved})


def _resting(pools, members, seconds):
    """The broker's CPU and Redis's, with the members of one client spread over the pools."""
    names = [f"p{number}" for number in range(pools)]
    config = "pools:\n" + "".join(f"  {n}: {{policy: level, resources: {{r: 9}}}}\n" for n in names)
    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(Server())
        broker = stack.enter_context(LocalBroker(config, ["--redis", redis.url]))
        client = stack.enter_context(Client(broker.address, timeout=60))
        for number in range(members):
            client.join(names[number % pools], want={"r": 0.01})
        # The first recovery, and then the last of the full writes.
        time.sleep(20)
        before = cpu_seconds(broker), cpu_seconds(redis)
        time.sleep(seconds)
        after = cpu_seconds(broker), cpu_seconds(redis)
        assert metric(broker, "commonpool_members", pool="p0") == members // pools
    return [f"{(end - start) / seconds:.1%}" for start, end in zip(before, after, strict=True)]


def pools(seconds=30.0):
    cases = [(1, 500), (500, 500), (2000, 0)]
    rows = [[*map(str, case), *_resting(*case, seconds)] for case in cases]
    print(f"At rest\n{table(['POOLS', 'MEMBERS', 'BROKER CPU', 'REDIS CPU'], rows)}\n")


def main():
    parts = {part.__name__: part for part in (rest, changing, rounds, agents, overload, pools)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; use {', '.join(parts)}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
