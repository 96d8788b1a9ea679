"""The control unit of the `level` policy."""

import math

from commonpool_broker.model.control import Control
from commonpool_broker.policy.controllers.base import ClaimSums, Controller, solve

# Agents move by at most this factor in a round, so asking more of them would overshoot.
_REACH = 16.0
# How close to the share the asks must come for the pool to rest, and how far off wakes it.
_SETTLED, _DISTURBED = 1e-6, 1e-4


class LevelController(Controller):
    """Broadcasts the marginal cost at which the asks would fill the share."""

    def initial(self) -> Control:
        return Control(signal=math.inf, level=math.inf)

    def step(self, control: Control, claims: ClaimSums, share: float) -> Control:
        tolerance = _SETTLED if control.busy else _DISTURBED
        if claims.want <= share:
            level = math.inf
        elif claims.moving or abs(claims.ask - share) > tolerance * share:
            level = solve(claims, share, _REACH)
        else:
            level = control.level
        return Control(level, level, level != control.level or claims.moving > 0)
