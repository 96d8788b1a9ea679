"""What a hard pool would do with a trace's demand, compared with a fixed equal split.

Demand changes at the trace's own times, and hand-over follows at once, as on a live broker. Rounds
run only while the pool is not at rest, so an idle stretch is one step however long it is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from commonpool._base.arrays import Array
from commonpool_broker.inputs.errors import InputError
from commonpool_broker.model.spec import PoolSpec
from commonpool_broker.policy.division import by_weight
from commonpool_broker.simulation.run import seat
from commonpool_broker.simulation.scenario import Cohort, Scenario
from commonpool_broker.simulation.trace import Trace

#: Error compares averages over this many rounds.
ERROR_ROUNDS = 20
#: The limits on steps, and on steps × agents × resources. A step is a change of demand or a round
#: in which demand is above capacity.
STEPS, AGENT_STEPS = 5_000_000, 20_000_000_000
#: The layers of a meter's arrays.
POOL, EQUAL, BEST, DEMAND = range(4)
_SLICES = 900


class Meter:
    """Adds up amounts over time. Its arrays are layers × resources × agents."""

    def __init__(self, shape: tuple[int, int], window: float, end: float) -> None:
        self.now = 0.0
        #: The amounts in force from `now` on.
        self.amounts: Array = np.zeros((4, *shape))
        self.totals: Array = np.zeros((4, *shape))
        #: The highest total of each resource, for the pool and for the equal split.
        self.peak: Array = np.zeros((2, shape[0]))
        #: The times that cut the run into equal slices, and the totals of all agents up to each.
        self.edges: Array = np.linspace(0.0, end, _SLICES + 1)
        self.running: Array = np.zeros((_SLICES + 1, 4, shape[0]))
        self._edge = 1
        self._window, self._windows = window, 0
        self._gap: Array = np.zeros((2, *shape))
        self._distance: Array = np.zeros((2, shape[0]))

    def run_until(self, time: float) -> None:
        """Counts the current amounts as held from `now` until `time`."""
        if time <= self.now:
            return
        sums = self.amounts.sum(axis=2)
        np.maximum(self.peak, sums[:BEST], out=self.peak)
        if self.edges[self._edge] <= time:
            passed = slice(self._edge, int(self.edges.searchsorted(time, "right")))
            lengths = self.edges[passed, None, None] - self.now
            self.running[passed] = self.totals.sum(axis=2) + sums * lengths
            self._edge = passed.stop
        self.totals += self.amounts * (time - self.now)
        self._compare(time)
        self.now = time

    def _compare(self, time: float) -> None:
        rate, since = self.amounts[:BEST] - self.amounts[BEST], self.now
        if ended := int(time // self._window) - self._windows:
            self._gap += rate * ((self._windows + 1) * self._window - since)
            whole_windows = np.abs(rate) * ((ended - 1) * self._window)
            self._distance += (np.abs(self._gap) + whole_windows).sum(axis=2)
            self._gap[:] = 0
            self._windows += ended
            since = self._windows * self._window
        self._gap += rate * (time - since)

    def use(self) -> Array:
        """What was served ÷ what could have been, by resource, for the pool and the equal split."""
        return self._over_best(self.totals[:BEST].sum(axis=2), 1.0)

    def error(self) -> Array:
        """How far each window's averages are from the optimum, as a fraction of the optimum.

        Like `use`, it is by resource, for the pool and the equal split.
        """
        return self._over_best(self._distance + np.abs(self._gap).sum(axis=2), 0.0)

    def _over_best(self, amounts: Array, if_unwanted: float) -> Array:
        best = self.totals[BEST].sum(axis=1)
        ratio: Array = np.full(amounts.shape, if_unwanted)
        return np.divide(amounts, best, out=ratio, where=best > 0)  # type: ignore[no-any-return]


@dataclass
class Messages:
    """What would cross the wire if each agent were a member, not counting lease renewals."""

    signals: int = 0
    reports: int = 0
    grants: int = 0


class Replay:
    """One member stands for all the trace's agents, which have the default cost."""

    def __init__(self, trace: Trace, spec: PoolSpec) -> None:
        """`spec` must have the same resources as the trace, in the same order."""
        self.trace, self.spec = trace, spec
        self.capacity: Array = np.array([resource.capacity for resource in spec.resources])
        shape = (len(trace.resources), len(trace.agents))
        self.end = float(trace.time[-1]) + spec.round
        self.meter = Meter(shape, ERROR_ROUNDS * spec.round, self.end)
        self.messages = Messages()
        #: The rounds in which the pool was not at rest.
        self.busy_rounds = 0
        self._check_size()
        users = np.zeros(shape, dtype=bool)
        users[trace.resource[trace.demand > 0], trace.agent[trace.demand > 0]] = True
        self._equal_share = (self.capacity / np.maximum(users.sum(axis=1), 1))[:, None]
        idle = Cohort(shape[1], want=dict.fromkeys(spec.names, 0.0))
        self._pool, (self._group,) = seat(Scenario(spec, [idle]), seed=0)
        self._asked: Array = np.zeros(shape)

    def run(self, progress: Callable[[float], object]) -> None:
        """Fills in the meter and the messages. `progress` is called with the fraction done."""
        began = -math.inf
        for rows, until in self._spells():
            self._change_demand(rows)
            while not self._pool.resting:
                due = max(began + self.spec.round, self.meter.now)
                if due >= until:
                    break
                self.meter.run_until(due)
                began = due
                if self._pool.step():
                    self.busy_rounds += 1
                    self.messages.signals += self._group.agents
                    self._observe(False)
                    if self.busy_rounds % 1000 == 0:
                        progress(due / self.end)
            self.meter.run_until(until)
            progress(until / self.end)

    def _spells(self) -> Iterator[tuple[slice, float]]:
        """For each distinct time in the trace, its rows and the next such time."""
        times, starts = np.unique(self.trace.time, return_index=True)
        stops = [*starts[1:].tolist(), self.trace.time.size]
        ends = [*times[1:].tolist(), self.end]
        return zip(map(slice, starts.tolist(), stops), ends, strict=True)

    def _change_demand(self, rows: slice) -> None:
        trace, amounts = self.trace, self.meter.amounts
        demand = amounts[DEMAND]
        before = demand.copy()
        demand[trace.resource[rows], trace.agent[rows]] = trace.demand[rows]
        changed = demand != before
        if not changed.any():
            return
        ones = np.ones(demand.shape[1])
        for place in np.flatnonzero(changed.any(axis=1)):
            amounts[BEST, place] = by_weight(self.capacity[place], ones, 0 * ones, demand[place])
        np.minimum(demand, self._equal_share, out=amounts[EQUAL])
        self._group.set_want(dict(zip(self.spec.names, demand, strict=True)))
        self._pool.hand_over()
        self._observe(changed)

    def _observe(self, wants_changed: np.ndarray | bool) -> None:
        held, granted = self.meter.amounts[POOL], self._group.granted(0.0)
        ask = self._group.responder.ask
        # Ignore rounding in the split of the member's grant, which would not cause a message.
        moved = np.abs(granted - held) > 1e-9 * held
        reporting = wants_changed | (ask != self._asked) | (moved & (granted < held))
        self.messages.reports += int(np.count_nonzero(reporting.any(axis=0)))
        self.messages.grants += int(np.count_nonzero(moved.any(axis=0)))
        held[:], self._asked[:] = granted, ask

    def _check_size(self) -> None:
        trace = self.trace
        changes = np.unique(trace.time).size
        most = min(STEPS, AGENT_STEPS // self.meter.amounts[POOL].size)
        if changes > most:
            raise InputError(
                f"{trace.source}: demand changes at {changes:,} times, and with this many agents "
                f"the limit is {most:,}; round the times, or replay a part"
            )
        # A `level` pool rests even while it is contested.
        rounds = 0.0 if self.spec.policy == "level" else self._contested() / self.spec.round
        if changes + rounds > most:
            raise InputError(
                f"{trace.source}: demand is above capacity for {rounds:,.0f} rounds, and the limit "
                f"here is {most - changes:,}; use a longer --round, or replay a part"
            )

    def _contested(self) -> float:
        """For how many seconds the demand for some resource is above its capacity."""
        trace = self.trace
        order = np.lexsort((trace.agent, trace.resource))
        same = (np.diff(trace.agent[order]) == 0) & (np.diff(trace.resource[order]) == 0)
        rise = trace.demand.copy()
        rise[order[1:]] -= trace.demand[order[:-1]] * same
        over = np.zeros(rise.size, dtype=bool)
        for place, capacity in enumerate(self.capacity):
            over |= (rise * (trace.resource == place)).cumsum() > capacity * (1 + 1e-9)
        return float(np.diff(trace.time, append=self.end)[over].sum())
