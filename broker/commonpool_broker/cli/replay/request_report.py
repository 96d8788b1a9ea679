"""What `replay` says of a request log."""

from typing import Any

import numpy as np

from commonpool._inputs.units import format_in
from commonpool_broker.cli.replay.listing import worst_served
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation.replay.requests import RequestReplay
from commonpool_broker.simulation.trace.cells import Places

_WAITS = {"p50": 50, "p99": 99, "max": 100}


def summarise(replay: RequestReplay) -> dict[str, Any]:
    """The figures that `--json` prints."""
    log, spec, admitted = replay.log, replay.spec, replay.admitted

    def figures(rows: Places) -> dict[str, Any]:
        went = rows[admitted[rows]]
        waits = replay.waits[went].round(6)
        return {
            "requests": rows.size,
            "admitted": went.size,
            "waits": {
                name: np.percentile(waits, part, method="inverted_cdf") if went.size else None
                for name, part in _WAITS.items()
            },
            "resources": {
                name: {"asked": amounts[rows].sum(), "admitted": amounts[went].sum()}
                for name, amounts in zip(spec.names, log.amounts, strict=True)
            },
        }

    everyone = figures(np.arange(log.time.size))
    for r in spec.resources:
        everyone["resources"][r.name] |= {"capacity": r.capacity, "rate": True, "unit": r.unit}
    return {
        "policy": spec.policy,
        "wait": replay.wait,
        "seconds": log.time[-1],
        **everyone,
        "tenants": {name: figures(rows) for name, rows in replay.by_tenant().items()},
        "agents": {name: figures(rows) for name, rows in replay.by_agent().items()},
    }


def terms(summary: dict[str, Any]) -> str:
    """The run in a few words."""
    count, wait = summary["requests"], summary["wait"]
    waiting = f"each waiting up to {wait:g} s" if wait else "none waiting"
    return f"{count:,} request{'s' * (count > 1)} in {summary['seconds']:,.0f} s, {waiting}"


def text(summary: dict[str, Any]) -> str:
    """The figures as tables."""
    rows = [
        [name, format_in(r["capacity"], r["unit"]), f"{r['asked']:,.12g}", _part(r, "asked")]
        for name, r in summary["resources"].items()
    ]
    lines = [
        f"{terms(summary)}: {summary['admitted']:,} admitted\n",
        table(["RESOURCE", "CAPACITY", "ASKED FOR", "ADMITTED"], rows),
        *_each("TENANT", summary["tenants"]),
    ]
    if len(summary["agents"]) > len(summary["tenants"]):
        lines += _each("AGENT", summary["agents"])
    return "\n".join(lines)


def _each(heading: str, owners: dict[str, Any]) -> list[str]:
    worst = sorted(owners.items(), key=lambda item: item[1]["admitted"] / item[1]["requests"])
    names = [name for name in worst[0][1]["resources"] if name != "requests"]
    rows = (
        [
            *(owner, f"{own['requests']:,}", _part(own, "requests")),
            *(_part(own["resources"][name], "asked") for name in names),
            *("-" if wait is None else f"{wait:,.3f} s" for wait in own["waits"].values()),
        ]
        for owner, own in worst
    )
    header = [heading, "REQUESTS", "ADMITTED", *(f"OF {name}" for name in names)]
    return worst_served([*header, "MEDIAN WAIT", "99% WAIT", "LONGEST"], rows, len(worst))


def _part(figures: dict[str, Any], whole: str) -> str:
    """The part admitted, rounded down so that 100% means all."""
    if not figures[whole]:
        return "-"
    return f"{int(figures['admitted'] / figures[whole] * 1000 + 1e-9) / 1000:.1%}"
