"""A pool and the agents that use it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from commonpool._base.arrays import Array
from commonpool._base.wants import Want
from commonpool._model.spec import DEFAULT_TENANT, PoolSpec
from commonpool._policy.marginals import CostLike
from commonpool._protocol.group import Group


@dataclass(frozen=True)
class Cohort:
    """The agents of one member: the arguments of one `join_many`."""

    agents: int
    cost: CostLike | None = None
    want: Want | None = None
    tenant: str = DEFAULT_TENANT
    #: The cost depends only on the sum of the resources, so only that sum has one optimum.
    of_sum: bool = False
    name: str = ""

    def group(self, rng: np.random.Generator) -> Group:
        """A holder for these agents, ready to join a simulated pool."""
        return Group(self.agents, self.cost, self.want, rng)


@dataclass(frozen=True)
class Scenario:
    """A pool, its cohorts and the number of rounds to run.

    An allocation is an array of resources × agents, with the cohorts side by side in order.
    """

    pool: PoolSpec
    cohorts: Sequence[Cohort]
    rounds: int = 1000

    def columns(self) -> list[slice]:
        """The columns of an allocation that belong to each cohort."""
        ends = np.cumsum([cohort.agents for cohort in self.cohorts]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def error(self, average: Array, optimum: Array) -> float:
        """Σ|average − optimum| / Σ optimum, comparing sums where a cost depends only on those."""
        distance = 0.0
        for cohort, columns in zip(self.cohorts, self.columns(), strict=True):
            gap = average[:, columns] - optimum[:, columns]
            distance += float(np.abs(gap.sum(axis=0) if cohort.of_sum else gap).sum())
        return distance / (float(optimum.sum()) or 1.0)
