"""Adds up what a replay's agents wanted and were given."""

import numpy as np

from commonpool._base.arrays import Array

#: The layers of a meter's arrays.
POOL, EQUAL, BEST, DEMAND = range(4)
#: A picture shows a run in this many equal slices.
SLICES = 900


class DemandMeter:
    """Adds up amounts over time. Its arrays are layers × resources × agents."""

    def __init__(self, shape: tuple[int, int], window: float, end: float) -> None:
        self.now = 0.0
        #: The amounts in force from `now` on.
        self.amounts: Array = np.zeros((4, *shape))
        self.totals: Array = np.zeros((4, *shape))
        #: The highest total of each resource, for the pool and for the equal split.
        self.peak: Array = np.zeros((2, shape[0]))
        #: The times that cut the run into equal slices, and the totals of all agents up to each.
        self.edges: Array = np.linspace(0.0, end, SLICES + 1)
        self.running: Array = np.zeros((SLICES + 1, 4, shape[0]))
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
