"""The holder behind a limiter."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from commonpool._base.errors import UsageError
from commonpool._limiter.bucket import Bucket
from commonpool._limiter.busy import Busyness
from commonpool._limiter.demand import CALM, Demand
from commonpool._limiter.permits import Permits
from commonpool._limiter.refusals import Refusals
from commonpool._protocol.draws import Draws
from commonpool._protocol.group import Group
from commonpool._protocol.holder import Holder
from commonpool._protocol.outcomes import Outcomes
from commonpool.v1 import broker_pb2 as wire

# Seconds between measurements: the usual gap while there is traffic, the shortest gap, and the gap
# while there is no traffic but the bid is still falling.
_PERIOD, _SOONEST, _FADING = 0.25, 0.05, 2.0
# A bucket keeps saving for a large request for this many seconds. If it takes longer for this many
# bursts to pass, or for the pool to issue this many permits, the bucket saves for that long.
_MEMORY = 60.0
# A limiter whose callers outgrew its bucket tries a rate of its own again after this many seconds.
_OUTGROWN = 5.0
# Callers go on waiting in the pool's line for this many seconds after one last had to.
_IN_LINE = 2.0
# News that a quota is short is believed for this long. A limiter with callers hears more often.
_QUOTA_SHORT = 1.5
# A grant comes in parts, as others acknowledge their cuts. So one that is too small gets this long.
_GROWING = 0.25
_ONE = 1 - 1e-10


class RateHolder(Holder):
    """Claims the rates that a limiter's traffic calls for, and passes the grant to its permits.

    Where the pool has a reserve, what it holds depends on its callers:

        callers                          its asks go to   it bids for spare
        few, or large requests           the reserve      no
        many small requests              itself           no
        `try_acquire` on an event loop   itself           yes, since such a caller cannot draw
        none yet, but made for a loop    the reserve      unless the reserve recalls idle rates

    Callers reach it without the connection's lock, so in place of `Session.touch` it calls
    `alarm`, which must not block.
    """

    draws: Draws

    def __init__(self, pool: str, rng: "np.random.Generator", *, for_loop: bool = False) -> None:
        self.alarm: Callable[[], object] = lambda: None
        self.permits = Permits(pool, self)
        self.draws = self.permits.draws
        #: Whether it bids for spare, and whether `try_acquire` has been called on an event loop.
        self.bids, self.on_loop = True, False
        self._for_loop, self._too_small_at = for_loop, math.inf
        self._recall = wire.RECALL_UNSPECIFIED
        self._busyness = Busyness()
        self._gift: dict[str, float] = {}
        self._claims: list[wire.Claim] | None = None
        self._pool = pool
        self._rng = rng
        self._shape: tuple[str, list[str], list[str]] | None = None
        self._group = Group(1, None, None, rng)
        self._demands: dict[Bucket, Demand] = {}
        self._measured_at = self._local_at = 0.0
        # Until when callers wait in the pool's line, and until when a quota is known to be short.
        self._line_until = self._quota_short_until = -math.inf
        self.refusals = Refusals(rng.random)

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
                self._demands = {b: known.get(b) or Demand(b) for b in permits.buckets.values()}
            for bucket in self._demands:
                resource = rates[bucket.name]
                bucket.capacity, bucket.burst = resource.capacity, resource.burst or terms.burst
                bucket.memory = _MEMORY * max(1.0, bucket.burst, 1 / (bucket.capacity or 1.0))
                bucket.saves_for_head = not terms.reserve
                bucket.set_rate(bucket.rate)
            permits.set_reserve(terms.reserve)
            permits.allowance.define([b for b in self._demands if rates[b.name].quota])
            permits.keys.are_counted = any(resource.per_key for resource in terms.resources)
            permits.keys.forget()
            self.refusals.learns = terms.learn
            self._choose(now)
        self._group.configure(terms, now)

    def start(self, signal: wire.Signal, now: float) -> None:
        self._group.start(signal, now)
        self._state_wants()
        with self.permits.lock:
            self.permits.allowance.restart()
        self.recall(wire.RECALL_UNSPECIFIED, now)

    def recall(self, recall: wire.Recall.ValueType, now: float) -> None:
        if recall != self._recall:
            with self.permits.lock:
                self._recall = recall
                self._choose(now)

    def hear(self, news: wire.Reserve, now: float) -> None:
        permits = self.permits
        if news.quota_short:
            self._quota_short_until = now + _QUOTA_SHORT
        if news.pause:
            with permits.lock:
                self.refusals.note_event(self._demands, news.pause, now)
                self.rest(news.pause, now)
        if news.allowance or news.allowance_after or news.scarce:
            with permits.lock:
                permits.allowance.read(news, permits.names, now)
                if not (permits.local or self.bids):
                    permits.allowance.give_back()
                if news.allowance_after:
                    self.on_line(now)
                permits.wake_head()

    def throttled(self, seconds: float, now: float) -> None:
        """The provider has refused a call."""
        refusals = self.refusals
        with self.permits.lock:
            if refusals.learns and refusals.is_news(self._demands, now):
                news = self.draws.compose()
                news.throttled = max(news.throttled, seconds)
            elif not refusals.learns and now >= refusals.until and seconds:
                for demand in self._demands.values():
                    demand.keep()
            self.rest(seconds, now)
            self.wake_at = min(self.wake_at, now)
        self.alarm()

    def rest(self, seconds: float, now: float) -> None:
        """Pauses for the provider, and leaves that time out of the traffic's rate."""
        with self.permits.lock:
            self.permits.pause(now + seconds, now)
            self._measured_at += self.refusals.extend(now + seconds, now)
            self.refusals.drain(self._demands, now)

    def notice_loop(self, now: float) -> None:
        """`try_acquire` has been called on an event loop."""
        self.on_loop = self.permits.saves = True
        self._measure_by(now)

    def advance(self, rounds: int) -> None:
        self._group.advance(rounds)

    def respond(self, signal: wire.Signal, now: float) -> None:
        self._group.respond(signal, now)
        self._claims = None

    def receive_permits(self, amounts: Sequence[float]) -> None:
        self._gift = dict(zip(self._group.names, amounts, strict=False))

    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        self._group.take(amounts, token, now)
        permits = self.permits
        with permits.lock:
            permits.fill(now)
            before = self.holds()
            for name, amount in zip(self._group.names, amounts, strict=True):
                if bucket := permits.buckets.get(name):
                    bucket.set_rate(amount, self._gift.pop(name, 0.0))
            self.refusals.drain(self._demands, now)
            self._choose(now)
            self.wake_at = min(self.wake_at, self._too_small_at)
            permits.allowance.top_up([], now)
            permits.wake_head()
            if permits.local and self.draws.waiting and before != self.holds():
                # Callers in the pool's line may now fit in the bucket.
                permits.wake_all()

    def lapse(self, now: float) -> None:
        self._group.lapse(now)
        self.permits.lapse()

    def holds(self) -> list[float]:
        buckets = self.permits.buckets
        return [buckets[name].rate if name in buckets else 0.0 for name in self._group.names]

    def claims(self) -> list[wire.Claim]:
        if self._claims is None:
            self._claims = []
            for name, asked in zip(self._group.names, self._group.claims(), strict=True):
                claim = wire.Claim()
                claim.CopyFrom(asked)
                if self.bids and (bucket := self.permits.buckets.get(name)):
                    claim.spare = self._demands[bucket].spare
                self._claims.append(claim)
        return self._claims

    def complete(self, report: wire.Report) -> None:
        permits = self.permits
        with permits.lock:
            returned = [(b, b.returned) for b in self._demands if b.returned > 0]
            spending = [(b, d.spending) for b, d in self._demands.items() if d.spending]
            for bucket in self._demands:
                bucket.returned = 0.0
            report.pooled = self.pooled
            report.returned.extend(permits.in_order(returned) if returned else ())
            report.spending.extend(permits.in_order(spending) if spending else ())

    def empty_out(self, now: float) -> list[float]:
        permits = self.permits
        with permits.lock:
            if now >= permits.until:
                return []
            permits.fill(now)
            permits.local = not permits.has_reserve
            permits.pass_on_debts()
            permits.allowance.give_back()
            returned = [(b, b.returned + max(b.balance, 0.0)) for b in self._demands]
            for bucket in self._demands:
                bucket.empty()
            return permits.in_order(returned)

    def tick(self, now: float) -> None:
        permits = self.permits
        with permits.lock:
            permits.fill(now)
            permits.count_quick()
            permits.allowance.account()
            if now < self.refusals.until:
                self._wait_out(now)
                return
            seconds, self._measured_at = max(now - self._measured_at, 0.0), now
            awaited = any(bucket.awaited_sizes for bucket in self._demands)
            permits.in_line &= awaited or now < self._line_until
            changed = climbing = False
            for bucket, demand in self._demands.items():
                before = demand.want
                demand.measure(seconds, pooled=self.pooled, held_back=now < self._quota_short_until)
                changed |= demand.want != before
                climbing |= demand.pressed and 2 * before < demand.want < bucket.capacity
            demands = self._demands.values()
            active = any(demand.active for demand in demands)
            if demands:
                self._busyness.measure(self._demands, seconds, active=active)
            for bucket in self._demands:
                if bucket.rate and permits.local:
                    bucket.last_top = bucket.top
                elif not bucket.awaited_sizes or now >= self._local_at + _OUTGROWN:
                    bucket.last_top = math.inf
            self._choose(now)
            self.refusals.count_calls(self._demands)
            for bucket in self._demands:
                bucket.clear_counts()
                if now >= bucket.expected_until:
                    bucket.stop_expecting()
            idle = not (permits.waiting or active or now < self._quota_short_until)
            if not idle:
                due = now + (_SOONEST if climbing else _PERIOD)
            else:
                fading = self.bids and any(demand.fading for demand in demands)
                due = now + _FADING if fading else math.inf
            expected = (bucket.expected_until for bucket in self._demands)
            self.wake_at = min([due, self._too_small_at, *expected])
            permits.set_idle(idle, now)
        if changed:
            self._state_wants()

    def count_outcomes(self) -> Outcomes:
        self.permits.count_quick()
        return self.permits.outcomes

    def after_fork(self) -> None:
        self.permits.after_fork()

    def on_traffic(self, now: float) -> None:
        # The idle stretch is no part of the new traffic's rate.
        self._measured_at = max(self._measured_at, now - _SOONEST)
        self._measure_by(now + _PERIOD)

    def on_shortage(self, bucket: Bucket, deficit: float, now: float) -> None:
        demand = self._demands.get(bucket)
        if demand and demand.is_news(deficit) and now >= self._quota_short_until:
            self._measure_by(max(now, self._measured_at + _SOONEST))

    def on_relief(self, waited: float, now: float) -> None:
        if waited > _SOONEST:
            # The want was raised to clear the queue. Measure again soon, so that it is not wasted.
            self._measure_by(now + 2 * CALM)

    def on_line(self, now: float) -> None:
        with self.permits.lock:
            self._line_until = now + _IN_LINE
            if not self.permits.in_line:
                self.permits.in_line = True
                self.permits.wake_all()
                self._measure_by(now)

    def on_timer(self) -> None:
        self.alarm()

    def _choose(self, now: float) -> None:
        """Moves between drawing and a rate of its own. Call it under the lock."""
        permits, self._claims = self.permits, None
        alone, recalled = not permits.has_reserve, self._recall == wire.RECALL_ALL
        # A rate is of no use to a caller whose request would not fit in its bucket.
        outgrown = any(size > b.last_top for b in self._demands for size in b.awaited_sizes)
        if permits.in_line:
            outgrown |= not self.on_loop or any(b.awaited_sizes for b in self._demands)
        local = (self.on_loop or self._busyness.busy) and not outgrown
        local = alone or (local and not recalled)
        permits.allowance.is_busy = self._busyness.busy
        in_case = self._is_of_use_to_a_loop(now) and self._recall == wire.RECALL_UNSPECIFIED
        self.bids = alone or in_case or (self.on_loop and local)
        self.pooled, permits.saves = not local, alone or self.on_loop
        if not (local or self.bids):
            permits.fill(now)
            for bucket in self._demands:
                bucket.set_rate(0.0)
            permits.allowance.give_back()
        if local:
            self._local_at = now
        if local != permits.local:
            permits.local = local
            if not local:
                # It believed the reserve's last refusal for longer because it had a rate.
                permits.dry_until = min(permits.dry_until, now)
            permits.pass_on_debts()
            permits.wake_all()

    def _is_of_use_to_a_loop(self, now: float) -> bool:
        """Whether to hold a rate just in case. A bucket that cannot hold a permit helps nobody."""
        small = [bucket for bucket in self._demands if 0 < bucket.top < _ONE]
        if self._for_loop and small:
            can_grow = all(bucket.capacity * bucket.burst >= _ONE for bucket in small)
            self._too_small_at = min(self._too_small_at, now + _GROWING * can_grow)
            self._for_loop = now < self._too_small_at
        if not (self._for_loop and small):
            self._too_small_at = math.inf
        return self._for_loop

    def _wait_out(self, now: float) -> None:
        """A tick during a pause. Traffic says nothing then, so the wants stay as they were."""
        permits, refusals = self.permits, self.refusals
        self._choose(now)
        self._state_wants()
        self.wake_at = refusals.until if refusals.learns else min(refusals.until, now + _PERIOD)
        seconds = refusals.pay_until(self.wake_at, now)
        if self.pooled and not refusals.learns and now < permits.until:
            # Its asks still feed the reserve, where others would spend them. Holding that rate
            # itself would take room that their large requests need, so it pays for it instead.
            asks = zip(self._group.names, self._group.claims(), strict=True)
            unused = [claim.ask * seconds * (name in permits.buckets) for name, claim in asks]
            if any(unused):
                self.draws.adjust(unused)

    def _measure_by(self, time: float) -> None:
        if time < self.wake_at:
            self.wake_at = time
            self.alarm()

    def _state_wants(self) -> None:
        self._group.set_want({bucket.name: demand.want for bucket, demand in self._demands.items()})
        self._claims = None
