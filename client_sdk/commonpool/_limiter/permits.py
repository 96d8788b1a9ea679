"""A limiter's buckets and its queue: who may go, and when. There is no I/O here."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

from commonpool._base.checks import number
from commonpool._base.errors import UsageError
from commonpool._base.wants import unknown_resource
from commonpool._limiter.bucket import Bucket

Amounts = Mapping[str, float] | float | None
Needs = list[tuple[Bucket, float]]

# A wait shorter than this may come and go between two measurements of traffic.
_BRIEF = 0.25


class Waiter:
    """A place in the queue. `wake` is called, under the lock, when another attempt is due."""

    def __init__(self, needs: Needs, wake: Callable[[], object]) -> None:
        self.needs = needs
        self.wake = wake
        self.since = 0.0


class Watcher(Protocol):
    """Is told, under the lock, of changes in traffic that cannot wait for the next measurement."""

    def on_traffic(self, now: float) -> None:
        """An idle limiter has been called."""

    def on_shortage(self, bucket: Bucket, deficit: float, now: float) -> None:
        """Callers are kept waiting or refused because the bucket lacks `deficit` permits."""

    def on_relief(self, waited: float, now: float) -> None:
        """The queue has emptied, and its last caller waited that many seconds."""


class Permits:
    """Spends the granted rates, first come first served.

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
        self._pool = pool
        self._watcher = watcher
        self._names: list[str] = []
        self._one_of_each: Needs = []
        self._queue: OrderedDict[Waiter, None] = OrderedDict()
        self._idle = True

    @property
    def waiting(self) -> int:
        """How many callers are in the queue."""
        return len(self._queue)

    def needs(self, amounts: Amounts, *, signed: bool = False) -> Needs:
        """Checks a caller's amounts against the pool."""
        if amounts is None and not signed:
            return self._one_of_each
        buckets = self.buckets
        if type(amounts) is not dict and not isinstance(amounts, Mapping):
            amount = number(amounts, "the amount", signed=signed)
            if len(buckets) > 1:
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

    def admit(self, needs: Needs, now: float, *, will_wait: bool = False) -> bool:
        """Takes all of the needs or none, and says which.

        A request is refused if another caller is waiting. A refusal counts as demand.
        """
        with self.lock:
            if self._idle:
                self._rouse(now)
            if self.paused_until <= now < self.until and not (self._queue and needs):
                for bucket, amount in needs:
                    bucket.fill(now)
                    if not bucket.covers(amount):
                        break
                else:
                    for bucket, amount in needs:
                        bucket.spend(amount)
                        bucket.expect(amount, now)
                    return True
            if not will_wait:
                self.fill(now)
                self._refuse(needs, now)
            return False

    def enqueue(self, waiter: Waiter, now: float) -> None:
        """Puts a caller at the back of the queue. It must `attempt` until admitted, or `cancel`."""
        with self.lock:
            self.fill(now)
            self.direct = None
            self._queue[waiter], waiter.since = None, now
            for bucket, amount in waiter.needs:
                bucket.backlog += amount
            self._rouse(now)
            self._promote(now)

    def attempt(self, waiter: Waiter, now: float) -> float | None:
        """Admits a waiter and returns None, or returns the seconds to sleep unless woken first."""
        with self.lock:
            if waiter is not self._head():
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
                self._mark_short(now)
                return delay or math.inf
            for bucket, amount in waiter.needs:
                bucket.spend(amount)
                # If the bucket is too small for even one permit, keep saving for one, so that only
                # the first caller has to wait.
                bucket.expect(min(amount, 1.0), now)
            self._dequeue(waiter, now)
            return None

    def cancel(self, waiter: Waiter, now: float, *, timed_out: bool) -> None:
        """Takes a waiter out of the queue, if it is in it."""
        with self.lock:
            if waiter in self._queue:
                self.fill(now)
                if timed_out and now - waiter.since < _BRIEF:
                    self._refuse(waiter.needs, now)
                elif timed_out:
                    for bucket, amount in waiter.needs:
                        bucket.expect(amount, now)
                self._dequeue(waiter, now)

    def adjust(self, changes: Needs, now: float) -> None:
        """Charges amounts, or refunds those below zero."""
        with self.lock:
            self.fill(now)
            for bucket, amount in changes:
                bucket.add(-amount)
                bucket.taken += amount
            self._rouse(now)
            self.wake_head()

    def pause(self, until: float, now: float) -> None:
        """Admits nothing before `until`."""
        with self.lock:
            self.fill(now)
            self.direct = None
            self.paused_until = max(self.paused_until, until)
            self._mark_short(now)

    def time_to_first(self, now: float) -> float:
        """Seconds until there is one permit of each resource, or infinity if it would not fit."""
        with self.lock:
            self.fill(now)
            return max(b.time_to(1.0) if b.top >= 1 else math.inf for b in self.buckets.values())

    def reshape(self, names: list[str], rates: Iterable[str], now: float) -> None:
        """Sets the pool's resources and which are rates. A rate that remains keeps its bucket."""
        self._names = names
        self.buckets = {name: self.buckets.get(name) or Bucket(name, now) for name in rates}
        self._one_of_each = [(bucket, 1.0) for bucket in self.buckets.values()]
        self._reopen(now)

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
        if head := self._head():
            head.wake()

    def lapse(self) -> None:
        """Empties the buckets, because the lease or the member has ended."""
        with self.lock:
            for bucket in self.buckets.values():
                bucket.empty()
            # Wake every waiter, since each must find out if the member has ended.
            for waiter in list(self._queue):
                waiter.wake()

    def after_fork(self) -> None:
        """Resets the copy in a forked child, where the parent's other threads do not exist."""
        self.lock = threading.RLock()
        self._queue.clear()

    def _head(self) -> Waiter | None:
        return next(iter(self._queue), None)

    def _refuse(self, needs: Needs, now: float) -> None:
        if now < self.paused_until:
            return
        for bucket, amount in needs:
            bucket.expect(amount, now)
            if not bucket.covers(amount):
                bucket.refused += amount
                bucket.refusal = max(bucket.refusal, amount)
                self._watcher.on_shortage(bucket, amount - bucket.available, now)

    def _dequeue(self, waiter: Waiter, now: float) -> None:
        was_head = waiter is self._head()
        del self._queue[waiter]
        for bucket, amount in waiter.needs:
            bucket.backlog = max(bucket.backlog - amount, 0.0) if self._queue else 0.0
        if was_head:
            self.wake_head()
            self._promote(now)
            self._reopen(now)
            if not self._queue:
                self._watcher.on_relief(now - waiter.since, now)

    def _promote(self, now: float) -> None:
        head = self._head()
        needs = dict(head.needs) if head else {}
        for bucket in self.buckets.values():
            bucket.set_head(needs.get(bucket, 0.0))
        self._mark_short(now)

    def _mark_short(self, now: float) -> None:
        for bucket in self.buckets.values():
            lacking = bucket.head > 0 and not bucket.covers(bucket.head)
            bucket.short = lacking and now >= self.paused_until
            if bucket.short:
                self._watcher.on_shortage(bucket, bucket.backlog - bucket.available, now)

    def _rouse(self, now: float) -> None:
        if self._idle:
            self.set_idle(False, now)
            self._watcher.on_traffic(now)

    def _reopen(self, now: float) -> None:
        plain = not (self._idle or self._queue or now < self.paused_until)
        self.direct = self._one_of_each[0][0] if plain and len(self.buckets) == 1 else None

    def _unknown(self, name: str) -> UsageError:
        if name in self._names:
            return UsageError(
                f"{name!r} is not a rate, so a limiter cannot take it; use client.join"
            )
        return unknown_resource(name, list(self.buckets))
