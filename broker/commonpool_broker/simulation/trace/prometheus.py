"""The answer to a Prometheus range query, as its HTTP API or `promtool -o json` gives it."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from commonpool._inputs.errors import InputError
from commonpool._inputs.text import excerpt, quote, suggest
from commonpool_broker.simulation.trace import table
from commonpool_broker.simulation.trace.cells import read_amounts
from commonpool_broker.simulation.trace.changes import Rows, Trace, from_spells
from commonpool_broker.simulation.trace.owners import read_agents, read_resources
from commonpool_broker.simulation.trace.roles import TraceHints
from commonpool_broker.simulation.trace.table import Column
from commonpool_broker.simulation.trace.times import read_times

_ROLES = ("agent", "tenant", "resource")
_RANGE = "save the answer of /api/v1/query_range"


def is_answer(first: dict[str, Any]) -> bool:
    """Whether a file's first object is an answer or a series, and not a row of a log."""
    is_series = isinstance(first.get("metric"), dict) and bool(first.keys() & {"value", "values"})
    has_result = isinstance(first.get("data"), dict) and "resultType" in first["data"]
    return is_series or has_result or "errorType" in first


def read_answer(
    objects: Iterable[tuple[int, dict[str, Any]]], source: str, reading: TraceHints
) -> Trace:
    """A sample lasts for one step of the query. The series of one agent add up."""
    if reading.kind not in ("", "demand"):
        raise InputError(f"{source}: a range query gives demand; leave out --kind")
    series = [(line, one) for line, each in objects for one in _series(each, f"{source}:{line}")]
    if not any(one["values"] for _, one in series):
        raise InputError(f"{source}: the query found no samples; check its labels and its range")
    if sum(len(one["values"]) for _, one in series) > table.ROWS:
        raise InputError(f"{source}: a trace may have {table.ROWS:,} samples; use a longer step")
    series = _without_repeats(series, reading)
    lines = [line for line, one in series for _ in one["values"]]
    samples = list(chain.from_iterable(one["values"] for _, one in series))
    when = Column(source, "time (s)", ",", lines, [sample[0] for sample in samples])
    values = Column(source, "values", ",", lines, [sample[1] for sample in samples])
    times, (demand,) = read_times(when, when), read_amounts([values], when, gaps=True)
    if gaps := int(np.isnan(demand).sum()):
        reading.note(f"samples that are NaN count as no demand, and there are {gaps:,}")
    columns = {}
    for role, names in _names([one["metric"] for _, one in series], source, reading).items():
        cells = [name for name, (_, one) in zip(names, series, strict=True) for _ in one["values"]]
        columns[role] = [Column(source, role, ",", lines, cells)]
    agents = read_agents(columns, len(lines), reading)
    resources = read_resources(columns, len(lines), reading)
    rows = Rows(source, times, agents, resources, np.nan_to_num(demand), np.array(lines))
    # Prometheus keeps times to the millisecond. A lone sample shows no step, and gets a second.
    steps = np.diff(np.unique(times.seconds)).round(3)
    return from_spells(rows, times.seconds + (steps.min() if steps.size else 1.0))


def _series(given: dict[str, Any], where: str) -> list[dict[str, Any]]:
    if "errorType" in given:
        raise InputError(
            f"{where}: the query failed with {quote(str(given.get('error')))}; mend it"
        )
    data = given.get("data")
    series = data.get("result") if isinstance(data, dict) else [given]
    if not isinstance(series, list) or not all(map(_is_series, series)):
        raise InputError(f"{where}: this is not a list of series with their values; {_RANGE}")
    return series


def _is_series(one: object) -> bool:
    return (
        isinstance(one, dict)
        and isinstance(one.get("metric"), dict)
        and all(isinstance(value, str) for value in one["metric"].values())
        and isinstance(one.get("values"), list)
        and all(
            type(pair) is list and list(map(type, pair)) == [str, str] for pair in one["values"]
        )
    )


def _without_repeats(
    series: list[tuple[int, dict[str, Any]]], reading: TraceHints
) -> list[tuple[int, dict[str, Any]]]:
    """Answers for ranges that touch have the same sample twice, which must not add up."""
    merged: dict[frozenset[tuple[str, str]], tuple[int, dict[str, str]]] = {}
    for line, one in series:
        merged.setdefault(frozenset(one["metric"].items()), (line, {}))[1].update(one["values"])
    kept = sum(len(samples) for _, samples in merged.values())
    if repeats := sum(len(one["values"]) for _, one in series) - kept:
        reading.note(f"{repeats:,} of the samples repeated another and counted once")
    return [
        (line, {"metric": dict(labels), "values": list(samples.items())})
        for labels, (line, samples) in merged.items()
    ]


def _names(metrics: list[dict[str, str]], source: str, reading: TraceHints) -> dict[str, list[str]]:
    """By role, each series's name. By default an agent is named by the labels that differ."""
    labels = sorted({label for metric in metrics for label in metric})
    chosen = {role: [role] for role in _ROLES if role in labels}
    for role, label in reading.columns.items():
        if role not in _ROLES:
            raise InputError(f"--columns: a range query has its own {role}; leave that role out")
        if label not in labels:
            remedy = suggest(label, labels) if labels else "leave out --columns"
            raise InputError(f"{source}: no series has the label {quote(label)}; {remedy}")
        chosen[role] = [label]
    free = [label for label in labels if [label] not in chosen.values()]
    differing = [label for label in free if len({m.get(label) for m in metrics}) > 1]
    if "agent" not in chosen and differing:
        chosen["agent"] = differing
        reading.note(f"agents are named by {excerpt(', '.join(differing))}")
    return {
        role: ["/".join(m.get(label, "-") for label in own) for m in metrics]
        for role, own in chosen.items()
    }
