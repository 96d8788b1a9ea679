"""What a draw from the reserve costs, and how seldom a busy limiter needs one."""

import itertools
import multiprocessing
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from benchmarks.contenders import OURS, QUOTAS
from benchmarks.drawer import always_drawing, draw_flat_out
from benchmarks.scale import cpu_seconds
from commonpool._limiter.trips import Trips

_SECONDS, _STARTUP = 4.0, 120.0
#: How many clients draw at once, and with how many threads each.
CROWDS = ((8, 1), (2, 8))
#: Clients in one process share its GIL, and so leave a replica idle. This many have their own.
PROCESSES = 8


def draw_cost(contenders):
    """One caller's median draw in seconds, and each crowd's draws for a second of CPU."""

    def draws(decide):
        times, end = [], time.perf_counter() + _SECONDS
        while (before := time.perf_counter()) < end:
            if decide():
                times.append(time.perf_counter() - before)
        return times

    def per_cpu_second(clients, each):
        with (
            contenders.open(OURS, "ample", ["default"] * clients) as limiters,
            ThreadPoolExecutor(clients * each) as threads,
        ):
            before = _cpu(contenders)
            count = sum(map(len, threads.map(draws, limiters * each)))
            return count / (_cpu(contenders) - before)

    with always_drawing():
        with contenders.open(OURS, "ample") as [decide]:
            median = statistics.median(draws(decide))
        return median, [per_cpu_second(*crowd) for crowd in CROWDS]


def draws_from_processes(contenders):
    """Draws for a second of the replicas' CPU, when each client is a process with one caller."""
    context = multiprocessing.get_context("spawn")
    gate, counts = context.Barrier(PROCESSES + 1, timeout=_STARTUP), context.Queue()
    addresses = itertools.cycle(broker.address for broker in contenders.brokers)
    clients = [
        context.Process(target=draw_flat_out, args=(next(addresses), _SECONDS, gate, counts))
        for _ in range(PROCESSES)
    ]
    for client in clients:
        client.start()
    gate.wait()
    before = _cpu(contenders)
    draws = sum(counts.get(timeout=_STARTUP) for _ in clients)
    spent = _cpu(contenders) - before
    for client in clients:
        client.join()
    return draws / spent


def _cpu(contenders):
    return sum(cpu_seconds(broker) for broker in contenders.brokers)


def local_part(contenders, offer, load):
    """The part of four busy limiters' calls that needs no trip, once they have settled."""
    rates = [QUOTAS["shared"] * load / 4] * 4
    with (
        contenders.open(OURS, "shared", ["default"] * 4) as limiters,
        mock.patch.object(Trips, "_trip", autospec=True, side_effect=Trips._trip) as trips,
    ):
        # A limiter whose trips take barely a twentieth of its time takes a rate after 2.5 s.
        offer(limiters, rates, 4.0, seed=1)
        trips.reset_mock()
        tried, *_ = offer(limiters, rates, 6.0)
        return 1 - trips.call_count / tried.sum()
