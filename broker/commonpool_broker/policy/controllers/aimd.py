"""The control unit of the `aimd` policy: the paper's Algorithm 1, with self-tuning around it."""

import math

from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.model.control import Control
from commonpool_broker.policy.controllers.base import ClaimSums, Controller, solve
from commonpool_broker.policy.paper import algorithm_1_capacity_event

# As fractions of the share: what a round of growth adds, and what a capacity event takes off.
_GROWTH, _SHED = 0.02, 0.03
# Small cuts taken often average out sooner than large ones taken rarely.
_BETA = 0.95
_DEEPEST_CUT = 0.9
# A tuned parameter is sent again only when it is off by this factor, so most rounds cost one bit.
_DRIFT = 1.25
# Agents start with equal asks, and only growth and cuts move them toward the optimum. So while a
# pool fills, both are made this many times larger, and the factor decays to 1 over about 400
# rounds. Asks then swing above the share, which is harmless because the ledger caps the grants.
_SPEEDUP, _SPEEDUP_DECAY = 8.0, 0.995


class AimdController(Controller):
    """Signals a capacity event when asks pass the share, which is γC for a lone tenant.

    The level is the paper's Γ, and `tuned` holds its α and β, then the speedup.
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
        speedup = self._speedup(control, claims, share)
        threshold = share * (1 + (speedup - 1) * _SHED)
        event = algorithm_1_capacity_event(claims.ask, threshold)
        alpha, beta, level = self._in_force(control)
        if not event:
            alpha = self._tune_growth(alpha, claims, share, speedup)
        shed = max(speedup * _SHED * share, (claims.ask - threshold) / 2)
        beta, level = self._tune_cuts(beta, level, claims, shed, event)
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

    def _speedup(self, control: Control, claims: ClaimSums, share: float) -> float:
        if not self._speeds_up:
            return 1.0
        return _SPEEDUP if claims.ask < share / 2 else max(control.tuned[2] * _SPEEDUP_DECAY, 1.0)

    def _tune_growth(self, alpha: float, claims: ClaimSums, share: float, speedup: float) -> float:
        """The α for a round with no event."""
        if self.resource.alpha is not None or not claims.moving:
            return alpha
        if claims.want <= share:
            return share
        growth = max(speedup * _GROWTH * share, (share - claims.ask) / 2)
        return _unless_close(alpha, growth / max(claims.moving, 1))

    def _tune_cuts(
        self, beta: float, level: float, claims: ClaimSums, shed: float, event: bool
    ) -> tuple[float, float]:
        """The β and Γ at which an event takes `shed` off the asks. Γ is tuned if it may be."""
        if self.resource.normalization is None:
            if event or level == math.inf:
                level = _unless_close(level, solve(claims, shed / max(1 - beta, 1e-9)))
        elif self.resource.beta is None and event and (exposed := claims.free + claims.capped):
            beta = 1 - _unless_close(1 - beta, min(shed / exposed, _DEEPEST_CUT))
        return beta, level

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
