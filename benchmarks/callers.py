"""A simulated limiter that keeps a record of its calls."""

import math
from typing import Any

from commonpool._base.waiting import Wait
from commonpool._limiter.permits import Amounts
from commonpool_broker.simulation.limiter import Then, WorldLimiter, ignore


class SimulatedLimiter(WorldLimiter):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        #: When each request was admitted, by the world's clock, and its amounts.
        self.admitted: list[tuple[float, Amounts]] = []
        #: How many calls there have been, and how many that do not wait needed the replica.
        self.calls = self.trips = 0

    def acquire(self, *arguments: Any, **options: Any) -> None:
        self.calls += 1
        super().acquire(*arguments, **options)

    def try_on_loop(self, amounts: Amounts = 1) -> bool:
        """As the SDK's `try_acquire` on an event loop's thread."""
        if not self.rates.mode.on_loop:
            self.rates.notice_loop(self.client.now)
        admitted = self.callers.on_loop(self.permits.needs(amounts))
        self._finish(admitted, amounts, ignore)
        return admitted

    def adjust(self, amounts: Amounts, key: str = "") -> None:
        """As the SDK's."""
        self.callers.adjust(self.permits.needs(amounts, signed=True), key)

    def saturate(self, amounts: Amounts = 1, until: float = math.inf) -> None:
        """One caller that asks again as soon as it is admitted."""
        if self.world.now < until:
            self.acquire(amounts, then=lambda _: self.saturate(amounts, until))

    def _finish(self, admitted: bool, amounts: Amounts, then: Then, key: str = "") -> None:
        if admitted:
            self.admitted.append((self.world.now, amounts))
        super()._finish(admitted, amounts, then, key)

    def _ask(self, trip: Wait[bool], amounts: Amounts, then: Then, key: str) -> None:
        self.trips += 1
        super()._ask(trip, amounts, then, key)
