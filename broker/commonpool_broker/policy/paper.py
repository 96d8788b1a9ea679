"""The control unit's two algorithms, as the paper writes them.

Syed Eqbal Alam, Robert Shorten, Fabian Wirth and Jia Yuan Yu, "Distributed Multi-resource
Allocation with Little Communication Overhead". The agents' two, Algorithms 2 and 4, are in the
SDK's `_policy/paper.py`. The controllers call these functions, and keep our additions outside them.
"""


def algorithm_1_capacity_event(demand: float, capacity: float) -> bool:
    """The signal for a divisible resource, from the sum of the agents' demands x.

    S(k+1) = 1 if Σᵢ xᵢ(k) > C, and 0 otherwise
    """
    return demand > capacity


def algorithm_3_next_omega(omega: float, tau: float, demand: float, capacity: float) -> float:
    """The signal for a resource that comes in slots, from the sum of the agents' demands ξ.

    Ω(k+1) = Ω(k) − τ (Σᵢ ξᵢ(k) − C)
    """
    return omega - tau * (demand - capacity)
