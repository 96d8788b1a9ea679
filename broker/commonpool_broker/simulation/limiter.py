"""Callers of the real limiter on the simulator's clock."""

import math
from collections.abc import Callable
from functools import partial

from commonpool._base.customers import NOBODY, Customer
from commonpool._base.waiting import Wait
from commonpool._limiter.call import Call
from commonpool._limiter.callers import Callers
from commonpool._limiter.decision import Decision, describe
from commonpool._limiter.holder import RateHolder
from commonpool._limiter.permits import Amounts
from commonpool._limiter.refusal import explain
from commonpool_broker.simulation.world import Alarm, World, WorldClient

Then = Callable[[bool], object]
Told = Callable[[Decision], object]


def ignore(admitted: bool) -> None:
    """For a caller that has no use for the decision."""


class WorldLimiter:
    """One process's limiter in a World, driven as the SDK's threads drive it.

    `join` seats its holder, by default on the world's next replica.
    """

    def __init__(
        self,
        world: World,
        pool: str,
        tenant: str = "",
        *,
        for_loop: bool = False,
        join: Callable[[RateHolder], WorldClient] | None = None,
    ) -> None:
        self.world = world
        self.rates = RateHolder(pool, world.rng(), for_loop=for_loop)
        self.permits = self.rates.permits
        self.client = client = join(self.rates) if join else world.join(pool, self.rates, tenant)
        self.rates.alarm = client.touch
        self.callers = Callers(self.permits, lambda: client.now, client.touch, lambda: None)
        self.last_call = Call()

    def try_acquire(self, amounts: Amounts = 1, then: Then = ignore, key: str = "") -> None:
        """As the SDK's on a thread. `then` gets the decision, now or when the answer has come."""
        self.acquire(amounts, 0.0, then, key)

    def acquire(
        self, amounts: Amounts = 1, timeout: float = math.inf, then: Then = ignore, key: str = ""
    ) -> None:
        """Starts a wait, and calls `then` with whether it was admitted."""
        self._start(amounts, self.permits.keys.give(Call(), Customer(key)), timeout, then)

    def check(
        self, amounts: Amounts, timeout: float, then: Told, customer: Customer = NOBODY
    ) -> None:
        """As `acquire`. `then` gets what `check` says, or what the error of a timeout has."""
        needs = self.permits.needs(amounts)
        call = self.permits.keys.give(Call(explains=not timeout), customer)

        def tell(admitted: bool) -> None:
            now = self.client.now
            refusal = None if admitted else explain(self.permits, needs, call, now)
            then(describe(self.permits, call, refusal, now))

        self._start(amounts, call, timeout, tell)

    def _start(self, amounts: Amounts, call: Call, timeout: float, then: Then) -> None:
        needs, key, self.last_call = self.permits.needs(amounts), call.key, call
        if (admitted := self.callers.at_once(needs, call, waits=timeout > 0)) is not None:
            self._finish(admitted, amounts, then)
        else:
            run = self._run if timeout else self._ask
            run(partial(self.callers.decide, needs, call, timeout), amounts, then, key)

    def _ask(self, trip: Wait[bool], amounts: Amounts, then: Then, key: str) -> None:
        """Puts a call that does not wait to the replica. Benchmarks count these."""
        self._run(trip, amounts, then, key)

    def _finish(self, admitted: bool, amounts: Amounts, then: Then, key: str = "") -> None:
        """Every decision comes here. The fault suite checks its amounts and its key."""
        if then is not ignore:
            self.client.at(self.client.now, partial(then, admitted))

    def _run(self, wait: Wait[bool], amounts: Amounts, then: Then, key: str = "") -> None:
        client, over = self.client, False

        def step() -> None:
            nonlocal over
            if over or client.member.error is not None:
                steps.close()
                return
            try:
                alarm.set(client.now + max(next(steps), 1e-7))
            except StopIteration as end:
                over = True
                self._finish(end.value, amounts, then, key)

        alarm = Alarm(client, step)
        steps = wait(lambda: alarm.set(client.now))
        step()
