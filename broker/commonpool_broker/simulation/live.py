"""A scenario played by real SDK clients against a real broker, and measured at the clients."""

import contextlib
import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from commonpool import Client, Share
from commonpool._base.arrays import Array
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.simulation.optimum import optimum
from commonpool_broker.simulation.scenario import Scenario

_ROUNDING = 1e-9


class LiveFigures(NamedTuple):
    """How a live pool has done so far. Use and overshoot are fractions of capacity."""

    round: int
    #: `use` and `error` are computed from the agents' average grants.
    use: float
    error: float
    #: The most that any sample of the clients' grants was above capacity.
    overshoot: float


def untuned(scenario: Scenario, policy: str) -> Scenario:
    """The same agents in a hard pool that is given only a policy and its capacities."""
    resources = tuple(ResourceSpec(each.name, each.capacity) for each in scenario.pool.resources)
    return replace(scenario, pool=PoolSpec(scenario.pool.name, policy, resources))


def with_pool(scenario: Scenario, **settings: Any) -> Scenario:
    """A copy of the scenario with these pool settings changed."""
    return replace(scenario, pool=replace(scenario.pool, **settings))


def config_for(pools: Iterable[PoolSpec]) -> str:
    """A config file for pools that have no rates and no tenants."""

    def entry(pool: PoolSpec) -> dict[str, Any]:
        resources = {
            resource.name: {
                key: value
                for key, value in vars(resource).items()
                if value not in (None, ()) and key not in ("name", "rate", "period", "unit")
            }
            for resource in pool.resources
        }
        return {
            "policy": pool.policy,
            "enforce": pool.enforce,
            "round": f"{pool.round}s",
            "window": pool.window or "all",
            "resources": resources,
        }

    return json.dumps({"pools": {pool.name: entry(pool) for pool in pools}})


class LivePool:
    """Plays a scenario against a real broker, with one client for each cohort."""

    def __init__(self, address: str, scenario: Scenario) -> None:
        self.scenario = scenario
        self._address = address
        self._best = optimum(scenario)
        self._capacity = np.array([resource.capacity for resource in scenario.pool.resources])
        self._clients: list[Client] = []
        self._shares: list[Share[Array]] = []
        self._stack = contextlib.ExitStack()
        self._peak = 0.0

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for cohort in self.scenario.cohorts:
                client = Client(self._address, tenant=cohort.tenant, tls=False, timeout=30)
                self._clients.append(stack.enter_context(client))
                name, cost, want = self.scenario.pool.name, cohort.cost, cohort.want
                self._shares.append(client.join_many(name, cohort.agents, cost=cost, want=want))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def round(self) -> int:
        """The latest round that every client has heard of."""
        return min(share.round for share in self._shares)

    def sample(self) -> Array:
        """What all clients hold of each resource, at one instant."""
        with contextlib.ExitStack() as held:
            # Lock all of the clients first. If they were read one after another, capacity that
            # moved from one to another could be counted twice.
            for client in self._clients:
                held.enter_context(client._seating.lock)
            grants = [share.granted for share in self._shares]
        total: Array = np.hstack([list(each.values()) for each in grants]).sum(axis=1)
        self._peak = max(self._peak, float((total / self._capacity).max()))
        return total

    def read(self) -> LiveFigures:
        """The figures as they stand."""
        averages = np.hstack([list(share.average.values()) for share in self._shares])
        return LiveFigures(
            self.round,
            float((averages.sum(axis=1) / self._capacity).mean()),
            self.scenario.error(averages, self._best),
            self._peak - 1 if self._peak > 1 + _ROUNDING else 0.0,
        )
