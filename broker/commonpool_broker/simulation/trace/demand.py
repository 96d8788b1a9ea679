"""Files of demand: a row for each change, or a row for each time and a column for each agent."""

import difflib

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import quote
from commonpool_broker.simulation.trace.advice import cannot_place, listed, sort_spare
from commonpool_broker.simulation.trace.cells import Names, read_amounts, read_names
from commonpool_broker.simulation.trace.changes import Rows, Trace
from commonpool_broker.simulation.trace.owners import (
    AGENTS,
    pair_up,
    read_agents,
    read_resources,
    sole_resource,
)
from commonpool_broker.simulation.trace.roles import Layout, TraceHints
from commonpool_broker.simulation.trace.table import Column, fold, stack
from commonpool_broker.simulation.trace.times import Times, join_parts, read_times

_IF_REQUESTS = "if each row is one request, add --kind requests"


def read_demand(layout: Layout, reading: TraceHints) -> Trace:
    """Each row's demand lasts until the agent's next."""
    places, source = layout.places, layout.table.source
    if "time" not in places:
        raise cannot_place(layout, "time", kind_is_given=bool(reading.kind))
    if "demand" not in places:
        return _read_wide(layout, reading)
    has_tenants = reading.pool and (reading.pool.tenants or reading.pool.allow)
    if {"agent", "tenant"} <= places.keys() and not (has_tenants or "tenant" in reading.columns):
        # The first release passed over this column, and its files must give the same results.
        del places["tenant"]
        reading.note("all agents count as one tenant; add --columns tenant=tenant to part them")
    _check_missing(layout, reading)
    columns, _ = layout.read()
    when, amounts = join_parts(columns["time"]), columns["demand"]
    times, count = read_times(when, amounts[0]), len(when.cells)
    demand = read_amounts(amounts, when).sum(axis=0)
    agents, resources = (
        read_agents(columns, count, reading),
        read_resources(columns, count, reading),
    )
    rows = Rows(source, times, agents, resources, demand, np.array(when.lines))
    return _merge(rows, amounts[0] if len(amounts) == 1 else _shown(amounts, demand), reading, None)


def _check_missing(layout: Layout, reading: TraceHints) -> None:
    """A misspelt name must not quietly make one agent of many."""
    table, spare = layout.table, {fold(layout.table.header[p]): p for p in layout.spare}
    for role in ("agent", "resource"):
        near = difflib.get_close_matches(role, spare, 1, 0.75)
        if near and role not in layout.places and not reading.columns:
            raise InputError(
                f'{table.source}:{table.line}: the header has no column "{role}"; if '
                f"{quote(near[0])} is that column, add --columns {role}={quote(near[0])}, and if "
                "not, add --columns demand=demand"
            )
    if spare and not layout.places.keys() & {"agent", "tenant"}:
        reading.note(
            "all rows are one agent's; if a column says whose they are, add --columns agent=NAME. "
            f"These are not read: {listed(layout, layout.spare)}"
        )


def _read_wide(layout: Layout, reading: TraceHints) -> Trace:
    """Every other column is an agent's demand, or else every one is a resource's."""
    table, spare = layout.table, layout.spare
    by_name = {layout.spare_named(name): name for name in reading.resources}
    of_resources = by_name.keys() >= set(spare) and "resource" not in layout.places
    has_owners = bool(layout.places.keys() & {"agent", "tenant"})
    if not spare or (not of_resources and (has_owners or sort_spare(layout)[1] != spare)):
        raise cannot_place(layout, "demand", kind_is_given=bool(reading.kind))
    names = [by_name[p] if of_resources else table.header[p] for p in spare]
    header = Column(table.source, "header", table.separator, [table.line] * len(names), names)
    if len(set(names)) < len(names):
        twice = next(name for place, name in enumerate(names) if name in names[:place])
        raise header.refuse(twice, "names two columns; rename one")
    columns, amounts = layout.read(spare)
    when = join_parts(columns["time"])
    times, count = read_times(when, amounts[0]), len(when.cells)
    demand = read_amounts(amounts, when, gaps=True).ravel()
    row, column = np.tile(np.arange(count), len(spare)), np.repeat(np.arange(len(spare)), count)
    named = read_names(header, AGENTS).of(column)
    if of_resources:
        agents = read_agents(columns, count, reading)
        agents, resources = agents._replace(place=agents.place[row]), named
    else:
        reading.note(f"each of these columns is read as an agent's demand: {listed(layout, spare)}")
        agents = pair_up(named, None, reading)
        if "resource" in columns:
            resources = read_resources(columns, count, reading).of(row)
        else:
            resources = Names.one(sole_resource(reading, []), row.size)
    if gaps := int(np.isnan(demand).sum()):
        reading.note(f"cells with no reading count as no demand, and there are {gaps:,}")
    rows = Rows(
        table.source,
        Times(times.seconds[row], times.are_dated),
        agents,
        resources,
        np.nan_to_num(demand),
        np.array(when.lines)[row],
    )
    # Readings come at a steady pace, so the last lasts as long as most do.
    steps = np.diff(np.unique(times.seconds))
    until = float(times.seconds.max() + np.median(steps)) if steps.size else None
    return _merge(rows, stack(amounts), reading, until)


def _shown(amounts: list[Column], demand: Array) -> Column:
    """The sums of columns, for messages."""
    first, name = amounts[0], "+".join(column.name for column in amounts)
    return Column(first.source, name, ",", first.lines, [f"{x:.12g}" for x in demand.tolist()])


def _merge(rows: Rows, written: Column, reading: TraceHints, until: float | None) -> Trace:
    """Drops rows that repeat another, and refuses those that contradict one."""
    order = rows.in_order()
    again = np.ones(order.size - 1, dtype=bool)
    for part in (rows.times.seconds, rows.agents.place, rows.resources.place):
        again &= np.diff(part[order]) == 0
    for clash in np.flatnonzero(again & (np.diff(rows.demand[order]) != 0))[:1]:
        first, second = order[clash : clash + 2].tolist()
        raise written.error(
            second,
            f"{quote(written.cells[second])} differs from {quote(written.cells[first])} on line "
            f"{written.lines[first]}, for the same time, agent and resource; keep one of the rows, "
            f"or {_IF_REQUESTS}",
        )
    trace = rows.trace(order[np.append(True, ~again)], until)
    if merged := np.unique(rows.line[order[1:][again]]).tolist():
        reading.note(
            f"{len(merged):,} of the rows repeated another and counted once, the first on line "
            f"{merged[0]}"
        )
    if not reading.kind and trace.demand.all() and (merged or _is_irregular(trace)):
        reading.note(
            "this looks like a request log, but each amount is read as a demand that lasts until "
            f"the agent's next row; {_IF_REQUESTS}"
        )
    return trace


def _is_irregular(trace: Trace) -> bool:
    """Whether an agent's rows come in quick and uneven succession, as readings do not."""
    order = np.lexsort((trace.agent, trace.resource))
    same = (np.diff(trace.agent[order]) == 0) & (np.diff(trace.resource[order]) == 0)
    if (gaps := np.diff(trace.time[order])[same]).size < 3:
        return False
    low, middle, high = np.percentile(gaps, [25, 50, 75])
    return bool(middle < 60 and high > 1.5 * low)
