"""Commonpool's limiter beside Redis-backed ones and a bare bucket: python -m benchmarks.peers"""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import numpy as np

from benchmarks import keyed
from benchmarks.contenders import FLOOR, OURS, QUOTAS, Contenders
from benchmarks.draws import CROWDS, PROCESSES, draw_cost, draws_from_processes, local_part
from commonpool_broker.cli.flags import add_plot
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation.plots import picture

_BATCH, _REPEATS, _QUEUES = 500, 5, 3
_WARM_UP, _MEASURED = 2.0, 6.0
_WAITING, _POLL, _RECOVER = 40, 0.01, 15.0


def throughput(decide, seconds):
    """Decisions a second on one thread, and how many were made."""
    made, began = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - began) < seconds:
        for _ in range(_BATCH):
            decide()
        made += _BATCH
    return made / elapsed, made


def latencies(decide, seconds):
    """The median and the 99th percentile, which include one reading of the clock."""
    clock, times = time.perf_counter, []
    end = clock() + seconds
    while (before := clock()) < end:
        decide()
        times.append(clock() - before)
    return np.percentile(times, [50, 99])


def speed(contenders):
    """Contenders take turns, so that a slow spell of the machine falls on all alike."""
    runs = {name: [] for name in contenders.names}
    for _ in range(_REPEATS):
        for name, own in runs.items():
            with contenders.open(name, "ample") as [decide]:
                throughput(decide, 0.3)
                before = contenders.commands(name)
                admitting, made = throughput(decide, 0.6)
                commands = (contenders.commands(name) - before) * 1000 / made
                p50, p99 = latencies(decide, 0.3)
                assert decide(), f"{name} refused within an ample quota"
            with contenders.open(name, "tight") as [decide]:
                refusing, _ = throughput(decide, 0.4)
            own.append((admitting, refusing, p50, p99, commands))
    return {name: np.median(own, axis=0) for name, own in runs.items()}


def offer(limiters, rates, seconds, seed=0):
    """Tries each limiter at random times, at its mean rate. Gives counts of tried and admitted."""
    rng = np.random.default_rng(seed)
    count = round(sum(rates) * seconds)
    times = np.sort(rng.uniform(0, seconds, count)).tolist()
    who = rng.choice(len(rates), count, p=np.divide(rates, sum(rates))).tolist()
    admitted, began = np.zeros(len(rates)), time.perf_counter()
    for at, index in zip(times, who, strict=True):
        if (early := began + at - time.perf_counter()) > 0:
            time.sleep(early)
        admitted[index] += bool(limiters[index]())
    return np.bincount(who, minlength=len(rates)), admitted, time.perf_counter() - began


def queue(contenders, name):
    """Forty processes wait for one permit each. Gives an exact bucket's mean wait over theirs.

    The peers have no queue, so their callers try again every 10 ms.
    """

    def wait(decide):
        while decide() is False:
            time.sleep(_POLL)
        return time.perf_counter() - began

    rate = QUOTAS["queue"]
    with contenders.open(name, "queue", ["default"] * _WAITING) as limiters:
        time.sleep(_WARM_UP)
        with ThreadPoolExecutor(_WAITING) as threads:
            began = time.perf_counter()
            waits = list(threads.map(wait, limiters))
    exact = [max(number + 1 - rate, 0) / rate for number in range(_WAITING)]
    return statistics.mean(exact) / statistics.mean(waits)


