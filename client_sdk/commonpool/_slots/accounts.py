"""What slots remember of each agent, and how many of its holds ask in a round."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np

from commonpool._base.errors import CommonpoolError
from commonpool._policy.average import Average
from commonpool._policy.marginals import CostLike, Marginals
from commonpool._policy.paper import algorithm_4_next_demand, chance_of_asking
from commonpool._policy.responders.binary import floored

# In rounds. It is large because one hold can last many rounds, and all of them must count.
_MOST_DEBT = 200.0
# An agent's debt fades over this many rounds without a want.
_DEBT_MEMORY = 1000.0
# However deep its debt, an agent keeps this part of its chance, so that it cannot starve.
_LEAST_CHANCE = 0.05
# Averages are told apart down to one part in this many, even in a pool's first round.
_FINEST = 100.0


class Hold:
    """One caller's request for a slot, from its wait to its release."""

    def __init__(self, usage: "Usage", since: float) -> None:
        self.usage = usage
        self.since = since
        #: Set when the slot is granted.
        self.token: int | None = None
        self.recalled = False
        self.lost = False
        #: Whether the holder has let go of it.
        self.over = False
        #: Why the wait cannot go on.
        self.error: CommonpoolError | None = None
        self.wakes: set[Callable[[], object]] = set()

    def wake(self) -> None:
        """Tells whoever waits on this hold to look again."""
        for wake in list(self.wakes):
            wake()


class Usage:
    """One agent's holds on one resource, oldest first."""

    def __init__(self, account: "Account", resource: str) -> None:
        self.account = account
        self.resource = resource
        self.waiting: OrderedDict[Hold, None] = OrderedDict()
        self.held: dict[Hold, None] = {}
        #: How many of `held` and of `waiting` won the coin and are asks. The rest bid for spare.
        self.keeping = 0
        self.winning = 0
        #: Algorithm 4's Ω, y and ∇g(y).
        self.level = math.inf
        self.average = self.gradient = 1.0
        #: Slots × rounds that the agent was due and did not get; below zero if it got more.
        self.debt = 0.0

    @property
    def want(self) -> int:
        """How many slots the agent holds or waits for."""
        return len(self.waiting) + len(self.held)

    @property
    def due(self) -> float:
        """The paper's σ, which for an agent with several holds is a number of slots."""
        chance: float = chance_of_asking(self.level, self.average, self.gradient)
        return min(chance, self.want)


def toss(usages: Sequence[Usage], rng: "np.random.Generator", *, holders: bool = False) -> None:
    """Runs Algorithm 4 to decide how many of each agent's waiters ask.

    At the start of a round, `holders` is set, and slots in use can lose the coin too.
    """
    if not usages:
        return
    level, average, gradient, want, due, debt = np.array(
        [(u.level, u.average, u.gradient, u.want, u.due, u.debt) for u in usages]
    ).T
    # A debt shifts the coin. At an infinite level every want fits, and debts play no part.
    shift = np.maximum(debt / 2, due * (_LEAST_CHANCE - 1)) * (level < math.inf)
    coin = rng.random(len(usages)) - shift
    demands = algorithm_4_next_demand(level, average, gradient, coin, want)
    for usage, allowed in zip(usages, map(int, demands.tolist()), strict=True):
        if holders:
            usage.keeping = min(allowed, sum(not hold.recalled for hold in usage.held))
        usage.winning = min(max(allowed - len(usage.held), 0), len(usage.waiting))


class Account:
    """An agent's average and debts. They follow time, so a hold shorter than a round counts."""

    def __init__(self, agent: str, names: Sequence[str], rounds: float, now: float) -> None:
        self.agent = agent
        self.cost: CostLike | None = None
        self.usages = {name: Usage(self, name) for name in names}
        self.average = Average((len(names), 1))
        self.average.rounds = rounds
        self._stamp = now

    @property
    def idle(self) -> bool:
        """Whether the agent holds nothing and waits for nothing."""
        return not any(usage.want for usage in self.usages.values())

    def settle(self, now: float, period: float, window: float) -> None:
        """Counts the time since the last call. Call it before any change to what is held."""
        rounds = (now - self._stamp) / period
        if rounds <= 0:
            return
        self._stamp = now
        self.average.window = window
        self.average.add(np.array([[float(len(s.held))] for s in self.usages.values()]), rounds)
        for usage in self.usages.values():
            if usage.want and usage.level < math.inf:
                debt = usage.debt + (usage.due - len(usage.held)) * rounds
                usage.debt = min(max(debt, -_MOST_DEBT), _MOST_DEBT)
            else:
                usage.debt *= math.exp(-rounds / _DEBT_MEMORY)

    def weigh(self, cost: CostLike | None) -> None:
        """Evaluates a cost at the average, and adopts it unless that raises CostError."""
        rounds = np.maximum(self.average.rounds, _FINEST)
        average = floored(self.average.value, rounds)
        gradient = Marginals(cost, list(self.usages))(average)
        self.cost = cost
        for usage, *point in zip(
            self.usages.values(), average.ravel().tolist(), gradient.ravel().tolist(), strict=True
        ):
            usage.average, usage.gradient = point

    def rename(self, names: Sequence[str]) -> None:
        """Follows a change in the pool's resources, keeping what it knows of those that stay."""
        known = dict(zip(self.usages, self.average.value.ravel().tolist(), strict=True))
        self.average.value = np.array([[known.get(name, 0.0)] for name in names])
        self.usages = {name: self.usages.get(name) or Usage(self, name) for name in names}
