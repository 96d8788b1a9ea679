"""The agent of the `level` policy: the paper's binary rule, carried over to divisible resources."""

import math

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.responders.base import Responder
from commonpool.v1 import broker_pb2 as wire

_LONGEST_STEP = math.log(16)
_LEAST_ELASTICITY, _MOST_ELASTICITY = 0.05, 50.0
_PROBE = 1.01
_SETTLED = 1e-6
# Enough steps to cross from the floor to the capacity.
_NEWCOMER_STEPS = 10


class LevelResponder(Responder):
    """Moves each agent to where its marginal cost equals the level L:

        x ← x · (L / ∇f(x))^(1/e),   e = d ln ∇f(t·x) / d ln t at t = 1.

    The elasticity e scales all resources together. Solving each resource for its own best
    response would never settle on a cost that depends only on their sum.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        self._log_levels: Array | None = None

    def _most(self) -> Array:
        return self._capacity

    def _limit_want(self) -> None:
        before = self.want
        super()._limit_want()
        if self._log_levels is not None and (changed := self.want != before).any():
            self._approach(changed)

    def set_marginals(self, marginals: Marginals) -> None:
        super().set_marginals(marginals)
        self._approach(np.ones(self.want.shape, dtype=bool))

    def start(self, signal: wire.Signal) -> None:
        if self._log_levels is None:
            self.ask = self.want / self.want.shape[1]
        self._hear(signal)
        self._approach(np.ones(self.want.shape, dtype=bool))

    def step(self, signal: wire.Signal, granted: Array) -> None:
        self._hear(signal)
        self._move(self._next())

    def _hear(self, signal: wire.Signal) -> None:
        self._levels = list(signal.levels)
        self._log_levels = np.array([[math.log(x) if x else -math.inf] for x in self._levels])

    def _approach(self, agents: NDArray[np.bool_]) -> None:
        """Takes agents all the way to the level at once, as a newcomer needs."""
        self._move(self.ask)
        for _ in range(_NEWCOMER_STEPS):
            before = self.ask
            after = np.where(agents, self._next(), before)
            if (after == before).all():
                break
            self._move(after)
            if (np.abs(after - before) <= 0.1 * before).all():
                break

    def _distance(self) -> Array:
        """How far each agent is from the level, as the logarithm of the factor to move by."""
        assert self._log_levels is not None
        distance = self._log_levels - self._log_marginal
        distance /= self._elasticity
        return distance

    def _next(self) -> Array:
        # Work in place, since with many agents allocating arrays costs as much as the arithmetic.
        ask = self._distance()
        np.exp(ask.clip(-_LONGEST_STEP, _LONGEST_STEP, out=ask), out=ask)
        ask *= self._point
        np.minimum(np.maximum(ask, self._floor, out=ask), self.want, out=ask)
        for index, level in enumerate(self._levels):
            if not 0 < level < math.inf:
                ask[index] = self.want[index] if level else 0.0
        return ask

    def _move(self, ask: Array) -> None:
        if ask.shape[1] == 1:
            tidied = np.minimum([[tidy(x)] for x in ask.ravel().tolist()], self.want)
            ask = np.where(ask < self.want, tidied, self.want)
        self.ask = ask
        self._point = np.maximum(ask, self._floor)
        marginal, rise = self._marginals(self._point), self._marginals(self._point * _PROBE)
        rise /= marginal
        np.log(rise, out=rise)
        rise *= 1 / math.log(_PROBE)
        self._elasticity = rise.clip(_LEAST_ELASTICITY, _MOST_ELASTICITY, out=rise)
        self._log_marginal = np.log(marginal, out=marginal)

    def claims(self) -> list[wire.Claim]:
        below = self.ask < self.want
        distance = self._distance()
        moving = (distance > _SETTLED) & below | (distance < -_SETTLED) & (self.ask > self._floor)
        slope = np.divide(self.ask, self._elasticity, out=distance)
        claims = []
        for index, asked in enumerate(self.ask.sum(axis=1).tolist()):
            unsettled = int(np.count_nonzero(moving[index]))
            claim = wire.Claim(ask=asked, want=self._wanted[index], moving=unsettled)
            rows = (self.ask[index], slope[index], self._log_marginal[index])
            claim.free, claim.free_slope, claim.free_pivot = _line(below[index], *rows)
            claim.capped, claim.capped_slope, claim.capped_pivot = _line(~below[index], *rows)
            claims.append(claim)
        return claims


def tidy(amount: float) -> float:
    """Rounds to 11 significant digits.

    Half of 100 then reads exactly 50, so an app that rounds down does not start 49 workers.
    """
    return float(f"{amount:.11g}")


def _line(chosen: NDArray[np.bool_], ask: Array, slope: Array, pivot: Array) -> tuple[float, ...]:
    """The amount, slope and pivot of the chosen agents' lines, added up."""
    count = np.count_nonzero(chosen)
    if not count:
        return 0.0, 0.0, 0.0
    if count < chosen.size:
        ask, slope = ask * chosen, slope * chosen
    total = slope.sum()
    return ask.sum(), total, (slope * pivot).sum() / (total or 1.0)
