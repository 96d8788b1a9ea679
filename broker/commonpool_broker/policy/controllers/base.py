"""What every controller has in common."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.model.control import Control

_WIDEST_LOG = 690.0


class ClaimSums(NamedTuple):
    """One tenant's claims on one resource, summed, in the order of `columns`."""

    ask: float = 0.0
    want: float = 0.0
    spare: float = 0.0
    moving: float = 0.0
    free: float = 0.0
    free_slope: float = 0.0
    free_moment: float = 0.0
    capped: float = 0.0
    capped_slope: float = 0.0
    capped_moment: float = 0.0


class Controller(ABC):
    """Steers the asks of one tenant for one resource toward a share. It keeps no state itself."""

    #: Whether the resource comes in indivisible slots.
    in_slots: ClassVar[bool] = False

    def __init__(self, pool: PoolSpec, resource: ResourceSpec) -> None:
        self.pool = pool
        self.resource = resource

    @abstractmethod
    def initial(self) -> Control:
        """The state before the tenant's first round."""

    @abstractmethod
    def step(self, control: Control, claims: ClaimSums, share: float) -> Control:
        """The next round's state. `share` is the tenant's part of capacity, at most its want."""

    def parameters(self, control: Control) -> dict[str, float]:
        """What responders need besides the signal."""
        return {}


def solve(claims: ClaimSums, goal: float, reach: float = math.inf) -> float:
    """The level at which the members' lines add up to `goal`, or infinity if there is none.

    A sum of lines is read as a power law, which is exact when the agents' costs are powers of one
    degree. Each line carries the level it was measured at, so a late one is still a fair estimate.
    The answer is limited to a level that changes the amounts by a factor of `reach`.
    """
    if goal <= 0:
        return 0.0

    def cross(amount: float, slope: float, moment: float, target: float) -> float:
        if min(amount, slope, target) <= 0:
            return -math.inf
        factor = min(max(target / amount, 1 / reach, 1e-300), reach)
        return (moment + amount * math.log(factor)) / slope

    if claims.free <= 0 and claims.capped <= goal:
        return math.inf
    # Capped agents stay put if the level rises and may follow if it falls. Taking them all as
    # fixed, or all as following, can only understate the level, so the higher answer is the better.
    log_level = max(
        cross(claims.free, claims.free_slope, claims.free_moment, goal - claims.capped),
        cross(
            claims.free + claims.capped,
            claims.free_slope + claims.capped_slope,
            claims.free_moment + claims.capped_moment,
            goal,
        ),
    )
    if log_level == -math.inf:
        return math.inf
    return math.exp(min(max(log_level, -_WIDEST_LOG), _WIDEST_LOG))
