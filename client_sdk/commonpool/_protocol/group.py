"""The holder behind `join` and `join_many`."""

import math
from collections.abc import Sequence

import numpy as np

from commonpool._base.arrays import Array
from commonpool._base.errors import UsageError
from commonpool._base.wants import Want, checked_want, want_array
from commonpool._policy.average import Average
from commonpool._policy.marginals import CostLike, Marginals
from commonpool._policy.responders import DEFAULT_COST_RESPONDERS, RESPONDERS
from commonpool._policy.responders.base import Responder
from commonpool._policy.saved import dump_share, load_share, restore
from commonpool._protocol.holder import Holder
from commonpool.v1 import broker_pb2 as wire


class Group(Holder):
    """Agents that report as one member and split its grant among themselves."""

    responder: Responder
    #: The true average of the agents' grants. The responder keeps its own, which may differ.
    average: Average

    def __init__(
        self,
        agents: int,
        cost: CostLike | None,
        want: Want | None,
        rng: "np.random.Generator",
        averages: str | None = None,
    ) -> None:
        self._saved = None if averages is None else load_share(averages, agents)
        self.agents = agents
        self.names: tuple[str, ...] = ()
        self._cost = cost
        self._want = checked_want(want, agents)
        self._rng = rng
        self._policy = ""
        self._amounts: list[float] = []
        self._claims: list[wire.Claim] = []
        self._split: Array | None = None

    def granted(self, now: float) -> Array:
        """What each agent may use at `now`. The array is shared, so leave it unchanged."""
        return self._held() if now < self.until else np.zeros((len(self.names), self.agents))

    def set_want(self, want: Want) -> None:
        """Changes the wants for the named resources. A lower want takes effect at once."""
        merged = self._want | checked_want(want, self.agents)
        if self.names:
            self.responder.set_want(want_array(merged, self.names, self.agents))
            self._reclaim()
        self._want = merged

    def save(self) -> str:
        """The averages, as text for a later group to start from."""
        return dump_share(self.names, self.average, self.responder.average)

    def configure(self, terms: wire.Terms, now: float) -> None:
        names = tuple(resource.name for resource in terms.resources)
        if (terms.policy, names) == (self._policy, self.names):
            self.responder.configure(terms)
        else:
            self._rebuild(terms, names)
        self.average.window = terms.window or math.inf
        if self._claims:
            self._reclaim()

    def _rebuild(self, terms: wire.Terms, names: tuple[str, ...]) -> None:
        if terms.policy not in RESPONDERS:
            raise UsageError(f"this SDK has no policy {terms.policy!r}; upgrade commonpool")
        want = want_array(self._want, names, self.agents)
        kinds = DEFAULT_COST_RESPONDERS if self._cost is None else RESPONDERS
        self.responder = kinds[terms.policy](Marginals(self._cost, names), want, self._rng)
        self.responder.configure(terms)
        self.responder.check_cost()
        held = dict(zip(self.names, self._amounts, strict=True))
        self._amounts = [held.get(name, 0.0) for name in names]
        self._policy, self.names, self._claims, self._split = terms.policy, names, [], None
        self.average = Average(want.shape)
        self.average.window = self.responder.average.window
        if self._saved is not None:
            restore(self.average, names, self._saved[0])
            restore(self.responder.average, names, self._saved[1])
            self._saved = None

    def start(self, signal: wire.Signal, now: float) -> None:
        self.responder.start(signal)
        self._reclaim()

    def advance(self, rounds: int) -> None:
        self.average.add(self._held(), float(rounds))

    def respond(self, signal: wire.Signal, now: float) -> None:
        self.responder.step(signal, self._held())
        self._reclaim()

    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        self._hold(amounts)

    def lapse(self, now: float) -> None:
        self._amounts = [0.0] * len(self.names)
        self._split = None

    def holds(self) -> list[float]:
        return self._amounts

    def claims(self) -> list[wire.Claim]:
        return self._claims

    def _reclaim(self) -> None:
        self._claims = self.responder.claims()
        self._hold(self._amounts)

    def _hold(self, amounts: Sequence[float]) -> None:
        self._amounts = [
            min(amount, claim.ask + claim.spare)
            for amount, claim in zip(amounts, self._claims, strict=True)
        ]
        self._split = None

    def _held(self) -> Array:
        if self._split is None:
            self._split = self.responder.split(self._amounts)
        return self._split
