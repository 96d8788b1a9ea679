"""The control unit of the `binary` policy: the paper's Algorithm 3, with self-tuning around it."""

import math

from commonpool_broker.model.control import Control
from commonpool_broker.policy.controllers.base import ClaimSums, Controller, solve
from commonpool_broker.policy.paper import algorithm_3_next_omega

_LEAST_LEVEL = 1e-100


class BinaryController(Controller):
    """Lowers the level Ω while asks are above the share, and raises it while they are below.

    With τ given, that is the paper's step. Without, it steps half way on a log scale to where the
    expected asks Σσ meet the share. The paper's own formula for τ would give the full step.
    """

    in_slots = True

    def initial(self) -> Control:
        omega = math.inf if self.resource.omega is None else self.resource.omega
        return Control(signal=omega, level=omega)

    def step(self, control: Control, claims: ClaimSums, share: float) -> Control:
        if not claims.want:
            return control._replace(busy=False)
        soft = self.pool.enforce == "soft"
        tau, queued = self.resource.tau, None
        level = control.level if control.queued is None else control.queued
        if tau is None or level == math.inf:
            level = self._tune(level, claims, share)
        else:
            stepped = max(algorithm_3_next_omega(level, tau, claims.ask, share), _LEAST_LEVEL)
            level, queued = (level, stepped) if soft else (stepped, None)
        busy = claims.want > share or level != control.level or (soft and claims.ask < claims.want)
        return Control(level, level, busy, queued)

    def parameters(self, control: Control) -> dict[str, float]:
        return {"tuned": float(self.resource.tau is None or control.level == math.inf)}

    def _tune(self, level: float, claims: ClaimSums, share: float) -> float:
        if claims.want <= share:
            return math.inf
        solved = solve(claims, share)
        if not 0 < level < math.inf or solved == 0:
            return solved
        return level * min(max(math.sqrt(solved / level), 0.5), 2.0)
