"""The holder behind slots."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Iterator, Sequence

import numpy as np

from commonpool._base.errors import CommonpoolError, CostError, UsageError
from commonpool._base.wants import unknown_resource
from commonpool._policy.marginals import CostLike
from commonpool._policy.paper import chance_of_asking
from commonpool._policy.responders.base import ratio_lines
from commonpool._policy.saved import SavedAgent
from commonpool._protocol.holder import Holder
from commonpool._slots.accounts import Account, Hold, Usage, toss
from commonpool.v1 import broker_pb2 as wire

IDLE_AGENTS = 10_000
# Waiters toss again after this many seconds without a round, so that a bad coin does not last.
_RETOSS = 10.0
# A waiter younger than this may be about to get a free slot, so nobody is recalled for it.
_GRACE = 0.1


class SlotHolder(Holder):
    """Callers' slots in one binary pool: winners of the coin are asks, and the rest bid for spare.

    A slot is counted as held until its caller releases it, whatever the grant says. It then goes
    back to the broker, since a waiter gets a slot only from a grant with fresh tokens.
    """

    def __init__(self, pool: str, rng: "np.random.Generator") -> None:
        self.names: tuple[str, ...] = ()
        self._pool = pool
        self._rng = rng
        self._active: dict[str, Account] = {}
        self._idle: OrderedDict[str, Account] = OrderedDict()
        self._levels: dict[str, float] = {}
        self._period, self._window = 1.0, math.inf
        self._began = math.inf
        self._grant_token = self._next_token = 0
        self._claims: list[wire.Claim] | None = None

    def request(self, resource: str | None, agent: str, cost: CostLike | None, now: float) -> Hold:
        """Starts a wait, which `release` ends whether or not a slot came."""
        if resource is None and len(self.names) > 1:
            raise UsageError(
                f"pool {self._pool!r} has several resources; name one of: {', '.join(self.names)}"
            )
        resource = self.names[0] if resource is None else resource
        if resource not in self.names:
            raise unknown_resource(resource, self.names)
        account = self._account(agent, now)
        account.weigh(cost)
        usage = account.usages[resource]
        hold = Hold(usage, now)
        usage.waiting[hold] = None
        usage.level = self._levels.get(resource, math.inf)
        self._active[agent] = account
        self._idle.pop(agent, None)
        toss([usage], self._rng)
        self.wake_at = min(self.wake_at, now + _RETOSS)
        self._claims = None
        return hold

    def release(self, hold: Hold, now: float) -> None:
        """Gives a slot back, or gives up the wait for one."""
        if hold.over:
            return
        usage = hold.usage
        self._settle(usage.account, now)
        self._drop(hold)
        if hold.token is not None and usage.waiting:
            toss([usage], self._rng)

    def average(self, agent: str, now: float) -> dict[str, float]:
        """How many slots of each resource the agent has held on average."""
        account = self._active.get(agent) or self._idle.get(agent)
        if account is None:
            return dict.fromkeys(self.names, 0.0)
        self._settle(account, now)
        return dict(zip(self.names, account.average.value.ravel().tolist(), strict=True))

    def save(self, now: float) -> dict[str, SavedAgent]:
        """Every agent that is remembered, the longest idle first."""
        return {
            agent: SavedAgent(
                self.average(agent, now),
                {name: usage.debt for name, usage in account.usages.items()},
                float(np.max(account.average.rounds)),
            )
            for agent, account in (self._idle | self._active).items()
        }

    def restore(self, agents: dict[str, SavedAgent], now: float) -> None:
        """Takes saved agents, other than those that are already known."""
        if agents and not any(name in s.average for s in agents.values() for name in self.names):
            raise UsageError(f"the saved averages have none of the resources of {self._pool!r}")
        for agent, saved in agents.items():
            if agent not in self._active and agent not in self._idle:
                account = Account(agent, self.names, min(saved.rounds, self._window), now)
                account.average.value[:, 0] = [saved.average.get(name, 0.0) for name in self.names]
                for name, usage in account.usages.items():
                    usage.debt = saved.debt.get(name, 0.0)
                self._retire(account)

    def configure(self, terms: wire.Terms, now: float) -> None:
        if terms.policy != "binary":
            raise UsageError(
                f"pool {self._pool!r} has policy {terms.policy!r}, so it has no slots; use "
                "client.limiter or client.join, or give the pool `policy: binary`"
            )
        names = tuple(resource.name for resource in terms.resources)
        if names != self.names:
            for usage in self._usages():
                if usage.resource not in names:
                    self._fail_waiters(usage, unknown_resource(usage.resource, names))
                    self._lose(usage)
            for account in (self._idle | self._active).values():
                account.rename(names)
        self.names, self._period, self._window = names, terms.round, terms.window or math.inf
        self._began = min(self._began, now)
        self._claims = None

    def start(self, signal: wire.Signal, now: float) -> None:
        self._hear(signal, now)

    def respond(self, signal: wire.Signal, now: float) -> None:
        self._hear(signal, now)
        toss(self._usages(), self._rng, holders=True)
        self._retoss_later(now)
        # One agent may have won a slot that another of this member's agents holds and has lost.
        # The broker sees only their sum, so the recall must be made here.
        for name in self.names:
            usages = self._usages(name)
            winners = sum(
                usage.winning
                for usage in usages
                if usage.winning and now - next(iter(usage.waiting)).since > _GRACE
            )
            self._recall(usages, min(winners, sum(len(s.held) - s.keeping for s in usages)))

    def tick(self, now: float) -> None:
        for account in list(self._active.values()):
            self._reweigh(account, now)
        toss(self._usages(), self._rng)
        self._retoss_later(now)
        self._claims = None

    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        fresh = token != self._grant_token
        self._grant_token = token
        self._next_token = max(self._next_token, token)
        for name, amount, held in zip(self.names, amounts, self.holds(), strict=True):
            if amount < held:
                self._recall(self._usages(name), int(held - amount))
            elif amount > held and fresh:
                self._hand_out(self._usages(name), int(amount - held), now)

    def lapse(self, now: float) -> None:
        for usage in self._usages():
            self._settle(usage.account, min(now, self.until))
            self._lose(usage)
            for hold in usage.waiting:
                hold.wake()

    def holds(self) -> list[float]:
        return [float(sum(len(usage.held) for usage in self._usages(name))) for name in self.names]

    def claims(self) -> list[wire.Claim]:
        if self._claims is None:
            self._claims = [self._claim(name) for name in self.names]
            self.agents = max(1, *(int(claim.want) for claim in self._claims))
        return self._claims

    def _claim(self, name: str) -> wire.Claim:
        usages = self._usages(name)
        wants = np.array([float(usage.want) for usage in usages])
        ask = sum(usage.keeping + usage.winning for usage in usages)
        claim = wire.Claim(ask=ask, want=wants.sum(), spare=wants.sum() - ask)
        if usages:
            ratios = (
                np.array([chance_of_asking(1.0, u.average, u.gradient) for u in usages]) / wants
            )
            ratio_lines(claim, wants, ratios, self._levels.get(name, math.inf))
        return claim

    def _usages(self, name: str | None = None) -> list[Usage]:
        accounts = self._active.values()
        if name is None:
            return [usage for a in accounts for usage in a.usages.values() if usage.want]
        return [usage for a in accounts if (usage := a.usages[name]).waiting or usage.held]

    def _account(self, agent: str, now: float) -> Account:
        account = self._active.get(agent) or self._idle.get(agent)
        if account is None:
            # A new agent counts as having held nothing since this member joined.
            rounds = min(max(now - self._began, 0.0) / self._period, self._window)
            return Account(agent, self.names, rounds, now)
        self._settle(account, now)
        return account

    def _settle(self, account: Account, now: float) -> None:
        account.settle(now, self._period, self._window)

    def _hear(self, signal: wire.Signal, now: float) -> None:
        self._levels = dict(zip(self.names, signal.levels, strict=True))
        for account in list(self._active.values()):
            self._reweigh(account, now)
            for name, usage in account.usages.items():
                usage.level = self._levels[name]
        self._claims = None

    def _reweigh(self, account: Account, now: float) -> None:
        self._settle(account, now)
        try:
            account.weigh(account.cost)
        except CostError as error:
            # Other agents share this member, and a slot in use is never taken.
            for usage in account.usages.values():
                self._fail_waiters(usage, error)

    def _retoss_later(self, now: float) -> None:
        waiting = any(usage.waiting for usage in self._usages())
        self.wake_at = now + _RETOSS if waiting else math.inf

    def _hand_out(self, usages: list[Usage], slots: int, now: float) -> None:
        """Gives slots to winners of the coin first, and among equals to the longest wait."""

        def rank(place: int) -> tuple[bool, float, int]:
            return not usages[place].winning, next(iter(usages[place].waiting)).since, place

        queue = [rank(place) for place, usage in enumerate(usages) if usage.waiting]
        heapq.heapify(queue)
        while queue and slots:
            place = heapq.heappop(queue)[-1]
            usage = usages[place]
            self._settle(usage.account, now)
            hold, _ = usage.waiting.popitem(last=False)
            usage.held[hold] = None
            usage.keeping += 1
            usage.winning = max(usage.winning - 1, 0)
            hold.token, hold.since = self._next_token, now
            self._next_token += 1
            slots -= 1
            hold.wake()
            if usage.waiting:
                heapq.heappush(queue, rank(place))
        self._claims = None

    def _recall(self, usages: list[Usage], slots: int) -> None:
        """Recalls slots until this many are: losers of the coin first, then the longest held."""

        def ranked(usage: Usage) -> Iterator[tuple[bool, float, Hold]]:
            kept = [hold for hold in usage.held if not hold.recalled]
            for place, hold in enumerate(kept):
                yield place >= len(kept) - usage.keeping, hold.since, hold

        slots -= sum(hold.recalled for usage in usages for hold in usage.held)
        if slots <= 0:
            return
        candidates = [entry for usage in usages for entry in ranked(usage)]
        for keeping, _, hold in heapq.nsmallest(slots, candidates, key=lambda entry: entry[:2]):
            hold.recalled = True
            hold.usage.keeping -= keeping
            hold.wake()
        self._claims = None

    def _lose(self, usage: Usage) -> None:
        for hold in list(usage.held):
            hold.lost = hold.recalled = True
            self._drop(hold)

    def _fail_waiters(self, usage: Usage, error: CommonpoolError) -> None:
        for hold in list(usage.waiting):
            hold.error = error
            self._drop(hold)

    def _drop(self, hold: Hold) -> None:
        usage = hold.usage
        hold.over = True
        usage.waiting.pop(hold, None)
        usage.held.pop(hold, None)
        usage.winning = min(usage.winning, len(usage.waiting))
        if usage.keeping:
            usage.keeping = min(usage.keeping, sum(not held.recalled for held in usage.held))
        if usage.account.idle:
            self._retire(usage.account)
        self._claims = None
        hold.wake()

    def _retire(self, account: Account) -> None:
        self._active.pop(account.agent, None)
        self._idle[account.agent] = account
        account.cost = None
        if len(self._idle) > IDLE_AGENTS:
            self._idle.popitem(last=False)
