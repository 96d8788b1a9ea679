"""A limiter's buckets and its queue: who may go, and when. There is no I/O here."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from commonpool._base.checks import number
from commonpool._base.customers import NOBODY, Customer
from commonpool._base.errors import UsageError
from commonpool._base.turns import Turns
from commonpool._base.wants import unknown_resource
from commonpool._limiter.allowance import Allowance
from commonpool._limiter.bucket import Bucket, Needs
from commonpool._limiter.counts import Counts
from commonpool._limiter.keys import KeyRules
from commonpool._limiter.refusal_cache import RefusalCache
from commonpool._protocol.draws import Draws
from commonpool._protocol.outcomes import Cause
from commonpool.v1 import broker_pb2 as wire

Amounts = Mapping[str, float] | float | None

# A caller that waits for an allowance looks again after this many seconds, unless it is woken.
_ALLOWANCE_POLL = 0.25
# A rate hovers at about this fraction of the limit that holds it down.
_NEARLY = 0.95


class Waiter:
    """A place in the queue. `wake` is called, under the lock, when another attempt is due."""

    def __init__(
        self, needs: Needs, wake: Callable[[], object], customer: Customer = NOBODY
    ) -> None:
        self.needs, self.wake, self.customer = needs, wake, customer


class Watcher(Protocol):
    """Is told, under the lock, of changes in traffic that cannot wait for the next measurement."""

    def on_traffic(self, now: float) -> None:
        """An idle limiter has been called."""

    def on_shortage(self, bucket: Bucket, now: float) -> None:
        """Callers are kept waiting or refused because the bucket lacks permits."""

    def on_quota(self, now: float) -> None:
        """A caller waits for a quota, which it can do only in the pool's queue."""

    def on_timer(self) -> None:
        """The draws have something to send, now or later."""


