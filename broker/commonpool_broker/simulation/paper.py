"""The two experiments of Alam, Shorten, Wirth and Yu, "Distributed Multi-resource Allocation with
Little Communication Overhead".

    scenario = divisible(seed=0, members=6)    # a pool, and one cohort for each `join_many`
    scenario.error(np.hstack(averages), optimum(scenario))
"""

import numpy as np

from commonpool import costs
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.simulation.scenario import Cohort, Scenario

DIVISIBLE_POOL = PoolSpec(
    "paper-divisible",
    "aimd",
    (
        ResourceSpec("r1", 15.0, alpha=0.01, beta=0.85, normalization=1 / 35),
        ResourceSpec("r2", 20.0, alpha=0.012, beta=0.8, normalization=1 / 35),
    ),
    enforce="soft",
    window=None,
)
BINARY_POOL = PoolSpec(
    "paper-binary",
    "binary",
    (
        ResourceSpec("r1", 450.0, omega=0.35, tau=0.0002275),
        ResourceSpec("r2", 350.0, omega=0.328, tau=0.0002125),
    ),
    enforce="soft",
    window=None,
)
# Each power's coefficient in the binary experiment's three classes.
_CLASSES = {2: (1 / 2, 0, 0), 4: (1 / 8, 1 / 4, 0), 6: (0, 1 / 12, 1 / 6), 8: (0, 0, 1 / 16)}


def divisible(seed: int = 0, *, agents: int = 60, members: int = 1) -> Scenario:
    """Each resource costs a·x²/2 + b·x⁴/4, with a drawn from 1 to 25 and b from 1 to 10."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(1, 26, agents), rng.integers(1, 11, agents)
    cohorts = [
        Cohort(part.size, costs.polynomial({2: a[part] / 2, 4: b[part] / 4}))
        for part in np.array_split(np.arange(agents), members)
    ]
    return Scenario(DIVISIBLE_POOL, cohorts, rounds=10_000)


def binary(*, agents: int = 900, members: int = 1) -> Scenario:
    """Three classes of equal size, in order. Each one's cost is a polynomial in y¹ + y²."""
    cohorts = []
    for classes in np.array_split(np.arange(agents) * 3 // agents, members):
        terms = {power: np.take(each, classes) for power, each in _CLASSES.items()}
        cohorts.append(Cohort(classes.size, costs.polynomial(terms, of_sum=True), of_sum=True))
    return Scenario(BINARY_POOL, cohorts, rounds=3_000)
