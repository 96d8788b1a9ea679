"""Keeps a pool's rules current as its config, its overrides and its learned capacity change."""

import math
from collections.abc import Callable, Mapping, Sequence

from commonpool._model.spec import PoolSpec
from commonpool_broker.model.records import Reply, Row
from commonpool_broker.policy import learning
from commonpool_broker.policy.rules import Rules
from commonpool_broker.replica.agreement import Agreement, to_json
from commonpool_broker.replica.books_clock import BooksClock
from commonpool_broker.replica.limiters.pool_limiters import PoolLimiters
from commonpool_broker.replica.roster import Roster


class Definition:
    """Passes new rules to the limiters and the members, and then calls `on_change(now)`."""

    def __init__(
        self,
        rules: Rules,
        roster: Roster,
        limiters: PoolLimiters,
        clock: BooksClock,
        on_change: Callable[[float], object],
    ) -> None:
        #: This replica's own definition. `rules` has the one in force.
        self.spec = rules.spec
        self.rules = rules
        self.agreement = Agreement(rules.spec)
        #: When the learned capacity next grows. Call `apply` then.
        self.grows_at = math.inf
        self._roster, self._limiters = roster, limiters
        self._clock, self._on_change = clock, on_change

    @property
    def is_stored(self) -> bool:
        """Whether the books have every override, and what has been learned."""
        return not (self.agreement.unstored() or self.agreement.unstored_documents())

    def redefine(self, spec: PoolSpec, now: float) -> None:
        """Takes a new definition of the same shape."""
        self.spec, self.agreement.text = spec, to_json(spec)
        self.apply(now)

    def override(self, capacities: Mapping[str, float | None], by: str, now: float) -> float:
        """Sets capacities, or resets them with None. Gives the time that the overrides carry."""
        at = self.agreement.override(capacities, by, self._clock.time(now))
        self.apply(now)
        return at

    def throttled(self, retry_after: float, now: float) -> None:
        """The provider has refused a member's call."""
        if self.rules.spec.learn and self.agreement.refused(retry_after, self._clock.time(now)):
            self._learn(now)

    def read(self, reply: Reply, peers: Sequence[Row], now: float) -> None:
        """Takes the books' reply, and the rows of the replicas that serve a pool of this shape."""
        if self.agreement.read(peers, reply.overrides):
            self.apply(now)
        if self.agreement.read_documents(reply.documents):
            self._learn(now)

    def apply(self, now: float) -> None:
        """Puts in force the rules that the replicas agree on at this time."""
        time = self._clock.time(now)
        spec = self.agreement.in_force(time)
        step = learning.next_step(self.agreement.learned, time) if spec.learn else math.inf
        self.grows_at = now + max(step - time, 1e-3)
        if spec != self.rules.spec:
            self.rules = Rules(spec)
            self._limiters.define(self.rules)
            self._roster.announce(self.rules)
        self._on_change(now)

    def _learn(self, now: float) -> None:
        self.apply(now)
        if self.rules.spec.learn and (learned := self.agreement.learned):
            left = min(learned.paused_until - self._clock.time(now), learning.LONGEST_PAUSE)
            self._limiters.pause(now + left, now)