class Permits:
    """Spends the granted rates. Callers that wait for them go in the order of `Turns`.

    It has a lock of its own, so callers never wait for the connection's. Hold `lock` to alter the
    buckets from outside.
    """

    def __init__(self, pool: str, watcher: Watcher) -> None:
        # Reentrant, since the garbage collector may finalise an abandoned wait on a thread that
        # already holds the lock.
        self.lock = threading.RLock()
        self.buckets: dict[str, Bucket] = {}
        #: When the lease ends.
        self.until = -math.inf
        self.paused_until = -math.inf
        #: The bucket for the fast path of `try_acquire`. It is None if the pool has several rates,
        #: or if the limiter is idle, is paused or has callers waiting.
        self.direct: Bucket | None = None
        self.draws = Draws(self.lock)
        self.counts = Counts(self.lock)
        self.watcher = watcher
        self.allowance = Allowance(self.draws, self.in_order, watcher.on_timer)
        self.keys = KeyRules(pool)
        #: How many calls with a key have been admitted since the last measurement of traffic.
        self.keyed_calls = 0
        self.refusals = RefusalCache()
        #: Whether the pool has a reserve, and whether callers wait for this limiter's own rate.
        self.has_reserve, self.local = False, True
        #: Whether the pool's time passes by itself. That of a fake pool with a `Clock` does not.
        self.time_passes = True
        #: Whether the buckets save up for requests that are larger than they are.
        self.saves = True
        #: One for each waiting caller, wherever it waits.
        self.wakes: dict[Callable[[], object], None] = {}
        #: The callers that wait in the pool's queue, each with its needs and when it came.
        self.queueing: dict[Callable[[], object], tuple[Needs, float]] = {}
        self._pool = pool
        self.names: list[str] = []
        self._one_of_each: Needs = []
        self._queue: Turns[Waiter, str] = Turns()
        self._idle = True

    @property
    def waiting(self) -> int:
        """How many callers are in the queue."""
        return len(self._queue)

    @property
    def head(self) -> Waiter | None:
        """The first of them."""
        return self._queue.first

    def needs(self, amounts: Amounts, *, signed: bool = False) -> Needs:
        """Checks a caller's amounts against the pool."""
        if amounts is None and not signed:
            return self._one_of_each
        buckets = self.buckets
        if type(amounts) is not dict and not isinstance(amounts, Mapping):
            amount = number(amounts, "the amount", signed=signed)
            if amount and len(buckets) > 1:
                raise UsageError(
                    f"pool {self._pool!r} has several resources, so name each amount, as in "
                    f"{dict.fromkeys(buckets, 1)}"
                )
            amounts = dict.fromkeys(buckets, amount)
        needs = []
        for name, amount in amounts.items():
            if name not in buckets:
                raise self._unknown(name)
            if type(amount) not in (int, float) or not 0 < amount < 1e18:
                amount = number(amount, f"the amount of {name!r}", signed=signed)
            if amount:
                needs.append((buckets[name], amount))
        return needs

    def admit(
        self, needs: Needs, now: float, *, will_wait: bool = False, counts: bool = False
    ) -> bool:
        """Takes all of the needs or none, and says which.

        A request is refused if another caller is waiting. A refusal counts as demand. With
        `counts`, an admission is counted as by `Counts.admit`, at less cost.
        """
        with self.lock:
            if self._idle:
                self.rouse(now)
            behind = self._queue if self.local else self._is_pool_waited_for()
            if self.paused_until <= now < self.until and not (behind and needs):
                for bucket, amount in needs:
                    bucket.fill(now)
                    if bucket.balance < amount and not bucket.covers(amount):
                        break
                else:
                    if not self.allowance.counted or self._take_allowance(needs, now):
                        for bucket, amount in needs:
                            bucket.spend(amount)
                            if counts:
                                bucket.admitted += amount
                            if not self.has_reserve:
                                bucket.expect(amount, now)
                        if counts:
                            self.counts.quick += 1
                        return True
            if not will_wait:
                self.refuse(needs, now)
            return False

    def could_admit(self, needs: Needs, now: float) -> bool:
        """Whether `admit` would take the needs."""
        with self.lock:
            self.fill(now)
            if self._queue or not all(bucket.covers(amount) for bucket, amount in needs):
                return False
            if self.local:
                self.allowance.top_up(needs, now)
            return self.allowance.covers(needs) and (self.local or not self._is_pool_waited_for())

    def refuse(self, needs: Needs, now: float) -> None:
        """Counts a request that was turned away."""
        with self.lock:
            if now < self.paused_until:
                return
            self.fill(now)
            for bucket, amount in needs:
                self._expect(bucket, amount, now)
                self.note_lack(bucket, amount, now)

    def note_lack(self, bucket: Bucket, amount: float, now: float) -> None:
        """Counts a request as demand, if it lacked permits and more rate could give it those."""
        if not bucket.covers(amount) and (self.saves or amount <= bucket.capacity * bucket.burst):
            bucket.traffic.lacked = max(bucket.traffic.lacked, amount)
            self.watcher.on_shortage(bucket, now)

    def note_lack_of_head(self, now: float) -> None:
        """The same for the first caller in the queue, unless the reserve may make up for it."""
        for bucket in (
            self.buckets.values() if self.paused_until <= now < self.refusals.until else ()
        ):
            if bucket.head:
                self.note_lack(bucket, bucket.head, now)

    def note_drawn(self, needs: Needs, answer: wire.Answer, now: float) -> None:
        """Counts a request that the reserve met, and keeps the spare permits that came with it."""
        self.rouse(now)
        self.add_spare(answer, now)
        for bucket, amount in needs:
            traffic = bucket.traffic
            traffic.calls, traffic.queued = traffic.calls + 1, traffic.queued + answer.queued
            traffic.taken, traffic.drawn = traffic.taken + amount, traffic.drawn + amount
            if self.local:
                # Its own rate should have been enough, so that must grow.
                self.watcher.on_shortage(bucket, now)
            bucket.refundable += amount

    def add_spare(self, answer: wire.Answer, now: float) -> None:
        """Puts the spare permits that came with a draw into the buckets."""
        for name, amount in zip(self.names, answer.spare, strict=False):
            if bucket := self.buckets.get(name):
                bucket.fill(now)
                bucket.add(amount)
                bucket.refundable += amount

    def save_for(self, needs: Needs, now: float) -> None:
        """Beside a reserve, buckets save up only for a caller that cannot draw from it."""
        with self.lock:
            for bucket, amount in needs if self.has_reserve and self.saves else ():
                bucket.expect(amount, now)

    def is_local(self, needs: Needs) -> bool:
        """Whether a caller waits for this limiter's own rate, and not in the pool's queue."""
        if not self.has_reserve:
            return True
        return self.local and all(n <= bucket.top for bucket, n in needs)

    def is_hopeless(self, needs: Needs, deadline: float, now: float) -> bool:
        """Whether even the pool's whole rate could not meet the needs in time."""
        return any(
            amount > max(b.available, b.capacity * b.burst) + b.capacity * max(deadline - now, 0.0)
            for b, amount in (needs if deadline < math.inf else ())
        )

    def is_open(self, now: float) -> bool:
        """Whether the limiter has a lease, and is not paused."""
        return self.paused_until <= now < self.until

    def in_order(self, needs: Needs) -> list[float]:
        """The amounts for all of the pool's resources, as the protocol has them."""
        amounts = [0.0] * len(self.names)
        for bucket, amount in needs:
            if self.buckets.get(bucket.name) is not bucket:
                raise self._unknown(bucket.name)
            amounts[self.names.index(bucket.name)] = amount
        return amounts

    def start_queueing(self, wake: Callable[[], object], needs: Needs, now: float) -> None:
        """A caller goes to wait in the pool's queue. It leaves `queueing` by itself."""
        with self.lock:
            self.queueing[wake] = (needs, now)
            self.rouse(now)

    def enqueue(self, waiter: Waiter, now: float) -> None:
        """Puts a caller in the queue. It must `attempt` until admitted, or `cancel`."""
        with self.lock:
            self.fill(now)
            self.direct = None
            self._queue.add(waiter, waiter.customer.priority, waiter.customer.key, now)
            for bucket, amount in waiter.needs:
                bucket.backlog += amount
            self.rouse(now)
            self._promote(now)

    def attempt(self, waiter: Waiter, now: float) -> float | None:
        """Admits a waiter and returns None, or returns the seconds to sleep unless woken first."""
        with self.lock:
            if waiter is not self.head:
                return math.inf
            self.fill(now)
            delay = 0.0
            for bucket, amount in waiter.needs:
                if self.buckets.get(bucket.name) is not bucket:
                    raise self._unknown(bucket.name)
                delay = max(delay, bucket.time_to(amount))
            if now < self.paused_until:
                return self.paused_until - now
            if delay or now >= self.until:
                self.note_lack_of_head(now)
                return delay or math.inf
            if not self._take_allowance(waiter.needs, now):
                if not self.allowance.asking:
                    self.watcher.on_quota(now)
                return _ALLOWANCE_POLL
            for bucket, amount in waiter.needs:
                bucket.spend(amount)
                # If the bucket is too small for even one permit, keep saving for one, so that only
                # the first caller has to wait.
                self._expect(bucket, min(amount, 1.0), now)
            costs = (amount / bucket.capacity for bucket, amount in waiter.needs if bucket.capacity)
            self._dequeue(waiter, now, max(costs, default=0.0))
            return None

    def cancel(self, waiter: Waiter, now: float, *, timed_out: bool) -> None:
        """Takes a waiter out of the queue, if it is in it."""
        with self.lock:
            if waiter in self._queue:
                self.fill(now)
                if timed_out:
                    self.refuse(waiter.needs, now)
                self._dequeue(waiter, now)

    def adjust(self, changes: Needs, now: float) -> None:
        """Charges amounts, or refunds those below zero."""
        with self.lock:
            self.fill(now)
            refunds = []
            for bucket, amount in changes:
                before = bucket.available
                bucket.add(-amount)
                bucket.traffic.taken += amount
                overflow = before - amount - bucket.available
                if self.local:
                    # The bucket of a busy limiter overflows often, and that is worth no message.
                    overflow = min(overflow, bucket.refundable)
                if self.has_reserve and overflow > -amount * 1e-9 > 0:
                    refunds.append((bucket, -overflow))
            self._pass_on(refunds)
            self.pass_on_debts()
            self.rouse(now)
            self.wake_head()

    def pass_on_debts(self) -> None:
        """Has the reserve pay what a limiter with no rate of its own was charged."""
        if not self.local:
            debts = [(b, -b.balance) for b in self.buckets.values() if b.balance < 0]
            for bucket, _ in debts:
                bucket.balance = 0.0
            self._pass_on(debts)

    def pause(self, until: float, now: float) -> None:
        """Admits nothing before `until`."""
        with self.lock:
            self.fill(now)
            self.direct = None
            self.paused_until = max(self.paused_until, until)

    def time_to_first(self, now: float) -> float:
        """Seconds until there is one permit of each resource, or infinity if it would not fit."""
        with self.lock:
            self.fill(now)
            if self.allowance.asking:
                return math.inf
            return max(b.time_to(1.0) if b.top >= 1 else math.inf for b in self.buckets.values())

    def reshape(self, names: list[str], rates: Iterable[str], now: float) -> None:
        """Sets the pool's resources and which are rates. A rate that remains keeps its bucket."""
        self.collect_counts()
        self.allowance.define([])
        self.draws.reorder(self.names, names)
        self.names = names
        self.buckets = {name: self.buckets.get(name) or Bucket(name, now) for name in rates}
        self._one_of_each = [(bucket, 1.0) for bucket in self.buckets.values()]
        self._reopen(now)

    def collect_counts(self) -> None:
        """Passes on what the fast paths have decided. They refuse by the cache of refusals."""
        self.counts.collect(self.buckets.values(), self.cause_at)

    def cause_at(self, bucket: Bucket) -> Cause:
        """Why a bucket has too few permits: as the broker last said, or else by its own rate."""
        if (told := self.refusals.latest_cause) and told[1] == bucket.name:
            return told
        # In a pool with no reserve, a limiter that has no rate yet is about to get one.
        rate = bucket.rate or bucket.capacity * (not self.has_reserve)
        reason = "max" if rate >= bucket.max * _NEARLY else "rate"
        return reason, bucket.name, bucket.limits.get(reason, "")

    def fill(self, now: float) -> None:
        """Brings every bucket up to `now`, or to the end of the lease."""
        for bucket in self.buckets.values():
            bucket.fill(min(now, self.until))

    def set_idle(self, idle: bool, now: float) -> None:
        """Marks the limiter as idle or not. The watcher is told of the next call to an idle one."""
        self._idle = idle
        self._reopen(now)

    def wake_head(self) -> None:
        """Wakes the first caller in the queue, so that it tries again."""
        if head := self.head:
            head.wake()

    def lapse(self) -> None:
        """Empties the buckets, because the lease or the member has ended."""
        with self.lock:
            for bucket in self.buckets.values():
                bucket.empty()
            self.allowance.give_back()
            self.wake_all()

    def wake_all(self) -> None:
        """Has every waiting caller look again at where it should wait, and whether it still can."""
        for wake in dict.fromkeys([*self.wakes, *(waiter.wake for waiter in self._queue)]):
            wake()

    def after_fork(self) -> None:
        """Resets the copy in a forked child, where the parent's other threads do not exist."""
        self.lock = self.draws.lock = self.counts.outcomes.lock = threading.RLock()
        self._queue = Turns()
        self.wakes.clear()
        self.queueing.clear()

    def _take_allowance(self, needs: Needs, now: float) -> bool:
        """A limiter that draws asks for no more here, or its draws would wait behind that ask."""
        is_taken = self.allowance.take(needs)
        if self.local:
            self.allowance.top_up(needs, now)
        return is_taken

    def _is_pool_waited_for(self) -> bool:
        """Callers that wait only for an answer, as for their keys, hold nobody back."""
        return bool(self.queueing and self.draws.waiting)

    def _expect(self, bucket: Bucket, amount: float, now: float) -> None:
        if not self.has_reserve:
            bucket.expect(amount, now)

    def _pass_on(self, changes: Needs) -> None:
        for bucket, amount in changes:
            bucket.traffic.drawn += amount
            bucket.refundable = max(bucket.refundable + amount, 0.0)
        if changes:
            self.draws.adjust(self.in_order(changes))

    def _dequeue(self, waiter: Waiter, now: float, cost: float | None = None) -> None:
        was_head = waiter is self.head
        self._queue.remove(waiter, cost)
        for bucket, amount in waiter.needs:
            bucket.backlog = max(bucket.backlog - amount, 0.0) if self._queue else 0.0
        if was_head:
            self.wake_head()
            self._promote(now)
            self._reopen(now)

    def _promote(self, now: float) -> None:
        head = self.head
        needs = dict(head.needs) if head else {}
        for bucket in self.buckets.values():
            bucket.set_head(needs.get(bucket, 0.0))
        self.note_lack_of_head(now)

    def rouse(self, now: float) -> None:
        """Tells the watcher that an idle limiter has been called."""
        if self._idle:
            self.set_idle(False, now)
            self.watcher.on_traffic(now)

    def _reopen(self, now: float) -> None:
        plain = not (self._idle or self._queue or now < self.paused_until)
        self.direct = self._one_of_each[0][0] if plain and len(self.buckets) == 1 else None

    def _unknown(self, name: str) -> UsageError:
        if name in self.names:
            return UsageError(
                f"{name!r} is not a rate, so a limiter cannot take it; use client.join"
            )
        return unknown_resource(name, list(self.buckets))
