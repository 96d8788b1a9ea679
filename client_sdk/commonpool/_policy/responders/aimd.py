"""The agents of the `aimd` policy: the paper's Algorithm 2, with our additions around it."""

import numpy as np

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.paper import Numbers, algorithm_2_next_demand, chance_of_backing_off
from commonpool._policy.responders.base import Responder, ratio_lines
from commonpool.v1 import broker_pb2 as wire

# An agent that has all it wants remembers only this many rounds, so that a long idle stretch
# earns it no claim on the pool when it returns.
_SATISFIED_MEMORY = 10.0


class AimdResponder(Responder):
    """Runs Algorithm 2 for each resource, up to each agent's want.

    The parameters `alpha`, `beta` and `normalization` are the paper's α, β and Γ.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        # The averages, kept above zero, and the marginal costs there.
        self._point: Array = np.ones(want.shape)
        self._gradient: Array = np.ones(want.shape)

    def _most(self) -> Array:
        # Above capacity, so that even a lone agent can cause a capacity event.
        return 2 * self._capacity

    def start(self, signal: wire.Signal) -> None:
        """The signal in force at a join is from a past round, so there is nothing to answer."""

    def step(self, signal: wire.Signal, granted: Array) -> None:
        satisfied = self.ask >= self.want
        if np.count_nonzero(satisfied):
            rounds = self.average.rounds
            self.average.rounds = np.where(satisfied, np.minimum(rounds, _SATISFIED_MEMORY), rounds)
        self.average.add(granted)
        terms = self._parameters
        if any(signal.events) or any(given["tuned"] for given in terms):
            self._point = np.maximum(self.average.value, self._floor)
            self._gradient = self._marginals(self._point)
        for index, (event, given) in enumerate(zip(signal.events, terms, strict=True)):
            beta, coin = self._cut(index, given) if event else (given["beta"], 0.0)
            self.ask[index] = algorithm_2_next_demand(
                self.ask[index],
                event,
                given["alpha"],
                beta,
                given["normalization"],
                self._point[index],
                self._gradient[index],
                coin,
            )
        # A faulty broker's parameters can make an ask negative or NaN.
        np.minimum(np.fmax(self.ask, 0.0), self.want, out=self.ask)

    def _cut(self, index: int, given: dict[str, float]) -> tuple[Numbers, Numbers]:
        """Each agent's β and coin for a capacity event. Two additions to the paper change them.

        A probability cannot pass 1, which would flatten very unequal weights. So where `deepest`
        is above 1, a λ from 1 up to it makes the cut that many times deeper. With `expected`,
        every agent backs off, by the cut that the coin would give it on average.
        """
        chance = chance_of_backing_off(
            given["normalization"], self._point[index], self._gradient[index]
        )
        depth = np.minimum(chance, given["deepest"])
        if given["expected"]:
            return 1 - depth * (1 - given["beta"]), 0.0
        return 1 - np.maximum(depth, 1.0) * (1 - given["beta"]), self._rng.random(depth.size)

    def claims(self) -> list[wire.Claim]:
        claims = []
        asked = self.ask.sum(axis=1).tolist()
        for index, given in enumerate(self._parameters):
            ask = self.ask[index]
            moving = int(np.count_nonzero(ask < self.want[index]))
            claim = wire.Claim(ask=asked[index], want=self._wanted[index], moving=moving)
            if given["tuned"]:
                ratio = chance_of_backing_off(1.0, self._point[index], self._gradient[index])
                ratio_lines(claim, ask, ratio, given["normalization"], given["deepest"])
            claims.append(claim)
        return claims
