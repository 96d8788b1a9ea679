"""When a replica runs a pool's next round, and what it counts when one ends."""

import math

import numpy as np

from commonpool_broker.model import columns as col
from commonpool_broker.model.records import Round
from commonpool_broker.policy.rounds import Rounds
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import Totals
from commonpool_broker.replica.counters import Counters
from commonpool_broker.replica.pace import Pace
from commonpool_broker.replica.roster import Roster


class RoundTimer:
    """`now` is on our clock and `time` on the books'. Rounds last at least `shortest`."""

    def __init__(self, rounds: Rounds, pace: Pace, roster: Roster) -> None:
        #: The number of the round that the books had at the latest write.
        self.stored = 0
        self._rounds, self._pace, self._roster = rounds, pace, roster

    def plan(self, rules: Rules, totals: Totals, shortest: float, now: float, time: float) -> None:
        """Sets when the next round is due, after a write."""
        planned, self._pace.round_at = self._pace.round_at, math.inf
        if self._has_members(totals) and not self._rests(rules, totals):
            self._pace.round_at = max(min(planned, now), self._due(rules, shortest, now, time))

    def propose(
        self,
        rules: Rules,
        totals: Totals,
        counters: Counters,
        shortest: float,
        now: float,
        time: float,
    ) -> Round | None:
        """The round to commit with this write, if one is due."""
        rounds, planned = self._rounds, self._pace.round_at
        if not self._has_members(totals):
            return None
        # A pool at rest runs no rounds, unless the books have lost the one that it rests in.
        if self.stored >= rounds.current.number and self._rests(rules, totals):
            return None
        if now < min(self._due(rules, shortest, now, time), planned):
            return None
        # The stretch counts as lag too, although a stretched round begins when it was planned to.
        period = rules.spec.round
        stretch = min(shortest - period, time - rounds.due_at(period, time))
        counters.round_lag = max(0.0, now - planned) + max(0.0, stretch)
        return rounds.propose(rules, totals, time)

    def adopt(
        self, rules: Rules, round_: Round | None, counters: Counters, ours: Totals | None
    ) -> bool:
        """Takes a round if it is new, and says so. `ours` has the totals if we committed it."""
        if round_ is None or round_.number <= self._rounds.current.number:
            return False
        counters.rest_until(min(round_.number, self._rounds.number_at(round_.began) + 1))
        self._rounds.adopt(round_, rules.spec.round)
        counters.end_round(rules, ours, round_.number)
        return True

    def _has_members(self, totals: Totals) -> bool:
        return bool(self._roster.members and np.count_nonzero(totals.by_tenant[:, col.MEMBERS]))

    def _rests(self, rules: Rules, totals: Totals) -> bool:
        return self._rounds.resting and not self._rounds.has_news(rules, totals)

    def _due(self, rules: Rules, shortest: float, now: float, time: float) -> float:
        return now + (self._rounds.due_at(max(rules.spec.round, shortest), time) - time)
