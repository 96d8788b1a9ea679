"""`commonpool loadtest`"""

import argparse
import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from commonpool import _config as config
from commonpool._inputs import limits
from commonpool._inputs.errors import Failure, InputError
from commonpool._inputs.text import printable, quote
from commonpool._inputs.units import parse_amount, parse_duration
from commonpool._transport.settings import Settings
from commonpool_broker.cli import remote
from commonpool_broker.cli.flags import add_json, add_plot, checked, duration, whole_number
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.cli.progress import note, progress_bar
from commonpool_broker.cli.tables import table
from commonpool_broker.load import demand, report
from commonpool_broker.load.plot import draw
from commonpool_broker.load.records import Plan
from commonpool_broker.load.run import Outcome, run_load
from commonpool_broker.policy.controllers import CONTROLLERS
from commonpool_broker.simulation.trace import Trace, TraceHints, read_trace

_POOL = "loadtest"
_MOST_AGENTS = 50_000_000
# Every call is kept until the end.
_MOST_CALLS = 5_000_000
_READINGS = {
    "process_cpu_seconds_total": "cpu",
    "process_resident_memory_bytes": "memory",
    "commonpool_rounds_total": "rounds",
    "commonpool_redis_latency_seconds_count": "writes",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    add = parser.add_argument
    add("--clients", type=whole_number(limits.MEMBERS_PER_TENANT), default=100, metavar="N")
    add(
        "--agents",
        type=whole_number(limits.AGENTS_PER_MEMBER),
        default=1,
        metavar="M",
        help="agents per client",
    )
    add("--duration", type=duration, default=10.0, metavar="D", help="such as 30s")
    add("--demand", choices=demand.KINDS, help="default: bursty")
    add("--trace", type=Path, metavar="FILE", help="take demand from a trace, as `replay` does")
    add(
        "--calls",
        type=checked(_call_rate),
        metavar="RATE",
        help="load a rate with real limiters: calls a second for each client, which do not wait",
    )
    add(
        "--processes",
        type=whole_number(64),
        default=1,
        metavar="P",
        help="processes to spread the clients over",
    )
    add("--seed", type=whole_number(2**32, least=0), default=0)
    add_plot(parser)
    add_json(parser)
    own = parser.add_argument_group("the broker that the test starts if there is no --broker")
    own.add_argument("--policy", choices=list(CONTROLLERS), help="default: level")
    own.add_argument("--round", type=checked(parse_duration), metavar="D", help="default: 250ms")
    running = parser.add_argument_group("a running broker")
    running.add_argument(
        "--broker", metavar="HOST:PORT", help="one address, or several separated by commas"
    )
    running.add_argument("--pool", help=f"default: {_POOL}, or else the broker's first pool")
    running.add_argument("--tenant", default="")
    running.add_argument(
        "--token-file", type=Path, metavar="FILE", help="or put the token in COMMONPOOL_TOKEN"
    )
    remote.add_tls(running)


def run(options: argparse.Namespace) -> int:
    """Runs the load test. It fails if the clients of a hard pool ever had more than it allows."""
    if options.calls:
        _check_calls(options)
    if options.clients * options.agents > _MOST_AGENTS:
        raise InputError(f"--agents is per client, and all together may be {_MOST_AGENTS:,}")
    scripts = _scripts(options) if options.trace else ()
    with _broker_under_test(options) as (settings, pool, gauge), progress_bar() as progress:
        plan = Plan(
            settings,
            pool,
            options.tenant,
            options.clients,
            options.agents,
            options.duration,
            "trace" if scripts else options.demand or "bursty",
            options.seed,
            scripts,
            options.calls or 0.0,
        )
        outcome = run_load(plan, options.processes, progress, gauge)
    (_report_calls if plan.calls else _report_grants)(options, plan, outcome)
    return 0


def _report_grants(options: argparse.Namespace, plan: Plan, outcome: Outcome) -> None:
    series = report.series(plan, outcome)
    summary = report.summarise(plan, outcome, series)
    print(json.dumps(summary, indent=2) if options.json else _text(summary))
    if options.plot:
        draw(options.plot, series, outcome)
    if not outcome.terms.soft and any(r["overshoot"] for r in summary["resources"].values()):
        raise Failure("the clients of this hard pool held more than its capacity")


def _report_calls(options: argparse.Namespace, plan: Plan, outcome: Outcome) -> None:
    summary = report.summarise_calls(plan, outcome)
    print(json.dumps(summary, indent=2) if options.json else _calls_text(summary))
    # Only a pool that has a reserve promises the bound.
    if outcome.terms.reserve and not all(r["bound_held"] for r in summary["resources"].values()):
        raise Failure("the limiters of this hard pool admitted more than capacity × (T + burst)")


def _call_rate(text: str) -> float:
    rate, _ = parse_amount(text)
    if rate < 1 / 3600:
        raise ValueError(f"{quote(text)} is too few calls; give at least 1/h, such as 5 or 300/min")
    return rate


def _check_calls(options: argparse.Namespace) -> None:
    clashes = {
        "--agents": options.agents > 1,
        "--demand": options.demand,
        "--trace": options.trace,
        "--plot": options.plot,
        "--policy binary": options.policy == "binary",
    }
    for flag, given in clashes.items():
        if given:
            raise InputError(f"{flag} does not apply to the limiters of --calls; leave one out")
    # The warm-up lasts for a second or more, and its calls are kept too.
    if options.clients * options.calls * (options.duration + 1) > _MOST_CALLS:
        raise InputError(
            f"--calls is per client, and a run may make {_MOST_CALLS:,} in all; "
            "lower --calls, --clients or --duration"
        )


@contextlib.contextmanager
def _broker_under_test(
    options: argparse.Namespace,
) -> Iterator[tuple[Settings, str, Callable[[], dict[str, float]]]]:
    if options.broker:
        if options.policy or options.round:
            raise InputError("a running broker's config sets --policy and --round; leave them out")
        settings = Settings(options.broker, options.token_file, remote.tls_of(options))
        yield settings, options.pool or _first_pool(options), dict
        return
    policy, pool = options.policy or "level", options.pool or _POOL
    capacity: int | str = 1_000_000
    if options.calls:
        capacity = f"{options.clients * options.calls / demand.PRESSURE:.6g}/s"
    elif policy == "binary":
        capacity = max(options.clients * options.agents // 3, 1)
    period = f"{options.round or 0.25:.6f}s"
    text = json.dumps(
        {"pools": {pool: {"policy": policy, "round": period, "resources": {"units": capacity}}}}
    )
    config.parse(text.encode(), "the flags")
    with LocalBroker(text) as broker:
        yield Settings(broker.address, None, False), pool, lambda: _read_gauges(broker)


def _scripts(options: argparse.Namespace) -> list[list[demand.DemandChange]]:
    """Each client's demand, taken from the trace's first resource and used for every resource."""
    trace = read_trace(options.trace, TraceHints(note=note))
    assert isinstance(trace, Trace)
    columns = (c[trace.resource == 0].tolist() for c in (trace.time, trace.agent, trace.demand))
    return demand.from_trace(list(zip(*columns, strict=True)), options.clients, options.duration)


def _first_pool(options: argparse.Namespace) -> str:
    options.admin_token_file = None
    try:
        names = [pool.name for pool in remote.Remote(options).pools()]
    except Failure:
        # With no admin token the name has to be guessed. If no broker is there, the join says so.
        return _POOL
    name = _POOL if _POOL in names or not names else names[0]
    print(f"loading pool {printable(name)}; choose another with --pool", file=sys.stderr)
    return name


def _read_gauges(broker: LocalBroker) -> dict[str, float]:
    status, text = broker.get("/metrics")
    families = text_string_to_metric_families(text if status == 200 else "")
    samples = (sample for family in families for sample in family.samples)
    return {_READINGS[s.name]: s.value for s in samples if s.name in _READINGS}


def _text(summary: dict[str, Any]) -> str:
    traffic, generator = summary["per_round"], summary["generator"]
    rows = [
        [name, f"use {r['use']:.1%}, error {r['error']:.1%}, overshoot {r['overshoot']:.2%}"]
        for name, r in summary["resources"].items()
    ]
    rows += [
        ["want to grant", _spread(summary["want_to_grant"], "no want rose")],
        ["round lag", _spread(summary["round_lag"], "the pool was at rest")],
        *(
            [
                f"{unit} a round",
                f"{traffic[f'{unit}_sent']:,.1f} up, {traffic[f'{unit}_received']:,.1f} down",
            ]
            for unit in ("messages", "bytes")
        ),
        _leases_row(summary),
        *_broker_rows(summary["broker"]),
        ["generator", f"{generator['busy']:.0%} busy"],
    ]
    lines = [
        f"{summary['clients']:,} clients of {summary['agents']:,} agent(s), {summary['demand']} "
        f"demand, {summary['duration']:g} s, on {_pool_text(summary)}",
        table(rows[0], rows[1:]),
    ]
    if generator["bottleneck"]:
        lines.append(
            "The generator itself was the bottleneck, so these times understate the broker. "
            "Give it more cores with --processes, or use fewer clients."
        )
    return "\n".join(lines)


def _calls_text(summary: dict[str, Any]) -> str:
    calls, seconds = summary["calls"], summary["duration"]
    admitted = f", {summary['admitted']:.1%} admitted" if calls else ""
    rows = [
        ["calls", f"{calls:,} at {calls / seconds:,.1f} a second{admitted}"],
        ["decision", _spread(summary["decision"], "no call was made", digits=3)],
        *(
            [
                printable(name),
                f"the bound {'held' if r['bound_held'] else 'was BROKEN'}: "
                f"{r['capacity']:,.6g} a second, and {r['burst_used']:.1%} of a "
                f"{r['burst']:g} s burst",
            ]
            for name, r in summary["resources"].items()
        ),
        _leases_row(summary),
        *_broker_rows(summary["broker"]),
    ]
    lines = [
        f"{summary['clients']:,} limiters of {summary['calls_per_client']:g} calls a second, "
        f"{seconds:g} s, on {_pool_text(summary)}",
        table(rows[0], rows[1:]),
    ]
    if summary["generator"]["bottleneck"]:
        lines.append(
            "The clients were short of CPU, or fell behind since each makes one call at a time. "
            "Give them more cores with --processes, or lower --calls."
        )
    return "\n".join(lines)


def _leases_row(summary: dict[str, Any]) -> list[str]:
    return ["leases lost", f"{summary['leases_lost']:,}, with {summary['reconnects']:,} reconnects"]


def _pool_text(summary: dict[str, Any]) -> str:
    kind = f"{printable(summary['policy'])}, {summary['enforce']}, {summary['round']:g} s rounds"
    return f"{printable(summary['pool'])} ({kind})"


def _spread(times: dict[str, Any], otherwise: str, digits: int = 1) -> str:
    if not times["count"]:
        return otherwise
    return ", ".join(f"{rank} {times[rank] * 1e3:,.{digits}f} ms" for rank in ("p50", "p99"))


def _broker_rows(broker: dict[str, Any]) -> list[list[str]]:
    if broker["cpu"] is None:
        return []
    cost = f"{broker['cpu']:.0%} of a core, {broker['memory'] / 1e6:,.0f} MB"
    return [["broker", f"{cost}, {broker['writes_per_round']:.1f} Redis writes a round"]]
