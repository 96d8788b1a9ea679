"""Runs a scenario in lockstep, and measures it against the central optimum."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from commonpool._base.arrays import Array
from commonpool._protocol.group import Group
from commonpool_broker.simulation.lockstep import Lockstep
from commonpool_broker.simulation.scenario import Scenario

_CHECKPOINTS = 200
_LAST_ROUNDS = 60
# A sum counts as above capacity only if it exceeds capacity times this factor.
_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class Run:
    """What the agents held in rounds 0 to `rounds` − 1."""

    #: Resources × agents.
    average: Array
    #: By resource: the highest total, the same for the second half, and the rounds above capacity.
    peak: Array
    late_peak: Array
    rounds_over: Array
    #: The round from which nothing changed, if there was one.
    rested_at: int | None
    #: The number and totals of each of the last rounds before the run ended or the pool rested.
    last: list[tuple[int, Array]]


def seat(scenario: Scenario, seed: int) -> tuple[Lockstep, list[Group]]:
    """The scenario's pool in round 0, and a group for each cohort."""
    pool = Lockstep(scenario.pool)
    # A random stream separate from the one that drew the scenario's costs.
    rng = np.random.default_rng([seed, 1])
    groups = [cohort.group(rng) for cohort in scenario.cohorts]
    for cohort, group in zip(scenario.cohorts, groups, strict=True):
        pool.join(group, cohort.tenant)
    pool.hand_over()
    return pool, groups


def simulate(scenario: Scenario, seed: int, watch: Callable[[int, Array], object]) -> Run:
    """Runs the scenario.

    At each checkpoint and at the end, `watch` is called with the number of rounds so far and the
    agents' average grants over them.
    """
    pool, groups = seat(scenario, seed)
    rounds, over = scenario.rounds, pool.rules.capacity * _ROUNDING
    spaced = [space(1, rounds, _CHECKPOINTS) for space in (np.geomspace, np.linspace)]
    held = np.zeros((over.size, scenario.columns()[-1].stop))
    peak, late_peak, rounds_over = np.zeros((3, over.size))
    last: deque[tuple[int, Array]] = deque(maxlen=_LAST_ROUNDS)
    done, rested_at = 0, None
    for checkpoint in np.unique(np.round(spaced).astype(int)).tolist():
        while done < checkpoint:
            granted = np.concatenate([group.granted(0.0) for group in groups], axis=1)
            totals = granted.sum(axis=1)
            if rested_at is None:
                last.append((done, totals))
                if not pool.step() and pool.resting:
                    rested_at = done
            count = 1 if rested_at is None else checkpoint - done
            done += count
            held += granted * count
            rounds_over += (totals > over) * count
            np.maximum(peak, totals, out=peak)
            if 2 * done > rounds:
                np.maximum(late_peak, totals, out=late_peak)
        watch(done, held / done)
    return Run(held / rounds, peak, late_peak, rounds_over, rested_at, list(last))
