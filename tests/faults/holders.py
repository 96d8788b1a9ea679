"""The members of a faulty world. Each wants a whole number of RESOURCE, in any policy."""

import numpy as np

from commonpool._protocol.group import Group
from commonpool._protocol.holder import Holder
from commonpool.v1 import broker_pb2 as wire

RESOURCE = "a"


class Agents(Group):
    """The SDK's own holder, with a real responder. Each agent wants one unit or none."""

    def __init__(self, want, rng, agents=8):
        super().__init__(agents, None, {RESOURCE: np.arange(agents) < want}, rng)
        self.wanted = want

    def change_want(self, want):
        self.wanted = want
        self.set_want({RESOURCE: np.arange(self.agents) < want})

    def usable(self, now):
        """What the application would read, by resource."""
        if not self.names:
            return {}
        return dict(zip(self.names, self.granted(now).sum(axis=1).tolist(), strict=True))


class SlowAgents(Agents):
    """Each agent draws the most that it could read in the last `seconds`, even after a crash."""

    def __init__(self, want, rng, seconds):
        super().__init__(want, rng)
        self._seconds = seconds
        # Grants by resource, each with the latest time at which it may have been read.
        self._read = []

    def usable(self, now):
        if self._read:
            self._read[-1][1] = min(self._read[-1][1], now)
        self._read = [each for each in self._read if now < each[1] + self._seconds]
        if now < self.until:
            self._read.append([dict(zip(self.names, self.granted(now), strict=True)), self.until])
        # Nothing is promised of a resource that the pool has lost.
        for each in self._read:
            each[0] = {name: each[0].get(name, np.zeros(self.agents)) for name in self.names}
        rows = {name: [grant[name] for grant, _ in self._read] for name in self.names}
        return {name: float(np.max(each, axis=0).sum()) for name, each in rows.items() if each}


class Steady(Holder):
    """Asks for all it wants of every resource, whatever the signal."""

    agents = 1000

    def __init__(self, want):
        self.wanted = want
        self.held = {}
        self._claims = []

    def change_want(self, want):
        self.wanted = want
        self._reclaim()
        self.held = {name: min(amount, want) for name, amount in self.held.items()}

    def usable(self, now):
        return self.held if now < self.until else {}

    def configure(self, terms, now):
        self.held = {r.name: self.held.get(r.name, 0.0) for r in terms.resources}
        self._terms = terms
        self._reclaim()

    def start(self, signal, now):
        pass

    def respond(self, signal, now):
        pass

    def take(self, amounts, token, now):
        self.held = {n: min(a, self.wanted) for n, a in zip(self.held, amounts, strict=True)}

    def lapse(self, now):
        self.held = dict.fromkeys(self.held, 0.0)

    def holds(self):
        return list(self.held.values())

    def claims(self):
        return self._claims

    def _reclaim(self):
        if self.held:
            wants = [self.wanted if r.capacity else 0 for r in self._terms.resources]
            self._claims = [wire.Claim(ask=want, want=want) for want in wants]


class Keeper(Steady):
    """Keeps the whole slots that it has after a cut, as slots in use do, until `let_go`."""

    def __init__(self, want):
        super().__init__(want)
        self.keeps = True
        self._granted = {}

    def take(self, amounts, token, now):
        before = self.held
        super().take(amounts, token, now)
        self._granted = self.held
        if self.keeps:
            self.held = {n: max(amount, before[n] // 1) for n, amount in self.held.items()}

    def let_go(self):
        self.held = {n: min(amount, self._granted.get(n, 0.0)) for n, amount in self.held.items()}
