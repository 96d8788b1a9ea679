"""The agent of the paper's divisible algorithm (its Algorithm 2)."""

import numpy as np

from commonpool._base.arrays import Array
from commonpool._policy.marginals import Marginals
from commonpool._policy.responders.base import Responder, ratio_lines
from commonpool.v1 import broker_pb2 as wire

# An agent that has all it wants remembers only this many rounds, so that a long idle stretch
# earns it no claim on the pool when it returns.
_SATISFIED_MEMORY = 10.0


class AimdResponder(Responder):
    """Grows by `alpha` (α) each round. At a capacity event, shrinks to `beta` (β) of its ask with
    probability λ = Γ ∇f(x̄)/x̄, where Γ is `normalization` and x̄ is the average.

    The paper clips λ at 1, which flattens very unequal weights. Where the parameter `deepest` is
    above 1, λ may rise that far, and the excess makes the cut deeper.
    """

    def __init__(self, marginals: Marginals, want: Array, rng: "np.random.Generator") -> None:
        super().__init__(marginals, want, rng)
        self._steepness: Array = np.ones(want.shape)

    def _most(self) -> Array:
        # Above capacity, so that even a lone agent can cause a capacity event.
        return 2 * self._capacity

    def start(self, signal: wire.Signal) -> None:
        """An old capacity event calls for nothing."""

    def step(self, signal: wire.Signal, granted: Array) -> None:
        satisfied = self.ask >= self.want
        if np.count_nonzero(satisfied):
            rounds = self.average.rounds
            self.average.rounds = np.where(satisfied, np.minimum(rounds, _SATISFIED_MEMORY), rounds)
        self.average.add(granted)
        terms = self._parameters
        if any(signal.events) or any(given["tuned"] for given in terms):
            average = np.maximum(self.average.value, self._floor)
            self._steepness = self._marginals(average) / average
        for index, (event, given) in enumerate(zip(signal.events, terms, strict=True)):
            ask = self.ask[index]
            if not event:
                ask += given["alpha"]
                continue
            backoff = np.minimum(given["normalization"] * self._steepness[index], given["deepest"])
            if not given["expected"]:
                backoff = (self._rng.random(ask.size) < backoff) * np.maximum(backoff, 1.0)
            ask *= 1 - backoff * (1 - given["beta"])
        np.minimum(self.ask, self.want, out=self.ask)

    def claims(self) -> list[wire.Claim]:
        claims = []
        asked = self.ask.sum(axis=1).tolist()
        for index, given in enumerate(self._parameters):
            ask = self.ask[index]
            moving = int(np.count_nonzero(ask < self.want[index]))
            claim = wire.Claim(ask=asked[index], want=self._wanted[index], moving=moving)
            if given["tuned"]:
                steepness = self._steepness[index]
                ratio_lines(claim, ask, steepness, given["normalization"], given["deepest"])
            claims.append(claim)
        return claims
