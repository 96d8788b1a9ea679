"""Callers of the real limiter on the simulator's clock."""

import math
from collections.abc import Callable

from commonpool._limiter.holder import RateHolder
from commonpool._limiter.permits import Amounts, Waiter
from commonpool_broker.simulation.world import Alarm, World


class SimulatedLimiter:
    """One process's limiter in a World, driven as the SDK's threads drive it."""

    def __init__(self, world: World, pool: str, tenant: str = "") -> None:
        self.world = world
        self.rates = RateHolder(pool, world.rng())
        self.permits = self.rates.permits
        self.client = world.join(pool, self.rates, tenant)
        self.rates.alarm = self.client.touch
        #: When each request was admitted, and its amounts.
        self.admitted: list[tuple[float, Amounts]] = []

    def try_acquire(self, amounts: Amounts = 1) -> bool:
        """As the SDK's."""
        if admitted := self.permits.admit(self.permits.needs(amounts), self.world.now):
            self.admitted.append((self.world.now, amounts))
        return admitted

    def acquire(
        self,
        amounts: Amounts = 1,
        timeout: float = math.inf,
        then: Callable[[bool], object] = lambda admitted: None,
    ) -> None:
        """Starts a wait, and calls `then` with whether it was admitted."""
        world, permits = self.world, self.permits
        deadline = world.now + timeout
        needs = permits.needs(amounts)
        over = False

        def finish(admitted: bool) -> None:
            nonlocal over
            over = True
            if admitted:
                self.admitted.append((world.now, amounts))
            world.at(world.now, lambda: then(admitted))

        def attempt() -> None:
            if over:
                return
            if (delay := permits.attempt(waiter, world.now)) is None:
                finish(True)
            elif world.now >= deadline:
                permits.cancel(waiter, world.now, timed_out=True)
                finish(False)
            else:
                alarm.set(min(world.now + delay, deadline))

        if permits.admit(needs, world.now, will_wait=True):
            finish(True)
            return
        alarm = Alarm(world, attempt)
        waiter = Waiter(needs, lambda: alarm.set(world.now))
        permits.enqueue(waiter, world.now)
        attempt()

    def saturate(self, amounts: Amounts = 1, until: float = math.inf) -> None:
        """One caller that asks again as soon as it is admitted."""
        if self.world.now < until:
            self.acquire(amounts, then=lambda _: self.saturate(amounts, until))
