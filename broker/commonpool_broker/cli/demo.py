"""`commonpool demo`"""

import argparse
import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

from commonpool_broker.cli.flags import add_json, duration
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.live import LiveFigures, LivePool, config_for, untuned, with_pool
from commonpool_broker.simulation.scenario import Scenario

_ROUND, _MEMBERS = 0.03, 2
_SAMPLE, _DRAW, _PRINT = 0.01, 0.25, 2.0
_BARS, _CHART = "▁▂▃▄▅▆▇█", 24
_OPENING = """\
Real SDK clients share three pools through a real broker and Redis. The agents'
costs are those of Alam, Shorten, Wirth and Yu, and never leave the clients.

  divisible  60 agents share 15 and 20 units of two resources; no parameters
  binary     900 agents share 450 and 350 slots; no parameters
  paper      the divisible pool with the paper's own parameters and no ledger
"""
_CLOSING = """
Use is the average grant over capacity, and overshoot the most that clients were
seen to hold above it. Error is the distance of the agents' average grants from
the optimum of a planner who knows every cost.

Next: `commonpool serve` runs a broker for your own code to join."""

_History = dict[str, list[LiveFigures]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    parser.add_argument("--duration", type=duration, default=20.0, metavar="D", help="default: 20s")
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Plays the pools for the duration."""
    scenarios = _scenarios()
    if not options.json:
        print(_OPENING, flush=True)
    with contextlib.ExitStack() as stack:
        config = config_for(each.pool for each in scenarios)
        broker = stack.enter_context(LocalBroker(config, ["--http", "127.0.0.1:0"]))
        if not options.json:
            print(f"While it runs, the broker's web page is at http://{broker.http}/\n", flush=True)
        pools = [stack.enter_context(LivePool(broker.address, each)) for each in scenarios]
        history = _watch(pools, options.duration, stack.enter_context(_display(options.json)))
    if options.json:
        last = {name: readings[-1]._asdict() for name, readings in history.items()}
        print(json.dumps({"pools": last}, indent=2))
    else:
        print(_table(history, chart=_can_draw()), _CLOSING, sep="\n")
    return 0


def _scenarios() -> list[Scenario]:
    divisible, binary = paper.divisible(members=_MEMBERS), paper.binary(members=_MEMBERS)
    named = {
        "divisible": untuned(divisible, "aimd"),
        "binary": untuned(binary, "binary"),
        "paper": divisible,
    }
    return [with_pool(each, name=name, round=_ROUND) for name, each in named.items()]


def _watch(
    pools: list[LivePool], seconds: float, show: Callable[[float, _History], object]
) -> _History:
    history: _History = {pool.scenario.pool.name: [] for pool in pools}
    began, read_at, elapsed = time.monotonic(), 0.0, 0.0
    while elapsed < seconds:
        time.sleep(_SAMPLE)
        elapsed = time.monotonic() - began
        for pool in pools:
            pool.sample()
        if elapsed >= min(read_at, seconds):
            read_at = elapsed + _DRAW
            for readings, pool in zip(history.values(), pools, strict=True):
                readings.append(pool.read())
            show(elapsed, history)
    return history


@contextlib.contextmanager
def _display(silent: bool) -> Iterator[Callable[[float, _History], object]]:
    print_at = 0.0

    def print_line(elapsed: float, history: _History) -> None:
        nonlocal print_at
        if elapsed >= print_at:
            print_at += _PRINT
            errors = ", ".join(f"{name} {each[-1].error:6.1%}" for name, each in history.items())
            print(f"{elapsed:3.0f} s  error: {errors}", flush=True)

    if silent:
        yield lambda elapsed, history: None
    elif _can_draw():
        with Live(console=Console(), transient=True, auto_refresh=False) as live:
            yield lambda _, history: live.update(Text(_table(history, chart=True)), refresh=True)
    else:
        yield print_line
        print()


def _can_draw() -> bool:
    return sys.stdout.isatty() and sys.stdout.encoding.lower().startswith("utf")


def _table(history: _History, *, chart: bool) -> str:
    rows = []
    for name, readings in history.items():
        last = readings[-1]
        row = [name, f"{last.round:,}", f"{last.use:.1%}", f"{last.overshoot:.1%}"]
        rows.append([*row, f"{last.error:.1%}", _chart(readings) if chart else ""])
    return table(["POOL", "ROUND", "USE", "OVERSHOOT", "ERROR", "ERROR SO FAR" * chart], rows)


def _chart(readings: list[LiveFigures]) -> str:
    """Error from 0.3% to 100%, on a log scale."""
    shown = readings[:: math.ceil(len(readings) / _CHART)]
    heights = [min(max(math.log10(max(each.error, 1e-9)) / 2.5 + 1, 0.0), 1.0) for each in shown]
    return "".join(_BARS[round(height * (len(_BARS) - 1))] for height in heights)