def large(contenders, name):
    """The part of their tokens that 8 processes get, with large requests at half of the quota."""
    rng, rate = np.random.default_rng(0), QUOTAS["large"]
    sizes = rng.integers(rate // 60, rate * 4 // 15, size=40).tolist()
    times = np.sort(rng.uniform(0, 2 * sum(sizes) / rate, len(sizes))).tolist()
    with contenders.open(name, "large", ["default"] * 8) as limiters:
        time.sleep(_WARM_UP)
        admitted, began = 0, time.perf_counter()
        for at, size in zip(times, sizes, strict=True):
            time.sleep(max(began + at - time.perf_counter(), 0))
            admitted += size * bool(limiters[rng.integers(len(limiters))](size))
    return admitted / sum(sizes)


def sharing(contenders, name):
    """How contenders divide a quota between processes that do not wait for a permit."""
    with contenders.open(name, "shared", ["greedy"] * 4 + ["modest"]) as limiters:
        rates = [600] * 4 + [200]
        offer(limiters, rates, _WARM_UP, seed=1)
        tried, admitted, seconds = offer(limiters, rates, _MEASURED)
    used, modest = admitted.sum() / (QUOTAS["shared"] * seconds), admitted[-1] / tried[-1]
    with contenders.open(name, "scattered", ["default"] * 20) as limiters:
        offer(limiters, [4] * 20, _WARM_UP, seed=1)
        tried, admitted, _ = offer(limiters, [4] * 20, _MEASURED)
    with contenders.open(name, "sudden", ["default"] * 20) as limiters:
        time.sleep(_WARM_UP)
        sudden = statistics.mean(bool(limiters[0]()) for _ in range(QUOTAS["sudden"]))
    began = time.perf_counter()
    with contenders.open(name, "ample") as [decide]:
        decide()
        first = time.perf_counter() - began
    scattered = admitted.sum() / tried.sum()
    waits = statistics.median(queue(contenders, name) for _ in range(_QUEUES))
    return used, modest, scattered, sudden, large(contenders, name), waits, first


def traffic(contenders, name):
    """Redis commands a second while one process makes 10, and then 3,000, decisions a second."""
    counts = []
    for rate in (10, 3000):
        with contenders.open(name, "ample") as limiters:
            offer(limiters, [rate], 1.0, seed=1)
            before = contenders.commands(name)
            *_, seconds = offer(limiters, [rate], 4.0)
            counts.append((contenders.commands(name) - before) / seconds)
    return counts


def draw(path, speeds, shares):
    names = [name for name in speeds if name != FLOOR][::-1]
    colours = ["C0" if name == OURS else "0.7" for name in names]
    with picture(path, 9, 2.9) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        bars = left.barh(names, [speeds[name][0] for name in names], color=colours)
        left.bar_label(bars, fmt=lambda value: f"{float(f'{value:.2g}'):,.0f}", padding=3)
        left.set_title("Decisions a second on one thread", loc="left")
        bars = right.barh(names, [shares[name][1] for name in names], color=colours)
        right.bar_label(bars, fmt="{:.0%}", padding=3)
        right.set_title("A modest tenant's calls admitted\nbeside a greedy one", loc="left")
        for panel in (left, right):
            panel.margins(x=0.25)
            panel.set_xticks([])
            panel.spines["bottom"].set_visible(False)


def _show(title, header, rows):
    print(f"\n{title}\n{table(['', *header], rows)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_plot(parser)
    parser.add_argument("--replicas", type=int, choices=[1, 2], default=1)
    parser.add_argument("--ours", action="store_true", help="leave the peers out of the sharing")
    options = parser.parse_args()
    if options.ours and options.plot:
        parser.error("the picture needs the peers; leave out --ours or --plot")
    print("This takes about eight minutes.", flush=True)
    with Contenders() as contenders:
        contenders.start(options.replicas)
        libraries = [f"{n} {version(n)}" for n in ("limits", "pyrate-limiter", "throttled-py")]
        print(f"{contenders.redis_version()} on loopback; {', '.join(libraries)}")
        speeds = speed(contenders)
        _show(
            f"Decisions on one thread, median of {_REPEATS} runs",
            ["ADMITS/s", "REFUSALS/s", "p50 µs", "p99 µs", "REDIS COMMANDS PER 1,000"],
            [
                [
                    name,
                    f"{a:,.0f}",
                    f"{r:,.0f}",
                    f"{p50 * 1e6:.1f}",
                    f"{p99 * 1e6:.1f}",
                    f"{c:,.2f}",
                ]
                for name, (a, r, p50, p99, c) in speeds.items()
            ],
        )
        fastest = np.max([speeds[name][:2] for name in contenders.peers], axis=0)
        for rival, theirs in (
            ("the fastest peer", fastest),
            ("the bare bucket", speeds[FLOOR][:2]),
        ):
            admits, refuses = speeds[OURS][:2] / theirs
            print(f"{OURS} admits {admits:.2f} and refuses {refuses:.2f} times as fast as {rival}")
        for load in (0.5, 3):
            part = local_part(contenders, offer, load)
            print(f"At {load:g} times capacity, busy limiters decide {part:.2%} of calls locally")
        median, per_second = draw_cost(contenders)
        ratio = median / min(speeds[name][2] for name in contenders.peers)
        print(f"A draw takes {median * 1e6:.0f} µs, {ratio:.1f} times the fastest peer's decision")
        for (clients, threads), count in zip(CROWDS, per_second, strict=True):
            print(
                f"{clients} clients × {threads} threads: {count:,.0f} draws a replica's CPU-second"
            )
        count = draws_from_processes(contenders)
        print(f"{PROCESSES} processes × 1 thread: {count:,.0f} draws a replica's CPU-second")
        # The draws keep the replica so busy that it slows its rounds for a while.
        time.sleep(_RECOVER)
        shared = [OURS] if options.ours else [OURS, *contenders.peers]
        _show(
            "Redis commands a second",
            ["AT 10 DECISIONS/s", "AT 3,000"],
            [[name, *(f"{c:,.0f}" for c in traffic(contenders, name))] for name in shared[:2]],
        )
        shares = {name: sharing(contenders, name) for name in shared}
        _show(
            "Sharing\n"
            "  used, modest: on 1,000/s, four greedy processes try 2,400/s and a modest one 200/s\n"
            "  scattered: admitted on 100/s, when 20 processes try 4/s each\n"
            "  sudden: admitted on 100/s, when one of 20 idle processes tries 100 at once\n"
            "  large: tokens admitted on 10,000/s, from requests of 166 to 2,666 at half load\n"
            "  queue: an exact bucket's mean wait ÷ the mean wait, when 40 wait once on 10/s\n"
            f"    (the median of {_QUEUES} runs)\n"
            "  first: from opening a connection to the first decision",
            ["USED", "MODEST", "SCATTERED", "SUDDEN", "LARGE", "QUEUE", "FIRST"],
            [
                [name, *(f"{part:.1%}" for part in parts), f"{first * 1e3:.0f} ms"]
                for name, (*parts, first) in shares.items()
            ],
        )
    print()
    keyed.measure()
    if options.plot:
        draw(options.plot, speeds, shares)


if __name__ == "__main__":
    main()
