"""What slots remember of each agent, and how many of its slots ask in a round.

The numbers of all agents that hold or wait share one array, so a round is vectorised.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool._policy.average import Average
from commonpool._policy.marginals import CostLike, Marginals
from commonpool._policy.paper import algorithm_4_next_demand, chance_of_asking
from commonpool._policy.responders.binary import floored
from commonpool._policy.saved import SavedAgent
from commonpool._slots.holds import Hold

IDLE_AGENTS = 10_000
# In rounds, for each slot of an agent's largest hold. It is large because one hold can last many
# rounds, and all of them must count.
_MOST_DEBT = 200.0
# An agent's debt fades over this many rounds without a want. No turn is further away than this.
_DEBT_MEMORY = 1000.0
# However deep its debt, an agent keeps this part of its chance, so that it cannot starve.
_LEAST_CHANCE = 0.05
# Averages are told apart down to one part in this many, even in a pool's first round.
_FINEST = 100.0

# The numbers kept for each resource and agent.
AVERAGE = 0
DEBT = 1  # slots × rounds that the agent was due and did not get; below zero if it got more
POINT, GRADIENT = 2, 3  # Algorithm 4's y and ∇g(y)
LARGEST = 4  # the most slots that one of its holds has asked for
WANT, HELD, RECALLED = 5, 6, 7  # its slots: held or waited for, held, and held but recalled
SINGLES = 8  # its waiting holds of one slot
OLDEST, OLDEST_SINCE = 9, 10  # the number of the first of those, and when it began to wait
KEEPING, WINNING = 11, 12  # how many of HELD and of SINGLES won the coin. The rest bid for spare
# These are the same for every resource.
ROUNDS, STAMP = 13, 14  # the rounds in the average, and the time up to which it has counted
COST = 15  # the number that `Costs` gave to the agent's cost
_FIELDS = 16
_SMALLEST = 4

#: Some of the agents in the table.
Which = slice | NDArray[np.intp]
ALL = slice(None)


class AgentAccount:
    """An agent that holds slots or waits for them. Each collection has the oldest hold first."""

    def __init__(self, agent: str, index: int) -> None:
        self.agent = agent
        #: Its place in the table.
        self.index = index
        self.cost: CostLike | None = None
        #: Its holds that have started, and whether each counts toward RECALLED.
        self.held: dict[Hold, bool] = {}
        #: Waiting holds: plain ones of one slot by resource, plain ones of several, and the rest.
        self.singles: dict[str, OrderedDict[Hold, None]] = {}
        self.several: OrderedDict[Hold, None] = OrderedDict()
        self.ranked: OrderedDict[Hold, None] = OrderedDict()

    @property
    def only(self) -> slice:
        """Selects this agent from the table."""
        return slice(self.index, self.index + 1)

    def waiting(self) -> list[Hold]:
        """All of its holds that wait."""
        return list(chain(self.several, self.ranked, *self.singles.values()))


class AgentAccounts:
    """Agents' averages and debts. They follow time, so a hold shorter than a round counts."""

    def __init__(self) -> None:
        self.names: tuple[str, ...] = ()
        self.period, self.window = 1.0, math.inf
        #: Algorithm 4's Ω, as a column by resource.
        self.levels: Array = np.zeros((0, 1))
        self.active: dict[str, AgentAccount] = {}
        #: The same accounts, in the order of the table.
        self.each: list[AgentAccount] = []
        self._idle: OrderedDict[str, Array] = OrderedDict()
        self._store: Array = np.zeros((_FIELDS, 0, _SMALLEST))
        #: Fields × resources × active agents.
        self.table: Array = self._store[:, :, :0]

    def knows(self, agent: str) -> bool:
        """Whether the agent is active, or idle and still remembered."""
        return agent in self.active or agent in self._idle

    def open(self, agent: str, rounds: float, now: float) -> AgentAccount:
        """The agent's account, settled. A new agent has held nothing for that many rounds."""
        if (account := self.active.get(agent)) is None:
            account = self.active[agent] = AgentAccount(agent, len(self.each))
            self.each.append(account)
            self._resize()
            known = self._idle.pop(agent, None)
            self.table[:, :, -1:] = self._blank(rounds, now) if known is None else known
        self.settle(account.only, now)
        return account

    def close_if_idle(self, account: AgentAccount) -> bool:
        """Takes an agent with no holds out of the table, and says so. The last takes its place."""
        if self.table[WANT, :, account.index].any():
            return False
        self._retire(account.agent, self.table[:, :, account.only].copy())
        del self.active[account.agent]
        last = self.each.pop()
        if last is not account:
            self.table[:, :, account.index] = self.table[:, :, -1]
            self.each[account.index], last.index = last, account.index
        self._resize()
        return True

    def settle(self, which: slice, now: float) -> None:
        """Counts the time since the last call. Call it before any change to what is held."""
        self._settle(self.table[:, :, which], now)

    def weigh(self, which: Which, cost: CostLike | None) -> None:
        """Evaluates a cost at these agents' averages. If it raises CostError, nothing changes."""
        table = self.table
        point = floored(table[AVERAGE][:, which], np.maximum(table[ROUNDS][:, which], _FINEST))
        table[GRADIENT][:, which] = Marginals(cost, self.names)(point)
        table[POINT][:, which] = point

    def toss(self, which: slice, rng: "np.random.Generator", *, holders: bool = False) -> None:
        """Runs Algorithm 4 to decide how many of each agent's holds of one slot ask.

        At the start of a round, `holders` is set, and slots in use can lose the coin too.
        """
        table, levels = self.table[:, :, which], self.levels
        # A debt shifts the coin. At an infinite level every want fits, and debts play no part.
        shift = np.maximum(table[DEBT] / 2, self._due(table) * (_LEAST_CHANCE - 1))
        coin = rng.random(shift.shape) - shift * (levels < math.inf)
        allowed = algorithm_4_next_demand(levels, table[POINT], table[GRADIENT], coin, table[WANT])
        if holders:
            table[KEEPING] = np.minimum(allowed, table[HELD] - table[RECALLED])
        table[WINNING] = np.minimum(np.maximum(allowed - table[HELD], 0.0), table[SINGLES])

    def until_even(self, account: AgentAccount, resources: Sequence[int]) -> float:
        """The seconds that a waiting agent needs to make up for what it got beyond its due."""
        table = self.table[:, :, account.only]
        ahead = np.maximum(-table[DEBT], 0.0) * (self.levels < math.inf)
        rounds = ahead / np.maximum(self._due(table), np.maximum(ahead / _DEBT_MEMORY, 1e-9))
        return float(rounds[resources].max()) * self.period

    def read(self, agent: str, now: float) -> SavedAgent:
        """An agent's averages and debts as they stand."""
        account = self.active.get(agent)
        table = self.table[:, :, account.only] if account else self._idle.get(agent)
        if table is None:
            table = self._blank(0.0, now)
        self._settle(table, now)
        average, debt = (
            dict(zip(self.names, table[field, :, 0].tolist(), strict=True))
            for field in (AVERAGE, DEBT)
        )
        return SavedAgent(average, debt, float(table[ROUNDS].max()))

    def save(self, now: float) -> dict[str, SavedAgent]:
        """Every agent that is remembered, the longest idle first."""
        return {agent: self.read(agent, now) for agent in (*self._idle, *self.active)}

    def restore(self, agent: str, saved: SavedAgent, now: float) -> None:
        """Remembers an agent that is not known yet."""
        table = self._blank(saved.rounds, now)
        table[AVERAGE, :, 0] = [saved.average.get(name, 0.0) for name in self.names]
        table[DEBT, :, 0] = [saved.debt.get(name, 0.0) for name in self.names]
        self._retire(agent, table)

    def rename(self, names: tuple[str, ...]) -> None:
        """Follows a change in the pool's resources, keeping what it knows of those that stay."""
        new = [index for index, name in enumerate(names) if name in self.names]
        old = [self.names.index(names[index]) for index in new]

        def renamed(table: Array) -> Array:
            result = np.zeros((_FIELDS, len(names), table.shape[2]))
            result[POINT : LARGEST + 1] = 1
            result[:, new] = table[:, old]
            if self.names:
                result[ROUNDS:] = table[ROUNDS:, :1]
            return result

        self._store = renamed(self._store)
        self._idle = OrderedDict((agent, renamed(table)) for agent, table in self._idle.items())
        levels = np.full((len(names), 1), math.inf)
        levels[new] = self.levels[old]
        self.names, self.levels = names, levels
        self._resize()

    def _due(self, table: Array) -> Array:
        """The paper's σ, which for an agent that wants several slots is a number of them."""
        chance = chance_of_asking(self.levels, table[POINT], table[GRADIENT])
        due: Array = np.minimum(chance, table[WANT])
        return due

    def _settle(self, table: Array, now: float) -> None:
        rounds = np.maximum(now - table[STAMP], 0.0) / self.period
        if not rounds.any():
            return
        np.maximum(table[STAMP], now, out=table[STAMP])
        average = Average((0,))
        average.window, average.value, average.rounds = self.window, table[AVERAGE], table[ROUNDS]
        average.add(table[HELD], rounds)
        table[ROUNDS] = average.rounds
        debt, most = table[DEBT], table[LARGEST] * _MOST_DEBT
        table[DEBT] = np.where(
            (table[WANT] > 0) & (self.levels < math.inf),
            np.minimum(np.maximum(debt + (self._due(table) - table[HELD]) * rounds, -most), most),
            debt * np.exp(rounds / -_DEBT_MEMORY),
        )

    def _blank(self, rounds: float, now: float) -> Array:
        table = np.zeros((_FIELDS, len(self.names), 1))
        table[POINT : LARGEST + 1] = 1
        table[ROUNDS], table[STAMP] = min(rounds, self.window), now
        return table

    def _retire(self, agent: str, table: Array) -> None:
        self._idle[agent] = table
        if len(self._idle) > IDLE_AGENTS:
            self._idle.popitem(last=False)

    def _resize(self) -> None:
        count, room = len(self.each), self._store.shape[2]
        if count > room or _SMALLEST <= count * 2 < room // 2:
            store = np.zeros((*self._store.shape[:2], count * 2))
            store[:, :, : min(count, room)] = self._store[:, :, :count]
            self._store = store
        self.table = self._store[:, :, :count]
