"""What a limiter may admit from its own buckets, in a pool that has quotas."""

import math
from collections.abc import Callable, Iterable, MutableSequence

from commonpool._limiter.bucket import Bucket, Needs
from commonpool._protocol.corrections import add_to
from commonpool._protocol.draws import Draws
from commonpool.v1 import broker_pb2 as wire

# A busy limiter asks for this many seconds of its rate, and asks again when half of that is left.
_SECONDS = 4.0
# After a refusal it asks again within this many seconds, in case others give some back.
_LATEST = 1.0
# An allowance that came in pieces can add up to this much of what was needed.
_ALMOST = 1 - 1e-10


class Allowance:
    """Call every method under the limiter's lock.

    `in_order` lists amounts as the protocol has them, and `alarm` has the notes sent.
    """

    def __init__(
        self, draws: Draws, in_order: Callable[[Needs], list[float]], alarm: Callable[[], object]
    ) -> None:
        #: The buckets that have a quota, each with its allowance when that was last accounted for.
        self.counted: dict[Bucket, float] = {}
        self.asking = False
        #: Whether the limiter has steady traffic, and not just a bucket in case of a call.
        self.is_busy = False
        #: What was spent at the last seat, until a report takes that to the new one.
        self.spent_before: dict[str, float] = {}
        self._spent_here: dict[str, float] = {}
        #: Whether it is to ask for none, since its replica is stopping and it has no callers.
        self.abstains = False
        self._draws, self._in_order, self._alarm = draws, in_order, alarm
        self._asked: frozenset[Bucket] = frozenset()
        # For the buckets of each ask that was refused: when to ask again, and when there is enough.
        self._refused: dict[frozenset[Bucket], tuple[float, float]] = {}

    def define(self, counted: list[Bucket]) -> None:
        """Sets which buckets have a quota."""
        if counted != list(self.counted):
            self.give_back()
            for bucket in self.counted:
                bucket.allowance = math.inf
            self.counted = dict.fromkeys(counted, 0.0)
            self._empty()

    def set_aside(self) -> None:
        """The member has a new seat. What was left belongs to the old one."""
        self._collect()
        self.spent_before = {b.name: self._spent_here.get(b.name, 0.0) for b in self.counted}
        self._spent_here = {}
        self._empty()
        self.asking, self.abstains, self._refused = False, False, {}

    def covers(self, needs: Needs) -> bool:
        """Whether the needs could be taken now."""
        return all(amount * _ALMOST <= bucket.allowance for bucket, amount in needs)

    def take(self, needs: Needs) -> bool:
        """Takes all of the needs or none."""
        if is_covered := self.covers(needs):
            for bucket, amount in needs:
                bucket.allowance = max(bucket.allowance - amount, 0.0)
        return is_covered

    def top_up(self, needs: Needs, now: float) -> None:
        """Asks for more of each resource in the needs that is low. With no needs, that is any."""
        if self.asking or (self.abstains and not needs):
            return
        sizes, wants, least = dict(needs), [], []
        for bucket in self.counted:
            size = sizes.get(bucket, 0.0) or (0.0 if needs else min(bucket.top, 1.0))
            if size and bucket.rate and bucket.allowance < max(bucket.low, size * _ALMOST):
                ahead = max(bucket.top, bucket.rate * _SECONDS * self.is_busy)
                wants.append((bucket, ahead - bucket.allowance))
                lacks = bucket.allowance < size * _ALMOST
                least.append((bucket, size - bucket.allowance if lacks else size))
        if not least:
            return
        # An ask is met whole or not at all, so a spent quota must not keep others from asking.
        asked = frozenset(bucket for bucket, _ in least)
        if not any(each <= asked and now < at for each, (at, _) in self._refused.items()):
            self._asked = asked
            self.account()
            self.asking, note = True, self._draws.compose().allowance
            note.wants[:] = self._in_order([(b, max(amount, 0.0)) for b, amount in wants])
            note.needs[:] = self._in_order(least)
            self._alarm()

    def account(self) -> None:
        """Reports what has been spent."""
        if spent := self._collect():
            self._add(self._draws.compose().allowance.spent, spent)

    def give_back(self) -> None:
        """Returns all that is left."""
        self.account()
        if left := [(bucket, bucket.allowance) for bucket in self.counted if bucket.allowance]:
            self._add(self._draws.compose().allowance.returned, left)
            self._empty()

    def read(self, news: wire.Reserve, names: Iterable[str], now: float) -> None:
        """Takes the replica's answer to an ask, or its call to give everything back."""
        if news.allowance:
            self.account()
            amounts = dict(zip(names, news.allowance, strict=False))
            for bucket in self.counted:
                if amount := amounts.get(bucket.name):
                    self.counted[bucket] = bucket.allowance = bucket.allowance + amount
                    bucket.low = bucket.allowance / 2
            self.asking = False
            self._refused = {
                each: at for each, at in self._refused.items() if not each & self._asked
            }
        elif news.allowance_after:
            self.asking, after = False, news.allowance_after
            self._refused[self._asked] = (now + min(after, _LATEST), now + after)
        if news.scarce:
            self.give_back()

    def time_to(self, needs: Needs, now: float) -> float:
        """About how long until the needs could be taken, if the replica has said so."""
        if self.covers(needs):
            return 0.0
        used = {bucket for bucket, _ in needs}
        return max([0.0, *(at - now for each, (_, at) in self._refused.items() if each <= used)])

    def _collect(self) -> Needs:
        """What has been spent since the last call."""
        spent = [(b, had - b.allowance) for b, had in self.counted.items() if had > b.allowance]
        for bucket, amount in spent:
            self._spent_here[bucket.name] = self._spent_here.get(bucket.name, 0.0) + amount
            self.counted[bucket] = bucket.allowance
        return spent

    def _empty(self) -> None:
        for bucket in self.counted:
            self.counted[bucket] = bucket.allowance = bucket.low = 0.0

    def _add(self, field: MutableSequence[float], changes: Needs) -> None:
        add_to(field, self._in_order(changes))
        self._alarm()
