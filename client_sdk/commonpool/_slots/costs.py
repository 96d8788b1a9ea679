"""Evaluates the costs of a member's agents: each cost once, for all of the agents that have it."""

import itertools
from collections import OrderedDict

import numpy as np

from commonpool._base.errors import CostError
from commonpool._policy.marginals import CostLike
from commonpool._slots.accounts import COST, AgentAccount, AgentAccounts

# Costs are Python functions, so a round evaluates only this many and the next goes on from there.
# That loses little, because a cost is evaluated at an average over many rounds.
_PER_ROUND = 16


class _Group:
    def __init__(self, cost: CostLike | None, number: int) -> None:
        self.cost = cost
        self.number = number
        self.accounts: set[AgentAccount] = set()


class Costs:
    """The active agents, grouped by cost."""

    def __init__(self, accounts: AgentAccounts) -> None:
        self._accounts = accounts
        # By identity, since a cost need not be hashable. The longest unevaluated is first.
        self._groups: OrderedDict[int, _Group] = OrderedDict()
        self._numbers = itertools.count()

    def adopt(self, account: AgentAccount, cost: CostLike | None) -> None:
        """Evaluates a cost for one agent, and makes it the agent's unless that raises CostError."""
        self._accounts.weigh(account.only, cost)
        self.forget(account)
        if (group := self._groups.get(id(cost))) is None:
            group = self._groups[id(cost)] = _Group(cost, next(self._numbers))
        group.accounts.add(account)
        account.cost = cost
        self._accounts.table[COST, :, account.index] = group.number

    def forget(self, account: AgentAccount) -> None:
        """Takes an agent out of its group, if it is in one."""
        if group := self._groups.get(id(account.cost)):
            group.accounts.discard(account)
            if not group.accounts:
                del self._groups[id(account.cost)]

    def reweigh(self) -> list[tuple[AgentAccount, CostError]]:
        """Evaluates the next costs. Gives the agents whose cost has failed."""
        accounts, failed = self._accounts, []
        for key in list(itertools.islice(self._groups, _PER_ROUND)):
            self._groups.move_to_end(key)
            group = self._groups[key]
            which = np.flatnonzero(accounts.table[COST, 0] == group.number)
            try:
                accounts.weigh(which, group.cost)
            except CostError:
                # It may fail only at some averages, or be written for one agent at a time.
                for account in (accounts.each[index] for index in which.tolist()):
                    try:
                        accounts.weigh(account.only, group.cost)
                    except CostError as error:
                        failed.append((account, error))
        return failed
