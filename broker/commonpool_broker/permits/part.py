"""One replica's part of the reserve: a token bucket that keeps room for what it has lent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus, times

#: Seconds for which lent permits may be used.
RESERVATION_TIME = 1.0
# Stocks get at most this fraction of the rate during a debt, or they could keep it from being paid.
_FOR_STOCKS = 0.75


@dataclass(eq=False, slots=True)
class Reservation:
    """Permits that have left the part, and may not have reached a caller yet."""

    amounts: Amounts
    #: After this the permits can no longer be used, and count as spent.
    ends: float
    #: When they must be used by. That is sooner if our row, or a reservation to us, ends first.
    usable_until: float
    #: For a request that took the whole reserve: the savings that went with it.
    savings: Amounts | None = None
    #: For such a request: room that the part has gained since, which its excess may need.
    gained: Amounts | None = None
    #: Each is called once, with whether the permits were spent.
    on_end: list[Callable[[bool], object]] = field(default_factory=list)


class Part:
    """Fills at `rate` up to `rate × burst`, less what is reserved. What overflows is saved."""

    def __init__(self, resources: int) -> None:
        self.rate = [0.0] * resources
        self.burst = [0.0] * resources
        self.top = [0.0] * resources
        #: Below zero after an overdraft.
        self.permits = [0.0] * resources
        self.lent = [0.0] * resources
        #: Permits that a debt has not been paid with, because they are for tenants' stocks. They
        #: are counted in `permits`, so spending them makes the debt last longer.
        self.kept = self._most_kept = [0.0] * resources
        #: Permits that nobody used, up to `most_saved`. Only a large request can spend them.
        self.savings = [0.0] * resources
        self.most_saved = [0.0] * resources
        #: The rate is ours until this time, when our row may run out.
        self.until = -math.inf
        self.reservations: dict[Reservation, None] = {}
        self._large_reservations = 0
        self._stamp = -math.inf

    @property
    def space(self) -> Amounts:
        """How many more permits would fit."""
        return at_least_zero(minus(minus(self.top, self.lent), self.permits))

    @property
    def for_stocks(self) -> Amounts:
        """What a request that its tenant's stock covers may take, even during a debt."""
        return list(map(max, self.permits, self.kept))

    @property
    def free_savings(self) -> Amounts:
        """The savings that no debt needs, even once the stocks have been spent.

        The rest stay here, so that a crash loses both.
        """
        return at_least_zero(minus(self.savings, minus(self.for_stocks, self.permits)))

    @property
    def next_end(self) -> float:
        """When the oldest reservation ends."""
        return next(iter(self.reservations)).ends if self.reservations else math.inf

    def is_within(self, fraction: float) -> bool:
        """Whether at most that fraction of the room is space for more permits."""
        for top, lent, have in zip(self.top, self.lent, self.permits, strict=True):
            if top - lent - have > top * fraction:
                return False
        return True

    def fill(self, now: float) -> None:
        """Adds what the rate has earned up to `now`, and ends reservations that have run out."""
        while self.reservations and (oldest := next(iter(self.reservations))).ends <= now:
            self._earn(oldest.ends)
            self.settle(oldest)
        self._earn(now)

    def add(self, amounts: Amounts) -> None:
        """Puts permits in."""
        permits, savings = self.permits, self.savings
        for index, amount in enumerate(amounts):
            have = permits[index]
            most = self.top[index] - self.lent[index]
            if amount <= 0 or have + amount <= most:
                permits[index] = have + amount
                continue
            permits[index] = max(most, have)
            # The next large request must be paid for after the last one has really gone.
            if not self._large_reservations:
                saved = savings[index] + have + amount - permits[index]
                savings[index] = min(saved, self.most_saved[index])

    def receive(self, amounts: Amounts, for_stocks: float = 1.0) -> None:
        """Puts in earned or borrowed permits. Stocks have that fraction before a debt does."""
        if any(self._most_kept):
            kept = plus(self.kept, (amount * for_stocks for amount in amounts))
            more = map(min, kept, self._most_kept, minus(self.top, self.lent))
            self.kept = list(map(max, self.kept, more))
        self.add(amounts)

    def keep(self, amounts: Amounts) -> None:
        """Sets how many permits the stocks need."""
        self._most_kept, self.kept = amounts, list(map(min, self.kept, amounts))

    def rest(self, until: float) -> None:
        """Drops the permits, and earns none before that time."""
        self.kept = [0.0] * len(self.kept)
        self.permits = [min(have, 0.0) for have in self.permits]
        self._stamp = max(self._stamp, until)

    def save(self, amounts: Amounts) -> None:
        """Adds to the savings."""
        self.savings = list(map(min, plus(self.savings, amounts), self.most_saved))

    def drop_savings_without_rate(self) -> None:
        """While our row is missing, only the lack of our rate keeps others from a large request."""
        self.savings = [s * bool(rate) for s, rate in zip(self.savings, self.rate, strict=True)]

    def skim(self, amounts: Amounts) -> None:
        """Moves permits to the savings, if the part is too low to overflow soon."""
        skimmed = at_least_zero(
            min(amount, most - saved) if have < top / 2 else 0.0
            for amount, most, saved, have, top in zip(
                amounts, self.most_saved, self.savings, self.permits, self.top, strict=True
            )
        )
        self._take(skimmed)
        self.save(skimmed)

    def lend(self, amounts: Amounts, now: float, savings: Amounts | None = None) -> Reservation:
        """Takes permits out and keeps their room. With `savings`, it takes those too."""
        reservation = Reservation(
            amounts, now + RESERVATION_TIME, min(now + RESERVATION_TIME, self.until), savings
        )
        self._take(amounts)
        self.lent = plus(self.lent, amounts)
        if savings is not None:
            self.savings = at_least_zero(minus(self.savings, savings))
            self._large_reservations += 1
        self.reservations[reservation] = None
        return reservation

    def settle(self, reservation: Reservation, unused: Amounts | None = None) -> None:
        """Ends a reservation, if it is still running, and takes back what was not used."""
        if reservation not in self.reservations:
            return
        del self.reservations[reservation]
        self._large_reservations -= reservation.savings is not None
        # Starting again from zero keeps rounding errors from building up.
        room = (
            plus(reservation.amounts, reservation.gained)
            if reservation.gained
            else reservation.amounts
        )
        self.lent = minus(self.lent, room if self.reservations else self.lent)
        if unused is not None:
            self.add(list(map(min, unused, reservation.amounts)))
        for callback in reservation.on_end:
            callback(unused is None)

    def least_rate(self) -> Amounts:
        """The part of the rate whose room is kept for reservations, and so cannot be given up."""
        return [
            min(rate, lent / burst) if lent > 0 and burst else 0.0
            for rate, lent, burst in zip(self.rate, self.lent, self.burst, strict=True)
        ]

    def resize(self, rate: Amounts, burst: Amounts) -> Amounts:
        """Sets the rate, and gives the permits that go with any part of it that is given up."""
        leaving = []
        for have, old, new, lent, seconds in zip(
            self.permits, self.rate, rate, self.lent, burst, strict=True
        ):
            in_proportion = have * (1 - new / old) if new < old else 0.0
            leaving.append(max(in_proportion, have - max(new * seconds - lent, 0.0), 0.0))
        if self._large_reservations:
            # The request may fit in the reserve as it is now, and then it must not come on top.
            reservation = next(
                each for each in reversed(self.reservations) if each.savings is not None
            )
            gained = at_least_zero(minus(times(rate, burst), self.top))
            reservation.gained = plus(reservation.gained, gained) if reservation.gained else gained
            self.lent = plus(self.lent, gained)
        is_new_size = self.top != times(rate, burst)
        self.rate, self.burst, self.top = rate, burst, times(rate, burst)
        self._take(leaving)
        if is_new_size:
            # After a rise too, since a large request that now fits leaves no room for the stocks.
            self.kept = at_least_zero(map(min, self.kept, minus(self.top, self.lent)))
        return leaving

    def _take(self, amounts: Amounts) -> None:
        self.permits = minus(self.permits, amounts)
        if any(self.kept):
            self.kept = at_least_zero(minus(self.kept, amounts))

    def _earn(self, now: float) -> None:
        elapsed = min(now, self.until) - self._stamp
        self._stamp = max(self._stamp, now)
        if 0 < elapsed < math.inf:
            self.receive([rate * elapsed for rate in self.rate], _FOR_STOCKS)
