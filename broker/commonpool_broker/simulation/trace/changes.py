"""Demand over time, in the one form that every kind of file but a request log is brought to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool_broker.simulation.trace.cells import Names, Places
from commonpool_broker.simulation.trace.owners import Agents
from commonpool_broker.simulation.trace.times import Times


@dataclass(frozen=True)
class Trace:
    """One entry for each change, in order of time. The order of a file's rows makes no difference.

    A demand holds until that agent's next entry for that resource, and is 0 before its first.
    """

    source: str
    #: `agent` and `resource` hold places in these. A tenant's agents stand together, and an agent
    #: that can hold several slots at once stands once for each.
    agents: tuple[str, ...]
    tenants: tuple[str, ...]
    resources: tuple[str, ...]
    #: Seconds from the earliest entry, and that entry's Unix time if it is known.
    time: Array
    began: float | None
    agent: Places
    resource: Places
    demand: Array
    line: Places
    #: When the last demand ends, if the file shows that.
    until: float | None = None


class Rows(NamedTuple):
    """Amounts as a file has them, in any order."""

    source: str
    times: Times
    agents: Agents
    resources: Names
    demand: Array
    line: Places

    def in_order(self) -> Places:
        """Their places, by time, agent and resource."""
        return np.lexsort((self.resources.place, self.agents.place, self.times.seconds))

    def trace(self, order: Places, until: float | None = None) -> Trace:
        """The rows at those places, each as a change."""
        time, agents, resources = self.times.seconds[order], self.agents, self.resources
        began = float(time[0])
        return Trace(
            self.source,
            agents.names,
            agents.tenants,
            resources.each,
            # To the microsecond, which is all that a date's distance from 1970 leaves exact.
            (time - began).round(6),
            began if self.times.are_dated else None,
            agents.place[order],
            resources.place[order],
            self.demand[order],
            self.line[order],
            None if until is None else round(until - began, 6) or None,
        )


def from_spells(rows: Rows, ends: Array) -> Trace:
    """Each row's demand lasts from its time to its end. Those of one agent that overlap add up."""
    count = ends.size
    twice = np.tile(np.arange(count), 2)
    both = Rows(
        rows.source,
        rows.times._replace(seconds=np.concatenate([rows.times.seconds, ends]).round(6)),
        rows.agents._replace(place=rows.agents.place[twice]),
        rows.resources.of(twice),
        np.concatenate([rows.demand, -rows.demand]),
        rows.line[twice],
    )
    order = both.in_order()
    series = (both.agents.place * len(both.resources.each) + both.resources.place)[order]
    running: dict[int, tuple[int, float]] = {}
    totals = []
    for own, row, change in zip(
        series.tolist(), order.tolist(), both.demand[order].tolist(), strict=True
    ):
        spells, total = running.get(own, (0, 0.0))
        spells += 1 if row < count else -1
        # With no spell running the total is exactly 0, whatever rounding has left.
        running[own] = spells, total + change if spells else 0.0
        totals.append(max(running[own][1], 0.0))
    both.demand[order] = totals
    time = both.times.seconds[order]
    is_last = np.append((np.diff(time) != 0) | (np.diff(series) != 0), True)
    return both.trace(order[is_last], float(time[-1]))
