"""A pool's definition in the form that each step works with."""

import math
from typing import NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool_broker.model.spec import PoolSpec, TenantSpec
from commonpool_broker.policy.controllers import CONTROLLERS

_UNLISTED = TenantSpec()


class Standings(NamedTuple):
    """Tenants' weights, and their minimums and maximums as tenants × resources."""

    weights: Array
    least: Array
    most: Array
    #: Whether any tenant has a maximum.
    limited: bool


class Rules:
    """The definition in force: what the replicas agree on, with overrides applied."""

    def __init__(self, spec: PoolSpec) -> None:
        kind = CONTROLLERS[spec.policy]
        self.spec = spec
        self.names = spec.names
        self.hard = spec.enforce == "hard"
        self.whole = kind.whole
        self.controllers = [kind(spec, resource) for resource in spec.resources]
        self.capacity: Array = np.array([float(resource.capacity) for resource in spec.resources])
        #: What the policy steers toward.
        self.aim: Array = self.capacity * [resource.target for resource in spec.resources]
        self._standings: dict[tuple[str, ...], Standings] = {}

    def standings(self, tenants: tuple[str, ...]) -> Standings:
        """The standings of these tenants, in their order."""
        if tenants not in self._standings:
            if len(self._standings) > 2:
                self._standings.clear()
            each = [self.spec.tenants.get(name, _UNLISTED) for name in tenants]
            shape = (len(tenants), len(self.names))
            least = [[tenant.min.get(name, 0.0) for name in self.names] for tenant in each]
            most = [[tenant.max.get(name, math.inf) for name in self.names] for tenant in each]
            self._standings[tenants] = Standings(
                np.array([tenant.weight for tenant in each], dtype=np.float64),
                np.array(least, dtype=np.float64).reshape(shape),
                np.array(most, dtype=np.float64).reshape(shape),
                any(tenant.max for tenant in each),
            )
        return self._standings[tenants]
