"""Counts what a member's callers were told, until a note takes the counts to the broker."""

import threading
from bisect import bisect_left
from collections.abc import Mapping, Sequence

from commonpool._base.frequent import Frequent
from commonpool.v1 import broker_pb2 as wire

#: In seconds. The protocol fixes these; see `Outcomes.waits`.
WAIT_BOUNDS = (0.01, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0)
#: The reason, resource and limit of a refusal, as `Cause` has them in the protocol.
Cause = tuple[str, str, str]
#: The most causes that one note has.
MOST_CAUSES = 32
#: And the most keys.
MOST_KEYS = 64


class Outcomes:
    """Any thread may count. Each call is counted once, where its caller gets the decision."""

    def __init__(self, lock: "threading.RLock") -> None:
        self.lock = lock
        self._clear()

    def admit(self, amounts: Mapping[str, float], waited: float = 0.0, requests: int = 1) -> None:
        """Counts requests that took these amounts in all. Only a single one may have waited."""
        with self.lock:
            self._admitted += requests
            for name, amount in amounts.items():
                self._amounts[name] = self._amounts.get(name, 0.0) + amount
            self._waited += waited
            if waited > WAIT_BOUNDS[0]:
                self._waits[bisect_left(WAIT_BOUNDS, waited) - 1] += 1

    def refuse(self, requests: int = 1, cause: Cause | None = None, key: str = "") -> None:
        """Counts requests that were turned away, or whose wait timed out."""
        with self.lock:
            self._refused += requests
            if key:
                self._keys.add(key, requests)
            if cause and cause[0] and (cause in self._causes or len(self._causes) < MOST_CAUSES):
                self._causes[cause] = self._causes.get(cause, 0) + requests

    def correct(self, changes: Mapping[str, float]) -> None:
        """Counts charges, and refunds below zero."""
        with self.lock:
            for name, amount in changes.items():
                sums = self._charged if amount > 0 else self._refunded
                sums[name] = sums.get(name, 0.0) + min(abs(amount), 1e18)

    def take(self, resources: Sequence[str]) -> wire.Outcomes | None:
        """Gives the counts, if there are any, and starts again from zero."""
        with self.lock:
            if not (self._admitted or self._refused or self._charged or self._refunded):
                return None
            counts = wire.Outcomes(
                admitted=self._admitted,
                refused=self._refused,
                amounts=[self._amounts.get(name, 0.0) for name in resources],
                waits=self._waits if any(self._waits) else (),
                waited=self._waited,
                refused_keys=dict(self._keys.most(MOST_KEYS)),
            )
            for (reason, resource, limit), count in self._causes.items():
                counts.refusals.add(reason=reason, resource=resource, limit=limit, count=count)
            for field, sums in ((counts.charged, self._charged), (counts.refunded, self._refunded)):
                field.extend([sums.get(name, 0.0) for name in resources] if sums else ())
            self._clear()
            return counts

    def _clear(self) -> None:
        self._admitted = self._refused = 0
        self._amounts: dict[str, float] = {}
        self._charged: dict[str, float] = {}
        self._refunded: dict[str, float] = {}
        self._causes: dict[Cause, int] = {}
        self._keys = Frequent(MOST_KEYS)
        self._waits = [0] * len(WAIT_BOUNDS)
        self._waited = 0.0
