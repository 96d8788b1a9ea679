"""Running counts of what happened to a pool on this replica, for metrics and reports."""

from collections import deque

import numpy as np

from commonpool._base.arrays import Array
from commonpool_broker.model import columns as col
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals
from commonpool_broker.replica.history import UseHistory
from commonpool_broker.replica.key_stats import KeyStats
from commonpool_broker.replica.outcomes import PoolOutcomes

# Longer than any usual scrape interval, so that every overshoot is seen by some scrape.
_PEAK_SECONDS, _PEAK_BUCKETS = 120.0, 12
_ROUNDING = 1e-9


def overshoot(rules: Rules, totals: Totals) -> Array:
    """Use above capacity as a fraction of it. Anything held of a capacity of 0 counts as 1."""
    total = totals.in_use
    ratio: Array = (total - rules.capacity) / np.where(
        rules.capacity > 0, rules.capacity, total + 1e-300
    )
    return np.where(ratio > _ROUNDING, ratio, 0.0)


class Counters:
    """Only the replica that commits a round counts it, and the rounds at rest that follow it.

    So these add up across replicas.
    """

    def __init__(self, resources: int) -> None:
        self.rounds = 0
        self.capacity_events: Array = np.zeros(resources)
        self.overshoot_rounds: Array = np.zeros(resources)
        self.expired_leases = 0
        self.restarts = 0
        self.outcomes = PoolOutcomes(resources)
        self.keys = KeyStats()
        self.history = UseHistory()
        #: How late the latest round began, in seconds, or 0 if another replica committed it.
        self.round_lag = 0.0
        #: The books after the latest write. Between writes a moving member can count twice.
        self.totals: Totals | None = None
        self._rules: Rules | None = None
        # The last round counted, while the latest one in the books is this replica's.
        self._counted: int | None = None
        self._overshot = np.zeros(resources, dtype=bool)
        self._peaks: deque[tuple[float, Array]] = deque(maxlen=_PEAK_BUCKETS + 1)

    def observe(self, rules: Rules, totals: Totals, now: float) -> None:
        """Notes the books as they stand after a write."""
        # Check the old grants against new rules, since members may obey a cut before we write.
        if self.totals is not None and rules is not self._rules:
            self._note(rules, self.totals, now)
        self.totals, self._rules = totals, rules
        self.history.observe(rules, totals, now)
        self._note(rules, totals, now)

    def rest_until(self, number: int) -> None:
        """Counts the rounds before that one, which ended at rest with nobody running them."""
        if self._counted is not None and number - 1 > self._counted:
            self.rounds += number - 1 - self._counted
            self._counted = number - 1

    def end_round(self, rules: Rules, ours: Totals | None, number: int) -> None:
        """Round `number` has begun. `ours` is what this replica saw, if it committed that round."""
        self._counted = None if ours is None else number
        if ours is not None:
            self.rounds += 1
            asked = ours.by_tenant[:, col.ASK].sum(axis=0)
            self.capacity_events += asked > rules.target_amounts * (1 + _ROUNDING)
            self.overshoot_rounds += self._overshot
        else:
            self.round_lag = 0.0
        self._overshot[:] = False

    def peak(self, now: float) -> Array:
        """The highest overshoot of about the last two minutes."""
        recent = [ratio for at, ratio in self._peaks if now - at < _PEAK_SECONDS]
        highest: Array = np.max([np.zeros(self._overshot.size), *recent], axis=0)
        return highest

    def _note(self, rules: Rules, totals: Totals, now: float) -> None:
        if (totals.granted_in_all <= rules.capacity).all():
            return
        ratio = overshoot(rules, totals)
        self._overshot |= ratio > 0
        if self._peaks and now - self._peaks[-1][0] < _PEAK_SECONDS / _PEAK_BUCKETS:
            np.maximum(self._peaks[-1][1], ratio, out=self._peaks[-1][1])
        else:
            self._peaks.append((now, ratio))
