"""What `replay` says of demand and of sessions."""

import math
from dataclasses import asdict
from typing import Any

from commonpool._inputs.text import printable
from commonpool._inputs.units import format_in, parse_amount
from commonpool_broker.cli.replay.listing import worst_served
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation.replay.demand import Replay
from commonpool_broker.simulation.replay.meter import DEMAND, EQUAL, POOL


def summarise(replay: Replay) -> dict[str, Any]:
    """The figures that `--json` prints."""
    spec, meter = replay.spec, replay.meter
    agents, totals = replay.by_agent()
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

    def by_resource(own: list[list[float]]) -> dict[str, Any]:
        return {name: served(t) for name, t in zip(spec.names, own, strict=True) if t[DEMAND]}

    return {
        "policy": spec.policy,
        "round": spec.round,
        "seconds": replay.end,
        "rounds": math.ceil(round(replay.end / spec.round, 6)),
        "busy_rounds": replay.busy_rounds,
        "messages": asdict(replay.messages),
        "resources": {
            r.name: {"capacity": r.capacity, "rate": r.rate, "unit": r.unit}
            | {"wanted": totals[DEMAND, place].sum(), "served": totals[POOL, place].sum()}
            | figures(POOL, place)
            | {"equal_split": figures(EQUAL, place)}
            for place, r in enumerate(spec.resources)
        },
        "tenants": {
            tenant: by_resource(meter.totals[:, :, own].sum(axis=2).T.tolist())
            for tenant, own in replay.tenants.items()
        },
        "agents": dict(zip(agents, map(by_resource, totals.T.tolist()), strict=True)),
    }


def terms(summary: dict[str, Any]) -> str:
    """The run in a few words."""
    agents = len(summary["agents"])
    period = f"rounds of {summary['round']:g} s"
    return f"{summary['policy']}, {agents:,} agent{'s' * (agents > 1)}, {period}"


def text(summary: dict[str, Any]) -> str:
    """The figures as tables."""
    resources = summary["resources"]
    rows = [
        [
            *(name, format_in(r["capacity"], r["unit"]), label),
            *(f"{figures[key]:.2%}" for key in ("use", "error", "peak", "overshoot")),
        ]
        for name, r in resources.items()
        for label, figures in ((summary["policy"], r), ("equal split", r["equal_split"]))
    ]
    messages = ", ".join(f"{count:,} {kind}" for kind, count in summary["messages"].items())
    lines = [
        f"{terms(summary)}: {summary['rounds']:,} rounds, {summary['busy_rounds']:,} not at rest",
        f"messages: {messages}\n",
        table(["RESOURCE", "CAPACITY", "SHARED BY", "USE", "ERROR", "PEAK", "OVERSHOOT"], rows),
        "",
        *(_in_all(name, resource) for name, resource in resources.items()),
    ]
    if 1 < len(summary["tenants"]) < len(summary["agents"]):
        lines += _served("TENANT", summary["tenants"], resources)
    lines += _served("AGENT", summary["agents"], resources)
    if any(r["rate"] for r in resources.values()):
        lines.append("\nWhere a capacity is a rate, the trace's demand is read as per second.")
    return "\n".join(lines)


def _in_all(name: str, resource: dict[str, Any]) -> str:
    """Demand over the whole run: a count for a rate, and hours or seconds for anything else."""
    suffix, length, scale = resource["unit"].partition("/")[0], "", 1
    if not resource["rate"]:
        is_long = resource["wanted"] >= parse_amount(f"3600{suffix}")[0]
        length, scale = (" hours", 3600) if is_long else (" seconds", 1)
    wanted, served = (format_in(resource[key] / scale, suffix, 4) for key in ("wanted", "served"))
    return f"{printable(name)}: {wanted}{length} wanted, {served} served"


def _served(heading: str, owners: dict[str, Any], resources: dict[str, Any]) -> list[str]:
    each = [(owner, name, one) for owner, own in owners.items() for name, one in own.items()]
    each.sort(key=lambda entry: round(entry[2]["served"], 4))
    rows = (
        [
            *(owner, name, format_in(own["demand"], resources[name]["unit"], 4)),
            *(f"{own[key]:.1%}" for key in ("served", "equal_split")),
        ]
        for owner, name, own in each
    )
    header = [heading, "RESOURCE", "MEAN DEMAND", "SERVED", "BY EQUAL SPLIT"]
    return worst_served(header, rows, len(each))
