"""Files with a row for each request."""

from dataclasses import dataclass

import numpy as np

from commonpool._base.arrays import Array
from commonpool._base.customers import checked_key
from commonpool._base.errors import UsageError
from commonpool._inputs.text import excerpt
from commonpool_broker.simulation.trace.advice import cannot_place, listed
from commonpool_broker.simulation.trace.cells import read_amounts
from commonpool_broker.simulation.trace.owners import (
    Agents,
    read_agents,
    read_resources,
    sole_resource,
)
from commonpool_broker.simulation.trace.roles import Layout, TraceHints
from commonpool_broker.simulation.trace.table import Column
from commonpool_broker.simulation.trace.times import join_parts, read_times


@dataclass(frozen=True)
class RequestLog:
    """One entry for each request, in order of time and then of the file."""

    source: str
    #: Seconds from the first request, and that request's Unix time if it is known.
    time: Array
    began: float | None
    agents: Agents
    #: The pool's resources × requests.
    amounts: Array
    #: Empty for a request that has none.
    keys: list[str]


def read_requests(layout: Layout, reading: TraceHints) -> RequestLog:
    """A request takes its demand, what a column with a resource's name says, and 1 of the rest."""
    assert reading.pool is not None
    places, names = layout.places, reading.resources
    if "time" not in places:
        raise cannot_place(layout, "time", kind_is_given=True)
    if not any(resource.per_key for resource in reading.pool.resources):
        places.pop("key", None)
    elif "key" not in places:
        reading.note("no request has a key, so per_key limits nothing; add --columns key=NAME")
    named = {name: place for name in names if (place := layout.spare_named(name)) is not None}
    unread = [place for place in layout.spare if place not in named.values()]
    if unread and not places.keys() & {"agent", "tenant"}:
        reading.note(
            "all requests are one tenant's; if a column says whose they are, add --columns "
            f"tenant=NAME. These are not read: {listed(layout, unread)}"
        )
    columns, more = layout.read(list(named.values()))
    when = join_parts(columns["time"])
    times, count = read_times(when, [*columns.get("demand", ()), *more, when][0]), len(when.cells)
    amounts = {name: _sum([c], when, reading) for name, c in zip(named, more, strict=True)}
    if "resource" in columns:
        resources = read_resources(columns, count, reading)
        demand = _sum(columns["demand"], when, reading) if "demand" in columns else 1.0
        amounts |= {name: demand * (resources.place == p) for p, name in enumerate(resources.each)}
    elif "demand" in columns:
        name = sole_resource(reading, [column.name for column in columns["demand"]])
        amounts[name] = _sum(columns["demand"], when, reading)
    if ones := [name for name in names if name not in amounts and name != "requests"]:
        reading.note(
            f"each request takes 1 of {excerpt(', '.join(ones))}; if a column has its amount, give "
            "that column the resource's name, or add --columns demand=NAME"
        )
    order = times.seconds.argsort(kind="stable")
    began, agents = float(times.seconds[order[0]]), read_agents(columns, count, reading)
    keys = _read_keys(columns["key"][0]) if "key" in columns else [""] * count
    return RequestLog(
        layout.table.source,
        (times.seconds[order] - began).round(6),
        began if times.are_dated else None,
        agents._replace(place=agents.place[order]),
        np.array([amounts.get(name, np.ones(count))[order] for name in names]),
        [keys[row] for row in order.tolist()],
    )


def _sum(columns: list[Column], beside: Column, reading: TraceHints) -> Array:
    amounts = read_amounts(columns, beside, gaps=True)
    if (gaps := np.isnan(amounts).any(axis=0)).any():
        reading.note(
            f"a missing amount counts as 0, and {gaps.sum():,} of the requests have one, the "
            f"first on line {beside.lines[gaps.argmax()]}"
        )
    total: Array = np.nansum(amounts, axis=0)
    return total


def _read_keys(column: Column) -> list[str]:
    for cell in dict.fromkeys(column.cells):
        try:
            checked_key(cell or None)
        except UsageError as error:
            raise column.error(column.cells.index(cell), str(error)) from None
    return column.cells
