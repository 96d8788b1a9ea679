"""Running averages of what agents were granted."""

import math

import numpy as np

from commonpool._base.arrays import Array


class Average:
    """The plain mean until `window` rounds are in it, and an exponential one from then on."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.window = math.inf
        self.value: Array = np.zeros(shape)
        # This stays a single float while all agents have the same count, which is much faster.
        self.rounds: float | Array = 0.0

    def add(self, sample: Array, rounds: float | Array = 1.0) -> None:
        """Counts `sample` for that many rounds; an agent with 0 rounds keeps its average."""
        total = self.rounds + rounds
        if isinstance(total, float):
            counted: float | Array = min(total, self.window)
            divisor: float | Array = counted or 1.0
        else:
            counted = np.minimum(total, self.window)
            divisor = np.where(counted > 0, counted, 1.0)
        keep = self.rounds / divisor * (1 - 1 / self.window) ** (total - counted)
        change = sample - self.value
        change *= (1 - keep) * (total > 0)
        self.value += change
        self.rounds = counted
