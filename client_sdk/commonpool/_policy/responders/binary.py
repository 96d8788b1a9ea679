"""The agent of the paper's binary algorithm (its Algorithm 4)."""

import math
from collections.abc import Sequence

import numpy as np

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.responders.base import Responder, ratio_lines
from commonpool.v1 import broker_pb2 as wire

_MOST_DEBT = 3.0
_RANK_STEP = 4 * _MOST_DEBT
_HEAD_START = 30.0
_MOST_POWER, _PROBE = 16.0, 1.1
# A cost's shape changes slowly, so it is measured only this often.
_SHAPE_ROUNDS = 16


def eagerness(marginals: Marginals, average: Array, rounds: float | Array) -> Array:
    """y/∇g(y), which the level turns into the chance of asking."""
    floored = _floored(average, rounds)
    return floored / marginals(floored)


def _floored(average: Array, rounds: float | Array) -> Array:
    """An average of 0 would stick at 0. The paper's agents all hold a slot in their first round, so
    theirs never fall below one round's worth. The same floor serves here, but as if some rounds had
    already passed: a floor near 1 would hand the first slots of a crowded pool to the wrong agents.
    """
    return np.maximum(average, 1 / (rounds + _HEAD_START))


class BinaryResponder(Responder):
    """Asks for a slot with probability σ = Ω y/∇g(y), where Ω is the level and y the average.

    In a hard pool some winners of that coin go without, and slots left over go to agents that
    lost it. Each agent therefore carries a debt, what it was due less what it got, and leans its
    coin by half of that. A debt d below one slot leans it by only d²/2, or every agent that is due
    a sliver would soon be paid a whole slot.

    That rule barely moves an agent whose cost is flatter than a square. So where a hard pool tunes
    itself, σ = y (Ω/∇g(y))^p, with p the inverse of the cost's elasticity, from 1 to 16.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        self._levels: Array | None = None
        self._eagerness: Array = np.ones(want.shape)
        self._chance: Array = np.ones(want.shape)
        # None where it is 1 for every agent, as is usual and much faster.
        self._power: Array | None = None
        self._weighed = 0
        self._debt: Array = np.zeros(want.shape)
        self._won = np.ones(want.shape, dtype=bool)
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
            # The paper's agents start with a slot, though a first round can outrun its grant.
            granted = self.ask
        # Rounds without a want are left out, so an idle stretch earns an agent nothing.
        self.average.add(granted, 1.0 if self.want.all() else self.want)
        if not self._soft and self._levels is not None:
            # While every want is thought to fit, the chance of 1 is not a due.
            self._debt += (self._chance - granted) * self.want * (self._levels < math.inf)
            np.clip(self._debt, -_MOST_DEBT, _MOST_DEBT, out=self._debt)
        self._weigh(signal)
        self._toss()

    def _weigh(self, signal: wire.Signal) -> None:
        self._levels = np.array(signal.levels).reshape(-1, 1)
        average = _floored(self.average.value, self.average.rounds)
        marginal = self._marginals(average)
        if self._weighed % _SHAPE_ROUNDS == 0:
            self._power = self._measure_power(average, marginal)
        self._weighed += 1
        if self._power is not None:
            average **= 1 / self._power
        self._eagerness = average / marginal
        self._chance = np.minimum(self._levels * self._eagerness, 1.0)
        if self._power is not None:
            self._chance **= self._power

    def _measure_power(self, average: Array, marginal: Array) -> Array | None:
        if self._soft or not all(given["tuned"] for given in self._parameters):
            return None
        rise = self._marginals(average * _PROBE) / marginal
        if rise.min() > _PROBE**0.99:
            return None
        power: Array = 1 / np.clip(np.log(rise) / math.log(_PROBE), 1 / _MOST_POWER, 1.0)
        return power

    def _toss(self) -> None:
        self._coin = self._rng.random(self.want.shape)
        chance = self._chance
        if not self._soft:
            chance = np.minimum(np.abs(self._debt), 1.0)
            chance *= 0.5 * self._debt
            chance += self._chance
        self._won = self._coin < chance
        self.ask = self._won * self.want

    def claims(self) -> list[wire.Claim]:
        claims = []
        for index, given in enumerate(self._parameters):
            ask, want = self.ask[index].sum(), self._wanted[index]
            claim = wire.Claim(ask=ask, want=want, spare=0 if self._soft else want - ask)
            if given["tuned"] and self._levels is not None:
                level = float(self._levels[index, 0])
                ratio_lines(claim, self.want[index], self._eagerness[index], level)
                if self._power is not None and claim.free:
                    chance = self._chance[index]
                    free = chance * self.want[index] * (chance < 1)
                    claim.free, claim.free_slope = free.sum(), (free * self._power[index]).sum()
            claims.append(claim)
        return claims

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
