"""What simulated clients want, and when."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

KINDS = ("steady", "changing", "bursty", "churn")
# All clients together want this many times the capacity, on average.
PRESSURE = 1.5
_BURST_ROUNDS, _QUIET_ROUNDS, _STAY_ROUNDS = 8, 16, 40


class DemandChange(NamedTuple):
    """From `at` seconds on, a client wants this many times an equal share of the pool."""

    at: float
    want: float
    #: The client leaves, and a new one connects in its place.
    rejoin: bool = False


def changes(kind: str, period: float, rng: random.Random) -> Iterator[DemandChange]:
    """One client's demand, from time 0 and perhaps without end. `period` is the pool's round."""

    def draw() -> float:
        return PRESSURE * rng.uniform(1 / 3, 5 / 3)

    busy_part = _BURST_ROUNDS / (_BURST_ROUNDS + _QUIET_ROUNDS)
    busy = rng.random() < busy_part
    at = 0.0
    yield DemandChange(at, draw() * busy / busy_part if kind == "bursty" else draw())
    if kind == "changing":
        at = rng.uniform(0, period)
    while kind != "steady":
        if kind == "changing":
            yield DemandChange(at, draw())
            at += period
        elif kind == "churn":
            at += rng.expovariate(1 / (_STAY_ROUNDS * period))
            yield DemandChange(at, draw(), rejoin=True)
        else:
            at += rng.expovariate(1 / ((_BURST_ROUNDS if busy else _QUIET_ROUNDS) * period))
            busy = not busy
            yield DemandChange(at, draw() * busy / busy_part)


def from_trace(
    rows: Sequence[tuple[float, int, float]], clients: int, seconds: float
) -> list[list[DemandChange]]:
    """Fits sorted (time, agent, demand) rows to a run, and gives each client's changes.

    Time is squeezed into the run, and demand is scaled so that its peak is `PRESSURE` times the
    capacity. If there are more clients than agents, several clients play the same agent. If there
    are fewer, each client plays the sum of several agents.
    """
    agents = 1 + max(agent for _, agent, _ in rows)
    first, span = rows[0][0], rows[-1][0] - rows[0][0]
    latest, wants, total, peak = [0.0] * agents, [0.0] * clients, 0.0, 0.0
    each: list[list[DemandChange]] = [[DemandChange(0.0, 0.0)] for _ in range(clients)]
    for time, agent, demand in rows:
        step, latest[agent] = demand - latest[agent], demand
        at = (time - first) / (span or 1.0) * seconds
        for client in range(agent % clients, clients, agents):
            wants[client] = max(wants[client] + step, 0.0)
            total += step
            # Merge changes that are too close together for the run to tell apart.
            if at - each[client][-1].at < 0.01:
                each[client][-1] = each[client][-1]._replace(want=wants[client])
            else:
                each[client].append(DemandChange(at, wants[client]))
        peak = max(peak, total)
    scale = PRESSURE * clients / (peak or 1.0)
    return [[change._replace(want=change.want * scale) for change in own] for own in each]
