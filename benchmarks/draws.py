"""What a draw from the reserve costs, and how seldom a busy limiter needs one."""

import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from benchmarks.contenders import OURS, QUOTAS
from benchmarks.scale import cpu_seconds
from commonpool._limiter.callers import Callers

_CLIENTS, _SECONDS = 8, 4.0


def draw_cost(contenders):
    """One caller's median draw in seconds, and the draws of 8 clients for each second of CPU."""

    def draws(decide):
        times, end = [], time.perf_counter() + _SECONDS
        while (before := time.perf_counter()) < end:
            assert decide(), "a draw was refused within an ample quota"
            times.append(time.perf_counter() - before)
        return times

    def cpu():
        return sum(cpu_seconds(broker) for broker in contenders.brokers)

    # These callers would otherwise get a rate of their own, and stop drawing.
    with mock.patch("commonpool._limiter.busy._CALLS", math.inf):
        with contenders.open(OURS, "ample") as [decide]:
            median = statistics.median(draws(decide))
        with (
            contenders.open(OURS, "ample", ["default"] * _CLIENTS) as limiters,
            ThreadPoolExecutor(_CLIENTS) as threads,
        ):
            before = cpu()
            count = sum(map(len, threads.map(draws, limiters)))
            return median, count / (cpu() - before)


def local_part(contenders, offer, load):
    """The part of four busy limiters' calls that needs no trip, once they have settled."""
    rates = [QUOTAS["shared"] * load / 4] * 4
    with (
        contenders.open(OURS, "shared", ["default"] * 4) as limiters,
        mock.patch.object(
            Callers, "ask_once", autospec=True, side_effect=Callers.ask_once
        ) as trips,
    ):
        offer(limiters, rates, 2.0, seed=1)
        trips.reset_mock()
        tried, *_ = offer(limiters, rates, 6.0)
        return 1 - trips.call_count / tried.sum()
