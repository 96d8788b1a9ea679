"""The agents' two algorithms, as the paper writes them.

Syed Eqbal Alam, Robert Shorten, Fabian Wirth and Jia Yuan Yu, "Distributed Multi-resource
Allocation with Little Communication Overhead". The control unit's two, Algorithms 1 and 3, are in
the broker's `policy/paper.py`. Responders and slots call these functions, and keep our additions
outside them. The last line of each algorithm, the running average, is `Average.add`.

An argument is one number, or an array with an entry for each agent. A coin is a uniform random
number from 0 to 1. The caller draws it, so the functions are pure.
"""

from typing import Any

import numpy as np

#: A float or an array. Type checkers cannot follow which one comes out of mixed arithmetic.
Numbers = Any


def chance_of_backing_off(gamma: Numbers, average: Numbers, gradient: Numbers) -> Numbers:
    """λ = Γ ∇f(x̄)/x̄"""
    return gamma * (gradient / average)


def algorithm_2_next_demand(
    demand: Numbers,
    event: bool,
    alpha: float,
    beta: Numbers,
    gamma: float,
    average: Numbers,
    gradient: Numbers,
    coin: Numbers,
) -> Numbers:
    """An agent's demand x for a divisible resource: additive increase, multiplicative decrease.

    no capacity event:  x(k+1) = x(k) + α
    a capacity event:   x(k+1) = β x(k) with probability λ = Γ ∇f(x̄)/x̄, and x(k) otherwise
    """
    if not event:
        return demand + alpha
    return np.where(coin < chance_of_backing_off(gamma, average, gradient), beta * demand, demand)


def chance_of_asking(omega: Numbers, average: Numbers, gradient: Numbers) -> Numbers:
    """σ = Ω y/∇g(y)"""
    return omega * (average / gradient)


def algorithm_4_next_demand(
    omega: Numbers, average: Numbers, gradient: Numbers, coin: Numbers, most: Numbers = 1.0
) -> Numbers:
    """An agent's demand ξ for a resource that comes in slots.

    ξ(k+1) = 1 with probability σ = Ω y/∇g(y), and 0 otherwise

    The paper's agents want one slot at `most`. For an agent that wants more, a σ of 2.3 asks for
    two slots, and for a third with probability 0.3.
    """
    sigma = np.minimum(chance_of_asking(omega, average, gradient), most)
    return np.minimum(np.maximum(np.ceil(sigma - coin), 0.0), most)
