"""The agents of the `binary` policy: the paper's Algorithm 4, with our additions around it."""

import math
from collections.abc import Sequence

import numpy as np

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.paper import algorithm_4_next_demand, chance_of_asking
from commonpool._policy.responders.base import Responder, ratio_lines
from commonpool.v1 import broker_pb2 as wire

_MOST_DEBT = 3.0
_RANK_STEP = 4 * _MOST_DEBT
_HEAD_START = 30.0
_MOST_POWER, _PROBE = 16.0, 1.1
# A cost's shape changes slowly, so it is measured only this often.
_SHAPE_ROUNDS = 16


def floored(average: Array, rounds: float | Array) -> Array:
    """The average y to use in Algorithm 4, where an average of 0 would never ask again.

    The paper's agents all hold a slot in their first round, so their averages never fall below
    1/rounds. We use that floor as if some rounds had already passed, because a floor near 1 would
    give the first slots of a crowded pool to the wrong agents.
    """
    return np.maximum(average, 1 / (rounds + _HEAD_START))


class BinaryResponder(Responder):
    """Runs Algorithm 4 for agents that each want one slot or none. A hard pool adds two things.

    Debts. The ledger denies some agents that won their coin, and gives unused slots to some that
    lost it. So each agent carries a debt, which is what it was due less what it got, and its coin
    is shifted by half of that. A debt d below one slot shifts the coin by only d²/2. Otherwise
    every agent that is due a small fraction would soon be paid a full slot.

    Flat costs. The paper's rule barely moves an agent whose cost is flatter than a square. So a
    pool that tunes itself gives each agent an Ω of its own, at which σ = y (Ω/∇g(y))^p. The power
    p is the inverse of the cost's elasticity, from 1 to 16.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        self._levels: Array | None = None
        # Algorithm 4's Ω, y and ∇g(y), and the σ that they give.
        self._omega: Array = np.ones(want.shape)
        self._point: Array = np.ones(want.shape)
        self._gradient: Array = np.ones(want.shape)
        self._chance: Array = np.ones(want.shape)
        # None where it is 1 for every agent, as is usual and much faster.
        self._power: Array | None = None
        self._weighed = 0
        self._debt: Array = np.zeros(want.shape)
        self._won: Array = np.ones(want.shape)
        self._coin: Array = np.zeros(want.shape)

    def _most(self) -> Array:
        return np.minimum(self._capacity, 1.0)

    def _limit_want(self) -> None:
        self._stated = np.floor(self._stated)
        super()._limit_want()
        self.ask = self._won * self.want

    def start(self, signal: wire.Signal) -> None:
        first = self._levels is None
        self._weigh(signal)
        if first and not self._soft:
            self._toss()

    def step(self, signal: wire.Signal, granted: Array) -> None:
        if self._soft and not np.count_nonzero(self.average.rounds):
            # The paper's agents start with a slot, so count one even if its grant has yet to come.
            granted = self.ask
        # Rounds without a want are left out, so an idle stretch earns an agent nothing.
        self.average.add(granted, 1.0 if self.want.all() else self.want)
        if not self._soft and self._levels is not None:
            # An infinite level only says that every want fits, so no debt builds up under it.
            self._debt += (self._chance - granted) * self.want * (self._levels < math.inf)
            np.clip(self._debt, -_MOST_DEBT, _MOST_DEBT, out=self._debt)
        self._weigh(signal)
        self._toss()

    def _weigh(self, signal: wire.Signal) -> None:
        self._levels = np.array(signal.levels).reshape(-1, 1)
        self._point = average = floored(self.average.value, self.average.rounds)
        self._gradient = gradient = self._marginals(average)
        if self._weighed % _SHAPE_ROUNDS == 0:
            self._power = self._measure_power(average, gradient)
        self._weighed += 1
        self._omega = self._levels
        if self._power is not None:
            # At ∇g/y the chance is already 1, and the power of a higher level could overflow.
            level = np.minimum(self._levels, gradient / average)
            self._omega = gradient * (level / gradient) ** self._power
        self._chance = np.minimum(chance_of_asking(self._omega, average, gradient), 1.0)

    def _measure_power(self, average: Array, marginal: Array) -> Array | None:
        if self._soft or not all(given["tuned"] for given in self._parameters):
            return None
        rise = self._marginals(average * _PROBE) / marginal
        if rise.min() > _PROBE**0.99:
            return None
        power: Array = 1 / np.clip(np.log(rise) / math.log(_PROBE), 1 / _MOST_POWER, 1.0)
        return power

    def _toss(self) -> None:
        self._coin = coin = self._rng.random(self.want.shape)
        if not self._soft:
            coin = coin - 0.5 * self._debt * np.minimum(np.abs(self._debt), 1.0)
        self._won = algorithm_4_next_demand(self._omega, self._point, self._gradient, coin)
        self.ask = self._won * self.want

    def claims(self) -> list[wire.Claim]:
        claims = []
        for index, given in enumerate(self._parameters):
            ask, want = self.ask[index].sum(), self._wanted[index]
            claim = wire.Claim(ask=ask, want=want, spare=0 if self._soft else want - ask)
            if given["tuned"] and self._levels is not None:
                level = float(self._levels[index, 0])
                ratio_lines(claim, self.want[index], self._ratio(index), level)
                if self._power is not None and claim.free:
                    chance = self._chance[index]
                    free = chance * self.want[index] * (chance < 1)
                    claim.free, claim.free_slope = free.sum(), (free * self._power[index]).sum()
            claims.append(claim)
        return claims

    def _ratio(self, index: int) -> Array:
        """For each agent, 1 over the level at which it is certain to ask."""
        point = self._point[index]
        if self._power is not None:
            point = point ** (1 / self._power[index])
        ratio: Array = chance_of_asking(1.0, point, self._gradient[index])
        return ratio

    def split(self, amounts: Sequence[float]) -> Array:
        granted = self.ask.copy()
        for index, slots in enumerate(map(int, amounts)):
            row = granted[index]
            if slots == row.sum():
                continue
            # Winners of the coin first, then those who are owed most; the coin breaks ties.
            owed = self._debt[index] + self._chance[index] - 1e-6 * self._coin[index]
            rank = -owed - 2 * _RANK_STEP * self.want[index] - _RANK_STEP * row
            row[:] = 0
            if slots:
                row[np.argpartition(rank, slots - 1)[:slots]] = 1
        return granted
