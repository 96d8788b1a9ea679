"""Worked examples of the agents' two algorithms. The simulation's tests follow whole runs."""

import numpy as np
import pytest

from commonpool._policy.paper import algorithm_2_next_demand, algorithm_4_next_demand

COINS = (np.arange(1000) + 0.5) / 1000


@pytest.mark.parametrize(
    ("event", "coin", "demand"), [(False, 0.0, 10.5), (True, 0.29, 8.0), (True, 0.31, 10.0)]
)
def test_algorithm_2_grows_or_backs_off_by_its_coin(event, coin, demand):
    # λ = 0.1 × 12 / 4 = 0.3
    assert algorithm_2_next_demand(10.0, event, 0.5, 0.8, 0.1, 4.0, 12.0, coin) == demand


@pytest.mark.parametrize(
    ("omega", "most", "counts"),
    [
        (0.0, 1, [1000]),
        (1.2, 1, [700, 300]),
        (9.2, 1, [0, 1000]),
        (np.inf, 1, [0, 1000]),
        (9.2, 5, [0, 0, 700, 300]),
        (np.inf, 2, [0, 0, 1000]),
    ],
)
def test_algorithm_4_asks_for_sigma_on_average(omega, most, counts):
    # σ = Ω × 0.5 / 2
    demands = algorithm_4_next_demand(omega, 0.5, 2.0, COINS, most)
    assert np.bincount(demands.astype(int)).tolist() == counts
