"""The `level` policy for agents with no cost of their own, where its steps have a closed form."""

import math

import numpy as np

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.responders.base import Responder
from commonpool._policy.responders.level import tidy
from commonpool.v1 import broker_pb2 as wire


class FairResponder(Responder):
    """The default cost x²/2 has the marginal cost x, so each agent asks for min(level, want).

    Most members are of this kind, and they answer a signal several times faster this way.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        self._levels = [0.0] * len(want)
        self._column: Array = np.zeros((len(want), 1))

    def _most(self) -> Array:
        return self._capacity

    def _limit_want(self) -> None:
        self.ask = self._column
        super()._limit_want()

    def check_cost(self) -> None:
        """The default cannot be wrong."""

    def start(self, signal: wire.Signal) -> None:
        floors = zip(signal.levels, self._floor.ravel().tolist(), strict=True)
        self._levels = [level and tidy(max(level, floor)) for level, floor in floors]
        self._column = np.array(self._levels)[:, None]
        self.ask = np.minimum(self._column, self.want)

    def step(self, signal: wire.Signal, granted: Array) -> None:
        self.start(signal)

    def claims(self) -> list[wire.Claim]:
        claims = []
        for want, wanted, level in zip(self.want, self._wanted, self._levels, strict=True):
            following, capped, pivot = _sums(want, level)
            claim = wire.Claim(ask=min(capped, wanted), want=wanted)
            if following and level:
                claim.free = claim.free_slope = following * level
                claim.free_pivot = math.log(level)
                claim.ask = min(capped + claim.free, wanted)
            if capped:
                claim.capped = claim.capped_slope = capped
                claim.capped_pivot = pivot
            claims.append(claim)
        return claims


def _sums(want: Array, level: float) -> tuple[int, float, float]:
    """How many agents want more than the level, what the rest want, and the pivot of their line."""
    if want.size == 1:
        only = want.item()
        return (1, 0.0, 0.0) if only > level else (0, only, math.log(only or 1.0))
    met = want[want <= level]
    some = met[met > 0]
    total = float(met.sum())
    return want.size - met.size, total, float((some * np.log(some)).sum()) / (total or 1.0)
