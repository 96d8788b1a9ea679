"""Times what a client does under its lock for a round and for a hold, as its waiters grow.

python -m benchmarks.waiters
"""

import time
from collections.abc import Callable

import numpy as np

from commonpool import costs
from commonpool._policy.marginals import CostLike
from commonpool._slots.holder import SlotHolder
from commonpool.v1 import broker_pb2 as wire

SLOTS, RUNS = 8, 20
_SHARED = costs.weighted(2)
COSTS: dict[str, Callable[[int], CostLike | None]] = {
    "none": lambda agent: None,
    "one for all": lambda agent: _SHARED,
    "one each": lambda agent: costs.weighted(1 + agent % 3),
}


def measure(agents: int, cost: Callable[[int], CostLike | None], size: int) -> tuple[float, float]:
    """The CPU milliseconds of a round, and of a hold from its request to its release."""
    holder = SlotHolder("gpus", np.random.default_rng(0))
    resources = [wire.Resource(name="gpu", capacity=SLOTS)]
    terms = wire.Terms(policy="binary", resources=resources, round=0.25, window=1000, line=True)
    holder.configure(terms, 0.0)
    signal = wire.Signal(levels=[SLOTS / agents])
    holder.start(signal, 0.0)
    wanted = "gpu" if size == 1 else {"gpu": size}
    granted = []

    def request(agent: int, now: float) -> None:
        hold = holder.request(wanted, str(agent), cost(agent), now)
        hold.wakes.add(lambda: granted.append((agent, hold)))

    def report() -> None:
        holder.holds()
        holder.claims()
        if size > 1:
            holder.waiters()

    for agent in range(agents):
        request(agent, 0.0)
    began = time.process_time()
    for run in range(RUNS):
        holder.respond(signal, 1 + run / 4)
        report()
    between = time.process_time()
    for run in range(RUNS):
        now = RUNS + run / 4
        if size > 1:
            holder.hear_of_waiters(wire.Grant(started=[holder.waiters()[0].id]), 0.0)
        holder.take([size], run + 1, now)
        report()
        agent, hold = granted.pop()
        holder.release(hold, now)
        report()
        request(agent, now)
        report()
    return (between - began) * 1000 / RUNS, (time.process_time() - between) * 1000 / RUNS


def main() -> None:
    print(f"{'agents':>6}  {'slots':>5}  {'cost':<12}{'round, ms':>10}{'hold, ms':>10}")
    for size in (1, 4):
        for name, cost in COSTS.items():
            for agents in (10, 400, 4000):
                round_, hold = measure(agents, cost, size)
                print(f"{agents:6}  {size:5}  {name:<12}{round_:10.2f}{hold:10.2f}", flush=True)


if __name__ == "__main__":
    main()
