"""`commonpool replay`"""

import argparse
import json
import math
import unicodedata
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from commonpool_broker.cli.flags import add_json, add_plot, checked
from commonpool_broker.cli.progress import progress_bar
from commonpool_broker.cli.tables import table
from commonpool_broker.config.pools import LONGEST_DURATION
from commonpool_broker.inputs.errors import InputError
from commonpool_broker.inputs.text import closest, excerpt, printable, quote, suggest
from commonpool_broker.inputs.units import format_amount, format_like, parse_amount, parse_duration
from commonpool_broker.model.spec import PoolSpec, ResourceSpec
from commonpool_broker.policy.controllers import CONTROLLERS
from commonpool_broker.simulation.replay import DEMAND, EQUAL, POOL, Replay
from commonpool_broker.simulation.replay_plot import draw
from commonpool_broker.simulation.trace import Trace, read_trace

_SHORTEST_ROUND = "10ms"
_LISTED_AGENTS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    add = parser.add_argument
    add("trace", type=Path, metavar="TRACE", help="a CSV file of time,agent,resource,demand")
    add("--policy", choices=list(CONTROLLERS), required=True)
    add(
        "--capacity",
        type=checked(_capacity),
        nargs="+",
        action="extend",
        required=True,
        metavar="NAME=AMOUNT",
        help="the capacity of each resource in the trace",
    )
    add("--round", type=checked(_round), required=True, metavar="DURATION", help="such as 60s")
    add_plot(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Shows what the pool would have served, compared with a fixed equal split."""
    with progress_bar() as progress:
        progress("reading", 0.0)
        trace = read_trace(options.trace)
        resources = _resources(trace, options.capacity)
        if CONTROLLERS[options.policy].in_slots:
            _check_slots(trace, resources)
        replay = Replay(trace, PoolSpec("replay", options.policy, resources, round=options.round))
        replay.run(lambda done: progress("replaying", done))
    summary = _summarise(replay)
    print(json.dumps(summary, indent=2) if options.json else _text(summary))
    if options.plot:
        draw(options.plot, f"{printable(options.trace.name)}: {_terms(summary)}", replay)
    return 0


def _capacity(text: str) -> ResourceSpec:
    name, _, amount = text.rpartition("=")
    if not name.strip():
        raise ValueError(f"{quote(text)} is not a capacity; write NAME=AMOUNT, after the trace")
    capacity, rate = parse_amount(amount)
    if not capacity:
        raise ValueError(f"{quote(text)} would serve nothing; use an amount above 0")
    return ResourceSpec(unicodedata.normalize("NFC", name.strip()), capacity, rate)


def _round(text: str) -> float:
    seconds = parse_duration(text)
    if not parse_duration(_SHORTEST_ROUND) <= seconds <= parse_duration(LONGEST_DURATION):
        raise ValueError(f"{quote(text)} is not from {_SHORTEST_ROUND} to {LONGEST_DURATION}")
    return seconds


def _resources(trace: Trace, capacities: list[ResourceSpec]) -> tuple[ResourceSpec, ...]:
    given: dict[str, ResourceSpec] = {}
    for resource in capacities:
        if (name := resource.name) in given:
            raise InputError(f"--capacity names {quote(name)} twice; keep only one")
        if name not in trace.resources:
            remedy = suggest(name, trace.resources)
            raise InputError(f"--capacity: {trace.source} has no resource {quote(name)}; {remedy}")
        given[name] = resource
    for place, name in enumerate(trace.resources):
        if name not in given:
            remedy = f"add --capacity {excerpt(name)}=AMOUNT"
            if near := closest(unicodedata.normalize("NFKC", name), given):
                remedy += f", or write it as {quote(near)} if it is that"
            line = trace.line[trace.resource == place].min()
            raise InputError(
                f"{trace.source}:{line}: resource: {quote(name)} has no capacity; {remedy}"
            )
    return tuple(given[name] for name in trace.resources)


def _check_slots(trace: Trace, resources: tuple[ResourceSpec, ...]) -> None:
    for resource in resources:
        if resource.rate or not resource.capacity.is_integer():
            raise InputError(
                f"--capacity: a binary pool counts slots; give {quote(resource.name)} a whole "
                "number, or use --policy level"
            )
    others = np.flatnonzero(~np.isin(trace.demand, (0, 1)))
    if others.size:
        row = others[trace.line[others].argmin()]
        raise InputError(
            f"{trace.source}:{trace.line[row]}: demand: {trace.demand[row]:g} is not 0 or 1, and "
            "an agent of a binary pool holds one slot or none; use --policy level"
        )


def _summarise(replay: Replay) -> dict[str, Any]:
    trace, spec, meter = replay.trace, replay.spec, replay.meter
    use, error = meter.use().tolist(), meter.error().tolist()
    # Keep twelve decimal places. In a sum over many agents, further digits are rounding error.
    peak = (meter.peak / replay.capacity).round(12).tolist()

    def figures(layer: int, place: int) -> dict[str, float]:
        return {
            "use": round(use[layer][place], 12),
            "error": round(error[layer][place], 12),
            "peak": peak[layer][place],
            "overshoot": max(peak[layer][place] - 1, 0.0),
        }

    def served(totals: list[float]) -> dict[str, float]:
        return {
            "demand": totals[DEMAND] / replay.end,
            "served": round(totals[POOL] / totals[DEMAND], 12),
            "equal_split": round(totals[EQUAL] / totals[DEMAND], 12),
        }

    return {
        "policy": spec.policy,
        "round": spec.round,
        "seconds": replay.end,
        "rounds": math.ceil(round(replay.end / spec.round, 6)),
        "busy_rounds": replay.busy_rounds,
        "messages": asdict(replay.messages),
        "resources": {
            r.name: {"capacity": r.capacity, "rate": r.rate}
            | figures(POOL, place)
            | {"equal_split": figures(EQUAL, place)}
            for place, r in enumerate(spec.resources)
        },
        "agents": {
            agent: {name: served(t) for name, t in zip(spec.names, own, strict=True) if t[DEMAND]}
            for agent, own in zip(trace.agents, meter.totals.T.tolist(), strict=True)
        },
    }


def _terms(summary: dict[str, Any]) -> str:
    agents = len(summary["agents"])
    period = f"rounds of {summary['round']:g} s"
    return f"{summary['policy']}, {agents:,} agent{'s' * (agents > 1)}, {period}"


def _text(summary: dict[str, Any]) -> str:
    resources = summary["resources"]
    rows = [
        [
            *(name, format_amount(r["capacity"], r["rate"]), label),
            *(f"{figures[key]:.2%}" for key in ("use", "error", "peak", "overshoot")),
        ]
        for name, r in resources.items()
        for label, figures in ((summary["policy"], r), ("equal split", r["equal_split"]))
    ]
    each = [(agent, *item) for agent, own in summary["agents"].items() for item in own.items()]
    each.sort(key=lambda entry: round(entry[2]["served"], 4))
    agents = [
        [
            *(agent, name),
            format_like(own["demand"], resources[name]["capacity"], resources[name]["rate"]),
            *(f"{own[key]:.1%}" for key in ("served", "equal_split")),
        ]
        for agent, name, own in each[:_LISTED_AGENTS]
    ]
    messages = ", ".join(f"{count:,} {kind}" for kind, count in summary["messages"].items())
    lines = [
        f"{_terms(summary)}: {summary['rounds']:,} rounds, {summary['busy_rounds']:,} not at rest",
        f"messages: {messages}\n",
        table(["RESOURCE", "CAPACITY", "SHARED BY", "USE", "ERROR", "PEAK", "OVERSHOOT"], rows),
        "\n" + table(["AGENT", "RESOURCE", "MEAN DEMAND", "SERVED", "BY EQUAL SPLIT"], agents),
    ]
    if len(each) > _LISTED_AGENTS:
        lines.append(f"... and {len(each) - _LISTED_AGENTS:,} better served; --json lists all")
    if any(r["rate"] for r in resources.values()):
        lines.append("\nWhere a capacity is a rate, the trace's demand is read as per second.")
    return "\n".join(lines)
