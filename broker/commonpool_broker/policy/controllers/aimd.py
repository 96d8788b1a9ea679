"""The control unit of the paper's divisible algorithm (its Algorithm 1), with self-tuning."""

import math

from commonpool_broker.model.control import Control
from commonpool_broker.model.spec import PoolSpec, ResourceSpec
from commonpool_broker.policy.controllers.base import ClaimSums, Controller, solve

# The parts of the share that a round of growth adds and that a capacity event sheds.
_GROWTH, _SHED = 0.02, 0.03
# Small cuts taken often average out sooner than large ones taken rarely.
_BETA = 0.95
_DEEPEST_CUT = 0.9
# A tuned parameter is sent again only when it is off by this factor, so most rounds cost one bit.
_DRIFT = 1.25
# Agents start out equal and sort themselves at the pace of growth and shedding. So a pool that is
# filling runs both this many times faster, and eases off over about 400 rounds. Asks then swing
# above the share rather than below it, which costs nothing behind the ledger.
_SPEEDUP, _EASING = 8.0, 0.995


class AimdController(Controller):
    """Signals a capacity event when asks pass the share, which is γC for a lone tenant.

    The level is the paper's Γ, and `tuned` holds its α and β, then the haste.
    """

    def __init__(self, pool: PoolSpec, resource: ResourceSpec) -> None:
        super().__init__(pool, resource)
        cuts = (resource.beta, resource.normalization)
        self._tunes_cuts = None in cuts
        self._deepens = cuts == (None, None)
        self._speeds_up = pool.enforce == "hard" and self._deepens and resource.alpha is None
        self._lags = pool.enforce == "soft" and None not in (resource.alpha, *cuts)

    def initial(self) -> Control:
        return Control(signal=False, level=math.inf, tuned=(0.0, _BETA, 1.0))

    def step(self, control: Control, claims: ClaimSums, share: float) -> Control:
        given = self.resource
        alpha, beta, level = self._in_force(control)
        speedup = 1.0
        if self._speeds_up:
            speedup = _SPEEDUP if claims.ask < share / 2 else max(control.tuned[2] * _EASING, 1.0)
        excess = claims.ask - share * (1 + (speedup - 1) * _SHED)
        event = excess > 0
        shed = max(speedup * _SHED * share, excess / 2)
        if given.alpha is None and claims.moving and not event:
            growth = max(speedup * _GROWTH * share, (share - claims.ask) / 2) / max(
                claims.moving, 1
            )
            alpha = share if claims.want <= share else _unless_close(alpha, growth)
        if given.normalization is None:
            if event or level == math.inf:
                level = _unless_close(level, solve(claims, shed / max(1 - beta, 1e-9)))
        elif given.beta is None and event and (exposed := claims.free + claims.capped):
            beta = 1 - _unless_close(1 - beta, min(shed / exposed, _DEEPEST_CUT))
        signal, queued = (bool(control.queued), event) if self._lags else (event, None)
        busy = signal or event or claims.moving > 0
        return Control(signal, level, busy, queued, (alpha, beta, speedup))

    def parameters(self, control: Control) -> dict[str, float]:
        alpha, beta, level = self._in_force(control)
        return {
            "alpha": alpha,
            "beta": beta,
            "normalization": level,
            "deepest": _DEEPEST_CUT / (1 - _BETA) if self._deepens else 1.0,
            "expected": float(self.pool.backoff == "expected"),
            "tuned": float(self._tunes_cuts),
        }

    def _in_force(self, control: Control) -> tuple[float, float, float]:
        given = self.resource
        alpha, beta, _ = control.tuned
        return (
            alpha if given.alpha is None else given.alpha,
            (_BETA if self._deepens else beta) if given.beta is None else given.beta,
            control.level if given.normalization is None else given.normalization,
        )


def _unless_close(old: float, new: float) -> float:
    return old if old / _DRIFT <= new <= old * _DRIFT else new
