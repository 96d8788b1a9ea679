"""One simulated client that holds shares or slots, with the SDK's own group of agents."""

import asyncio
import itertools
import math
import random

import numpy as np

from commonpool._base.clock import monotonic
from commonpool._protocol.group import Group
from commonpool._protocol.member import Member
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load.demand import DemandChange, changes
from commonpool_broker.load.records import Log, Plan
from commonpool_broker.load.stream import LoadStream

# A higher want counts as granted once this much of the ask is held.
_NEARLY = 0.95


class LoadClient(LoadStream):
    """A client whose agents share one want. It logs each change in holdings before reporting it."""

    def __init__(self, number: int, plan: Plan, terms: wire.Terms, log: Log) -> None:
        super().__init__(number, plan, log)
        self._terms = terms
        self._rng = np.random.default_rng([plan.seed, number])
        rng = random.Random(f"{plan.seed}/{number}")
        self._script = (
            iter(plan.scripts[number]) if plan.scripts else changes(plan.demand, terms.round, rng)
        )
        self._demand: asyncio.TimerHandle | None = None
        self._state: tuple[float, ...] = ()
        self._until = math.inf
        self._rise: tuple[float, float] | None = None
        self._signal = (0, 0.0)
        self._wants: list[float] = []
        self._join(next(self._script).want)

    def begin(self, start: float) -> None:
        """Follows its script of changes, from that time."""
        if change := next(self._script, None):
            delay = start + change.at - monotonic()
            loop = asyncio.get_running_loop()
            self._demand = loop.call_later(delay, self._change, change, start)

    def leave(self) -> None:
        """Leaves for good. A want that is still waiting counts with the time it has waited."""
        if self._demand is not None:
            self._demand.cancel()
        if self._rise is not None:
            self._log.latencies.append(monotonic() - self._rise[0])
        super().leave()

    def _join_again(self) -> bool:
        if (want := self._successor) is not None:
            self._join(want)
        return want is not None

    def _join(self, want: float) -> None:
        self._successor: float | None = None
        self._group = Group(self._plan.agents, None, None, self._rng)
        self._member = Member(self._plan.pool, self._plan.tenant, self._group)
        self._set_want(want)
        self._session.add(self._member)

    def _depart(self) -> None:
        self._rise = None
        super()._depart()

    def _change(self, change: DemandChange, start: float) -> None:
        if change.rejoin:
            self._successor = change.want
            self._depart()
        elif self._member.error is None:
            now, before = monotonic(), self._wants[0]
            self._set_want(change.want)
            if self._wants[0] > before and self._rise is None and self._member.served:
                claim, held = self._group.claims()[0], self._group.holds()[0]
                if claim.ask * _NEARLY > held or (claim.moving and self._terms.policy == "aimd"):
                    self._rise = (now, held)
            self._session.touch(self._member)
            self._step(now)
        self.begin(start)

    def _set_want(self, shares: float) -> None:
        agents, want, self._wants = self._plan.agents, {}, []
        for resource in self._terms.resources:
            total = min(shares * resource.capacity / self._plan.clients, resource.capacity)
            if self._terms.policy == "binary":
                total = min(math.floor(total + self._rng.random()), agents)
                want[resource.name] = (np.arange(agents) < total).astype(np.float64)
            else:
                want[resource.name] = np.array(total / agents)
            self._wants.append(total)
        self._group.set_want(want)

    def _hear(self, response: wire.ExchangeResponse, now: float) -> None:
        log = self._log
        for update in response.updates:
            if update.HasField("terms"):
                capacities = tuple(resource.capacity for resource in update.terms.resources)
                if not log.capacities or log.capacities[-1][1:] != capacities:
                    log.capacities.append((now, *capacities))
            if update.HasField("signal") and self._member.served:
                number, heard = self._signal
                if update.signal.round == number + 1:
                    log.lags.append(max(now - heard - self._terms.round, 0.0))
                self._signal = (update.signal.round, now)

    def _observe(self, now: float) -> None:
        """Logs any change in what the client holds. A lapse is dated to when the lease ended."""
        size, states = len(self._wants), self._log.states
        if now >= self._until and any(self._state[size:]):
            self._log.lapses += 1
            self._state = (*self._state[:size], *itertools.repeat(0.0, size))
            states.append((self._until, self._number, *self._state))
        group = self._group
        self._until = group.until
        holds = group.holds() if now < group.until else [0.0] * size
        wants = self._wants if self._member.error is None else [0.0] * size
        if (state := (*wants, *holds)) != self._state:
            self._state = state
            states.append((now, self._number, *state))
        if self._rise is not None:
            began, before = self._rise
            claim = group.claims()[0]
            if holds[0] >= claim.ask * _NEARLY and (holds[0] > before or not claim.moving):
                self._log.latencies.append(now - began)
                self._rise = None
