"""The holder behind a limiter."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from commonpool._base.errors import UsageError
from commonpool._limiter.bucket import Bucket
from commonpool._limiter.demand import CALM, Demand
from commonpool._limiter.permits import Permits
from commonpool._protocol.group import Group
from commonpool._protocol.holder import Holder
from commonpool.v1 import broker_pb2 as wire

# Seconds between measurements: the usual gap while there is traffic, the shortest gap, and the gap
# while there is no traffic but the bid is still falling.
_PERIOD, _SOONEST, _FADING = 0.25, 0.05, 2.0
# A bucket keeps saving for a large request for this many seconds. If it takes longer for this many
# bursts to pass, or for the pool to issue this many permits, the bucket saves for that long.
_MEMORY = 60.0


class RateHolder(Holder):
    """Claims the rates that a limiter's traffic calls for, and passes the grant to its permits.

    Callers reach it without the connection's lock, so in place of `Session.touch` it calls
    `alarm`, which must not block.
    """

    def __init__(self, pool: str, rng: "np.random.Generator") -> None:
        self.alarm: Callable[[], object] = lambda: None
        self.permits = Permits(pool, self)
        self._pool = pool
        self._rng = rng
        self._shape: tuple[str, list[str], list[str]] | None = None
        self._group = Group(1, None, None, rng)
        self._demands: dict[Bucket, Demand] = {}
        self._measured_at = 0.0

    @property
    def until(self) -> float:
        return self.permits.until

    @until.setter
    def until(self, time: float) -> None:
        self.permits.until = time

    def configure(self, terms: wire.Terms, now: float) -> None:
        if terms.policy == "binary":
            raise UsageError(f"pool {self._pool!r} hands out slots; use client.slots, not limiter")
        rates = {r.name: r for r in terms.resources if r.rate}
        if not rates:
            raise UsageError(
                f"pool {self._pool!r} has no rate to limit; write a capacity such as 500/min in "
                "the pools file, or use client.join"
            )
        permits, names = self.permits, [resource.name for resource in terms.resources]
        with permits.lock:
            permits.fill(now)
            if (shape := (terms.policy, names, list(rates))) != self._shape:
                self._shape = shape
                self._group = Group(1, None, dict.fromkeys(names, 0.0), self._rng)
                permits.reshape(names, rates, now)
                known = self._demands
                self._demands = {b: known.get(b) or Demand() for b in permits.buckets.values()}
            for bucket, demand in self._demands.items():
                resource = rates[bucket.name]
                demand.capacity, demand.burst = resource.capacity, resource.burst or terms.burst
                bucket.memory = _MEMORY * max(1.0, demand.burst, 1 / (demand.capacity or 1.0))
                bucket.set_rate(bucket.rate, demand.burst)
        self._group.configure(terms, now)

    def start(self, signal: wire.Signal, now: float) -> None:
        self._group.start(signal, now)
        self._state_wants()

    def advance(self, rounds: int) -> None:
        self._group.advance(rounds)

    def respond(self, signal: wire.Signal, now: float) -> None:
        self._group.respond(signal, now)

    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        self._group.take(amounts, token, now)
        permits = self.permits
        with permits.lock:
            permits.fill(now)
            for name, amount in zip(self._group.names, amounts, strict=True):
                if bucket := permits.buckets.get(name):
                    bucket.set_rate(amount, self._demands[bucket].burst)
            permits.wake_head()

    def lapse(self, now: float) -> None:
        self._group.lapse(now)
        self.permits.lapse()

    def holds(self) -> list[float]:
        buckets = self.permits.buckets
        return [buckets[name].rate if name in buckets else 0.0 for name in self._group.names]

    def claims(self) -> list[wire.Claim]:
        claims = []
        for name, asked in zip(self._group.names, self._group.claims(), strict=True):
            claim = wire.Claim()
            claim.CopyFrom(asked)
            if bucket := self.permits.buckets.get(name):
                claim.spare = self._demands[bucket].spare
            claims.append(claim)
        return claims

    def tick(self, now: float) -> None:
        permits = self.permits
        with permits.lock:
            permits.fill(now)
            seconds, self._measured_at = max(now - self._measured_at, 0.0), now
            changed = climbing = False
            for bucket, demand in self._demands.items():
                before = demand.want
                demand.measure(bucket, seconds)
                changed |= demand.want != before
                climbing |= demand.pressed and 2 * before < demand.want < demand.capacity
                bucket.clear_counts()
                if now >= bucket.expected_until:
                    bucket.stop_expecting()
            demands = self._demands.values()
            idle = not (permits.waiting or any(demand.active for demand in demands))
            if not idle:
                due = now + (_SOONEST if climbing else _PERIOD)
            else:
                due = now + _FADING if any(demand.fading for demand in demands) else math.inf
            self.wake_at = min(due, *(bucket.expected_until for bucket in self._demands))
            permits.set_idle(idle, now)
        if changed:
            self._state_wants()

    def after_fork(self) -> None:
        self.permits.after_fork()

    def on_traffic(self, now: float) -> None:
        # The idle stretch is no part of the new traffic's rate.
        self._measured_at = max(self._measured_at, now - _SOONEST)
        self._measure_by(now + _PERIOD)

    def on_shortage(self, bucket: Bucket, deficit: float, now: float) -> None:
        if (demand := self._demands.get(bucket)) and demand.is_news(deficit):
            self._measure_by(max(now, self._measured_at + _SOONEST))

    def on_relief(self, waited: float, now: float) -> None:
        if waited > _SOONEST:
            # The want was raised to clear the queue. Measure again soon, so that it is not wasted.
            self._measure_by(now + 2 * CALM)

    def _measure_by(self, time: float) -> None:
        if time < self.wake_at:
            self.wake_at = time
            self.alarm()

    def _state_wants(self) -> None:
        self._group.set_want({bucket.name: demand.want for bucket, demand in self._demands.items()})
