"""One simulated client that calls the SDK's own limiter."""

import asyncio
import math
import random
from array import array
from functools import partial

import numpy as np

from commonpool._base.clock import monotonic
from commonpool._base.waiting import suspend
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.callers import Callers
from commonpool._limiter.holder import RateHolder
from commonpool._limiter.refusal import cause_of
from commonpool._protocol.member import Member
from commonpool_broker.load.records import Log, Plan
from commonpool_broker.load.stream import LoadStream


class LoadLimiter(LoadStream):
    """Decides as `try_acquire` on a thread does. Threads would cost more than the broker does."""

    def __init__(self, number: int, plan: Plan, log: Log) -> None:
        super().__init__(number, plan, log)
        self._loop, self._until = asyncio.get_running_loop(), math.inf
        self._rates = RateHolder(plan.pool, np.random.default_rng([plan.seed, number]))
        self._rates.alarm = partial(self._loop.call_soon, self._touch)
        self._callers = Callers(self._rates.permits, monotonic, self._touch, lambda: None)
        self._member = Member(plan.pool, plan.tenant, self._rates)
        self._session.add(self._member)
        self._rng, self._due = random.Random(f"{plan.seed}/{number}"), math.inf
        self._trip: asyncio.Task[None] | None = None
        self._calls = array("d")
        log.calls.append(self._calls)

    def begin(self, start: float) -> None:
        """Calls from now on, so that the pool has settled by the start."""
        self._due = monotonic()
        self._plan_call(self._due)

    def _plan_call(self, now: float) -> None:
        """Calls come at random instants, as from independent users. Late ones catch up."""
        self._due += self._rng.expovariate(self._plan.calls)
        self._loop.call_later(max(self._due - now, 0.0), self._try)

    def _try(self) -> None:
        if self._leaving or self.error:
            return
        before, call = monotonic(), Call()
        needs = self._rates.permits.needs(None)
        admitted = self._callers.at_once(needs, call, counts=True)
        if admitted is None:
            self._trip = self._loop.create_task(self._draw(before, needs, call))
        else:
            self._finish(before, needs, call, admitted)

    async def _draw(self, before: float, needs: Needs, call: Call) -> None:
        if admitted := await suspend(partial(self._callers.decide, needs, call, 0.0)):
            self._rates.permits.counts.admit(needs)
        self._finish(before, needs, call, admitted)

    def _finish(self, before: float, needs: Needs, call: Call, admitted: bool) -> None:
        if not admitted:
            permits = self._rates.permits
            permits.counts.outcomes.refuse(cause=cause_of(permits, needs, call, monotonic()))
        self._calls.extend((before, now := monotonic(), admitted))
        self._plan_call(now)

    def _touch(self) -> None:
        self._session.touch(self._member)
        self._step(monotonic())

    def _observe(self, now: float) -> None:
        self._log.lapses += now >= self._until
        is_leased = self._member.error is None and now < self._rates.until
        self._until = self._rates.until if is_leased else math.inf
