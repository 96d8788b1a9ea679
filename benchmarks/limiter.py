"""Measures the limiter: saturated, waking among idle ones, and on a trace of LLM requests.

python -m benchmarks.limiter [--trace FILE] [--only saturation|waking|trace]
"""

import argparse
import contextlib
import csv
import itertools
import multiprocessing
import random
import sys
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.callers import SimulatedLimiter
from commonpool import Client, WaitTimeoutError
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.simulation.world import World

CONFIG = """
pools:
  saturated: {policy: level, resources: {requests: 1000/s}}
  sleepy: {policy: level, resources: {requests: 10/s}}
"""
BURST, TIMEOUT = 1.0, 5.0
#: Seconds that a simulated message takes.
DELAY = 0.0005


class Request(NamedTuple):
    time: float
    service: str
    tokens: float


def worst_excess(permits: Sequence[tuple[float, float, float]], rate: float) -> float:
    """The most by which any interval's permits pass `rate` × its length.

    A permit is (earliest, latest, amount). It counts in an interval only if it surely fell there,
    so a process that is descheduled beside its clock reading cannot fake a burst.
    """
    earliest, latest, amounts = np.array(sorted(permits, key=lambda permit: permit[1])).T
    worst = 0.0
    # An interval that is worst begins at a permit; a few thousand of them are tried.
    for start in np.sort(earliest)[:: max(len(earliest) // 4000, 1)]:
        inside = earliest >= start
        worst = max(worst, (amounts[inside].cumsum() - rate * (latest[inside] - start)).max())
    return float(worst)


def _saturate(address: str, together, seconds: float) -> list[tuple[float, float, float]]:
    permits = []
    with Client(address, timeout=60) as client:
        together.wait(120)
        before = time.monotonic()
        end, limiter = before + seconds, client.limiter("saturated")
        with contextlib.suppress(WaitTimeoutError):
            while before < end:
                limiter.acquire(timeout=end - before)
                permits.append((before, before := time.monotonic(), 1.0))
    return permits


def saturation(address: str, processes: int = 8, seconds: float = 30.0) -> dict[str, float]:
    """Processes that each acquire in a loop from 1,000/s, timed from before they join."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(processes, context) as pool:
        together = manager.Barrier(processes)
        runs = [pool.submit(_saturate, address, together, seconds) for _ in range(processes)]
        each = [run.result() for run in runs]
    permits = [permit for own in each for permit in own]
    span = max(latest for _, latest, _ in permits) - min(earliest for earliest, _, _ in permits)
    return {
        "permits": len(permits),
        "part of the rate": len(permits) / (1000 * max(span, seconds)),
        "worst interval, in bursts": worst_excess(permits, 1000) / (1000 * BURST),
        "fewest to a process": min(map(len, each)),
        "most to a process": max(map(len, each)),
    }


def waking(address: str, idle: int = 200, seconds: float = 10.0) -> dict[str, float]:
    """One limiter that starts to acquire in a loop from 10/s, among others that stay idle."""
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(Client(address, timeout=60)) for _ in range(idle + 1)]
        limiter = [client.limiter("sleepy") for client in clients][0]  # noqa: RUF015
        # So that what it was given while it was alone has been shared out.
        time.sleep(1)
        start = time.monotonic()
        limiter.acquire(timeout=60)
        first, permits = time.monotonic(), 0
        with contextlib.suppress(WaitTimeoutError):
            while (left := first + seconds - time.monotonic()) > 0:
                limiter.acquire(timeout=left)
                permits += 1
    return {"seconds to the first permit": first - start, "permits a second": permits / seconds}


def central(
    requests: Sequence[Request], rate: float, timeout: float = TIMEOUT
) -> tuple[float, list[float]]:
    """The tokens that one first-come-first-served bucket serves, and each served request's wait.

    It starts full, and a request that it cannot serve in time costs nothing.
    """
    served, waits = 0.0, []
    level, now = rate * BURST, 0.0
    for arrival, _, tokens in requests:
        start = max(arrival, now)
        have = min(level + (start - now) * rate, rate * BURST)
        if (go := start + max(tokens - have, 0.0) / rate) <= arrival + timeout:
            level, now, served = max(have - tokens, 0.0), go, served + tokens
            waits.append(go - arrival)
    return served, waits


def central_by_weight(requests: Sequence[Request], rate: float, timeout: float) -> float:
    """The tokens that the same bucket serves, if its line takes the services in equal turns.

    A service that is within its share then never queues behind another's backlog. So there is less
    backlog to serve when a rush ends, and a little less is served in all.
    """
    lines: dict[str, deque[Request]] = {request.service: deque() for request in requests}
    turns = dict.fromkeys(sorted(lines), 0.0)
    served, level, now, present = 0.0, rate * BURST, 0.0, 0.0
    for arrival in [*requests, None]:
        while waiting := [name for name in turns if lines[name]]:
            name = min(waiting, key=lambda name: (max(turns[name], present), lines[name][0].time))
            asked_at, _, tokens = lines[name][0]
            if (go := now + max(tokens - level, 0.0) / rate) <= asked_at + timeout:
                if arrival and go > arrival.time:
                    break
                level, now, served = max(level - tokens, 0.0), go, served + tokens
                present = max(turns[name], present)
                turns[name] = present + tokens
            lines[name].popleft()
        if arrival:
            level, now = min(level + (arrival.time - now) * rate, rate * BURST), arrival.time
            lines[arrival.service].append(arrival)
    return served


def replay(
    requests: Sequence[Request],
    rate: float,
    *,
    processes: int = 10,
    timeout: float = TIMEOUT,
    replicas: int = 1,
    one_tenant: bool = False,
) -> dict[str, float]:
    """Each request goes to one of its service's processes at random. A service is a tenant."""
    spec = PoolSpec("llm", "level", (ResourceSpec("tokens", rate, True),))
    world, choose = World([spec], replicas=replicas), random.Random(0).choice
    world.delay = DELAY
    names = sorted({request.service for request in requests})
    services = {
        name: [
            SimulatedLimiter(world, "llm", "" if one_tenant else name)
            for _ in range(processes // len(names))
        ]
        for name in names
    }
    world.run(2 * BURST)
    start, waits = world.now, []

    def call(request: Request) -> None:
        def note(admitted: bool) -> None:
            waits.extend([world.now - start - request.time] * admitted)

        limiter = choose(services[request.service])
        if timeout:
            limiter.acquire(request.tokens, timeout, note)
        else:
            limiter.try_acquire(request.tokens, note)

    for request in requests:
        world.at(start + request.time, partial(call, request))
    world.run(requests[-1].time + timeout + 1)
    permits = [(t, t, n) for own in services.values() for one in own for t, n in one.admitted]
    by_central, central_waits = central(requests, rate, timeout)
    by_weight = by_central if one_tenant else central_by_weight(requests, rate, timeout)
    return {
        "central serves": by_central / sum(request.tokens for request in requests),
        "we serve, of that": sum(n for *_, n in permits) / by_central,
        "central with weights, of that": by_weight / by_central,
        "p99 wait": float(np.percentile(waits, 99)),
        "central's": float(np.percentile(central_waits, 99)),
        "worst interval, in bursts": worst_excess(permits, rate) / (rate * BURST),
    }


def trace_table(requests: Sequence[Request]) -> None:
    """Replays the trace in every setting. Waits are compared in one tenant, as weights reorder."""
    print("The trace on a simulated clock")
    settings = itertools.product((15_000, 30_000), (10, 200), (1, 2), (0.0, TIMEOUT), (False, True))
    for rate, processes, replicas, timeout, one_tenant in settings:
        if timeout or not one_tenant:
            figures = replay(
                requests,
                rate,
                processes=processes,
                timeout=timeout,
                replicas=replicas,
                one_tenant=one_tenant,
            )
            print(
                f"  {rate:,}/s, {processes} processes, replicas {replicas}, wait {timeout:g} s,",
                "one tenant:" if one_tenant else "a tenant for each service:",
                ", ".join(f"{name} {value:.4f}" for name, value in figures.items()),
                flush=True,
            )


def read_trace(path: Path) -> list[Request]:
    """A CSV file with the columns time, service and tokens."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    if not rows:
        raise ValueError("it has no rows")
    return sorted(Request(float(r["time"]), r["service"], float(r["tokens"])) for r in rows)


def _show(title: str, figures: dict[str, float]) -> None:
    print(title, *(f"  {name:34}{value:>12,.5g}" for name, value in figures.items()), sep="\n")
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trace", type=Path, help="a CSV file of time,service,tokens")
    parser.add_argument("--only", choices=["saturation", "waking", "trace"])
    args = parser.parse_args()
    if args.only == "trace" and not args.trace:
        parser.error("--only trace needs --trace FILE")
    try:
        requests = read_trace(args.trace) if args.trace else []
    except (OSError, KeyError, TypeError, ValueError) as error:
        parser.error(f"cannot read {args.trace} as CSV of time,service,tokens: {error}")
    if args.only != "trace":
        with LocalBroker(CONFIG) as broker:
            if args.only != "waking":
                _show("8 processes saturate 1,000/s for 30 s", saturation(broker.address))
            if args.only != "saturation":
                _show("One wakes among 200 idle on 10/s", waking(broker.address))
    if requests and args.only in (None, "trace"):
        trace_table(requests)


if __name__ == "__main__":
    main()
