"""Providers that refuse calls above a rate, and simulated processes that call one."""

import math
import random
from collections import deque

from benchmarks.callers import SimulatedLimiter


class Provider:
    """Allows `rate` calls a second. A subclass says how it counts them."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        #: When each call came, and whether it was served.
        self.calls: list[tuple[float, bool]] = []

    def call(self, now: float) -> float:
        """Gives zero for a call that is served, and otherwise the exact time to wait."""
        wait = self._take(now)
        self.calls.append((now, not wait))
        return wait

    def score(self, since: float, until: float) -> tuple[float, float]:
        """The calls served a second in that time, and the fraction of calls refused."""
        served = [ok for at, ok in self.calls if since <= at < until]
        return sum(served) / (until - since), served.count(False) / max(len(served), 1)

    def _take(self, now: float) -> float:
        raise NotImplementedError


class TokenBucket(Provider):
    """Saves up for one second."""

    _tokens, _stamp = 0.0, -math.inf

    def _take(self, now: float) -> float:
        self._tokens = min(self._tokens + (now - self._stamp) * self.rate, self.rate)
        self._stamp = now
        if self._tokens < 1:
            return (1 - self._tokens) / self.rate
        self._tokens -= 1
        return 0.0


class FixedWindow(Provider):
    """Counts the calls in each second of the clock."""

    _second, _count = 0, 0

    def _take(self, now: float) -> float:
        if math.floor(now) != self._second:
            self._second, self._count = math.floor(now), 0
        if self._count + 1 > self.rate:
            return self._second + 1 - now
        self._count += 1
        return 0.0


class SlidingWindow(Provider):
    """Counts the calls in the last second."""

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self._ends: deque[float] = deque()

    def _take(self, now: float) -> float:
        while self._ends and self._ends[0] <= now:
            self._ends.popleft()
        if len(self._ends) + 1 > self.rate:
            return self._ends[0] - now
        self._ends.append(now + 1)
        return 0.0


PROVIDERS = {"bucket": TokenBucket, "fixed": FixedWindow, "sliding": SlidingWindow}


def keep_calling(
    limiter: SimulatedLimiter, provider: Provider, *, reply: float, exact: bool = False
) -> None:
    """Calls as fast as the limiter allows, and passes refusals to `throttled`.

    A reply takes about `reply` seconds. Retry-After is exact, or else 1 s, which is also what a
    refusal without one counts as.
    """
    world, rng = limiter.world, random.Random(limiter.world.random.random())

    def send(_: bool) -> None:
        world.at(world.now + rng.uniform(0.001, 0.004), arrive)
        limiter.acquire(then=send)

    def arrive() -> None:
        if wait := provider.call(world.now):
            back = world.now + reply * rng.uniform(0.7, 1.0)
            world.at(back, lambda: limiter.rates.throttled(wait if exact else 1.0, back))

    limiter.acquire(then=send)
