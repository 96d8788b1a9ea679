"""Recorded demand, from a `time,agent,resource,demand` CSV. docs/simulation.md is its reference.

Every fault in a file is an InputError.
"""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool_broker.inputs import limits
from commonpool_broker.inputs.text import quote
from commonpool_broker.inputs.units import parse_number
from commonpool_broker.simulation.trace.numbers import read_numbers
from commonpool_broker.simulation.trace.table import Column, read_columns
from commonpool_broker.simulation.trace.times import read_times

AGENTS = 100_000


@dataclass(frozen=True)
class Trace:
    """One entry per row, in order of time. The order of the file's rows makes no difference.

    A demand holds until that agent's next row for that resource, and is 0 before its first.
    """

    source: str
    #: The names, sorted. `agent` and `resource` hold places in them.
    agents: tuple[str, ...]
    resources: tuple[str, ...]
    #: Seconds from the earliest row.
    time: Array
    agent: NDArray[np.intp]
    resource: NDArray[np.intp]
    demand: Array
    line: NDArray[np.intp]


def read_trace(path: Path) -> Trace:
    """The trace in the file at `path`, which has at least one row."""
    times, agents, resources, demands = read_columns(path)
    time, demand = np.array(read_times(times, demands)), np.array(_read_demands(demands, times))
    agent_names, agent = _read_names(agents, AGENTS)
    resource_names, resource = _read_names(resources, limits.RESOURCES_PER_POOL)
    order = np.lexsort((resource, agent, time))
    time, agent, resource, demand = time[order], agent[order], resource[order], demand[order]
    again = (np.diff(time) == 0) & (np.diff(agent) == 0) & (np.diff(resource) == 0)
    for clash in np.flatnonzero(again & (np.diff(demand) != 0))[:1]:
        first, second = order[clash : clash + 2]
        raise demands.error(
            second,
            f"{quote(demands.cells[second])} differs from {quote(demands.cells[first])} on line "
            f"{demands.lines[first]}, for the same time, agent and resource; keep one of the rows",
        )
    # To the microsecond, which is all that a date's distance from 1970 leaves exact.
    time = (time - time[0]).round(6)
    line = np.array(times.lines)[order]
    return Trace(times.source, agent_names, resource_names, time, agent, resource, demand, line)


def _read_demands(column: Column, beside: Column) -> list[float]:
    numbers = read_numbers(column, beside)
    has_points = column.separator == ","

    def demand(cell: str) -> float:
        value = numbers.get(cell)
        if value is None:
            # A multiple such as 16Gi, where its decimal mark is in no doubt.
            if cell[0].isdecimal() and (has_points or not set(cell) & set(".,")):
                return parse_number(cell)
            raise ValueError(f"{quote(cell)} is not a number; write one such as 12, or 0 for none")
        if value < 0:
            raise ValueError(f"{quote(cell)} is negative; write 0 for no demand")
        if value > limits.AMOUNT:
            raise ValueError(f"{quote(cell)} is above {limits.AMOUNT:g}; use a larger unit")
        return abs(value)

    return column.read(demand)


def _read_names(column: Column, limit: int) -> tuple[tuple[str, ...], NDArray[np.intp]]:
    spellings = {}
    names: set[str] = set()
    for cell in dict.fromkeys(column.cells):
        if len(cell) > limits.NAME_LENGTH:
            raise column.refuse(cell, f"is longer than {limits.NAME_LENGTH} characters; shorten it")
        spellings[cell] = unicodedata.normalize("NFC", cell)
        names.add(spellings[cell])
        if len(names) > limit:
            raise column.refuse(cell, f"is one more than the limit of {limit:,}; merge some")
    place = {name: index for index, name in enumerate(sorted(names))}
    return tuple(place), np.array([place[spellings[cell]] for cell in column.cells])
