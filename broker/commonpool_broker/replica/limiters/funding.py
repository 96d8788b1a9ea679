"""The seat in the ledger that gives this replica's part of the reserve its rate.

The seat gets what the asks of quiet limiters earn. It asks for the room that tenants' stocks need,
and bids for spare. Its permits come and go with its rate, through the books. These are rules 3 and
5 of the reserve.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from commonpool._base.arrays import Array
from commonpool._model.spec import RESERVE
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import ENDS, FRESH, LIMITER, POOLED, RESERVE_SEAT, Seat
from commonpool_broker.model import columns as col
from commonpool_broker.model.amounts import Amounts, covers, plus, times
from commonpool_broker.model.records import Handover, Withdrawal
from commonpool_broker.permits.part import RESERVATION_TIME, Part
from commonpool_broker.policy.rules import Rules

# The seat bids as much for each limiter that does not as an idle limiter would, as a fraction of
# the capacity.
_BID = 0.01


class Funding:
    """Call `prepare` and `handovers` for each write, and `settle` for its reply."""

    def __init__(self, ledger: Ledger, resources: int) -> None:
        self.seat: Seat | None = None
        #: Whether the seat is being given up. It lasts until its reservations have ended.
        self.retiring = False
        #: Whether the seat has been given its rate, and whether a write is on its way.
        self.is_funded = self.is_writing = False
        self._ledger = ledger
        # Permits and savings that have lost their rate, and go to the books with the next write.
        self._permits: Array = np.zeros(resources)
        self._savings: Array = np.zeros(resources)
        # Whether other replicas may have written the part off, and so overlooked its savings.
        self._overlooked = False
        # A limiter that has been welcomed here and is not known to have moved.
        self._anchor: Seat | None = None
        # After a loss of the books, releases may have been lost too. These are the limiters from
        # before it, until one of them shows that it is still here.
        self._unproven: set[Seat] | None = None

    @property
    def has_deposit(self) -> bool:
        """Whether there is anything for the next write to leave in the books."""
        return bool(np.count_nonzero(self._permits) or np.count_nonzero(self._savings))

    @property
    def is_proven(self) -> bool:
        """Whether other replicas are sure to count the seat."""
        return self._unproven is None

    def may_serve(self, seat: Seat) -> bool:
        """A limiter that is still here shows by that alone that the part is ours."""
        return self._unproven is None or seat in self._unproven

    def is_anchored(self) -> bool:
        """Whether the row has a limiter that has not moved, so that nobody can take the part."""
        if self._anchor is None or self._anchor.index < 0:
            seats = self._ledger.seats
            candidates = reversed(seats.each) if self._unproven is None else self._unproven
            self._anchor = next(
                (s for s in candidates if s.limiter and s.version and s.index >= 0), None
            )
        return self._anchor is not None

    def books_were_lost(self) -> None:
        """A recovery has begun."""
        if self.seat is not None and self._unproven is None:
            self._unproven = {s for s in self._ledger.seats.each if s.limiter and s.version}
            self._anchor = None

    def heard_from(self, seat: Seat, grant: int) -> None:
        """A limiter has acknowledged this grant."""
        if self._unproven and seat in self._unproven and grant > seat.before_recovery:
            self._unproven = None

    def members_moved(self) -> None:
        """Some have gone to other replicas. If they were the last, those no longer ask the part."""
        self._overlooked |= self.seat is not None and not self.is_anchored()

    def deposit(self, permits: Array | list[float]) -> None:
        """Keeps permits whose rate has just been given up."""
        self._permits = self._permits + permits

    def retire(self, now: float) -> None:
        """Starts to give the seat up."""
        if self.seat is not None and not self.retiring:
            self.retiring, self.is_funded = True, False
            line = self._ledger.seats.table[self.seat.index]
            # A closed pool's row lasts only for as long as its seats do.
            line[col.ASK], line[col.SPARE], line[ENDS] = 0, 0, now + 2 * RESERVATION_TIME

    def shed(self, part: Part, rules: Rules, allocation: Array | None, now: float) -> bool:
        """Gives up the rate above the allocation, except for lent room. Says whether it did."""
        if (seat := self.seat) is None:
            return False
        ledger, rate = self._ledger, [0.0] * len(part.rate)
        if seat.index >= 0:
            held = ledger.seats.table[seat.index, col.HELD]
            least = part.least_rate()
            wanted = least if allocation is None else np.maximum(allocation, least)
            rate = np.where(held > np.multiply(wanted, 1 + 1e-11), wanted, held).tolist()
            ledger.lower(seat, rate, gives_back=self.is_proven and not self.retiring)
        fell = any(new < old for new, old in zip(rate, part.rate, strict=True))
        if rate != part.rate or rules.bursts != part.burst:
            self.deposit(part.resize(rate, rules.bursts))
        if self.retiring and not part.reservations:
            self.deposit(part.permits)
            if not self._overlooked and now < part.until:
                self._savings = self._savings + part.savings
            part.permits, part.savings = [0.0] * len(rate), [0.0] * len(rate)
            if seat.index >= 0:
                ledger.seats.remove(seat)
            self.seat, self.retiring, self._unproven, self._anchor = None, False, None, None
            self._overlooked = False
            return True
        return fell

    def lacks_room(self, rules: Rules, for_stocks: Amounts) -> bool:
        """Whether the seat asks for too little rate to have that room."""
        if self.seat is None or self.retiring or not self._has_drawers():
            return False
        asks = self._ledger.seats.table[self.seat.index, col.ASK].tolist()
        return not covers(times(asks, rules.bursts), for_stocks)

    def prepare(self, rules: Rules, for_stocks: Amounts, now: float) -> None:
        """Takes a seat if a limiter has come, and enters its ask and its bid."""
        ledger, seats = self._ledger, self._ledger.seats
        connected = seats.table[:, LIMITER, 0] * seats.table[:, col.MEMBERS, 0]
        limiters = np.count_nonzero(connected)
        quiet = limiters - np.count_nonzero(
            connected * seats.table[:, col.SPARE].max(axis=1, initial=0)
        )
        if self.seat is None and limiters:
            self.seat = ledger.seat(RESERVE_SEAT, RESERVE, math.inf, now)
            ledger.move(self.seat, col.HELD)
        if self.seat is not None and not self.retiring:
            line = seats.table[self.seat.index]
            # A power of two, so that most joins and leaves move no rate between replicas.
            bids = 1 << (int(quiet) - 1).bit_length() if quiet else 0
            # A full stock must leave some space. An ask that is near enough stays as it is.
            needs = np.divide(for_stocks, np.where(rules.is_rate, rules.bursts, 1.0))
            needs *= self._has_drawers()
            is_near = (needs <= line[col.ASK]) & (line[col.ASK] <= 2 * needs)
            line[col.ASK] = np.where(is_near, line[col.ASK], 1.5 * needs)
            line[col.SPARE], line[FRESH] = rules.capacity * rules.is_rate * _BID * bids, 1

    def _has_drawers(self) -> bool:
        """Limiters that hold rates do not use a stock."""
        return bool(self._ledger.seats.table[:, POOLED, 0].any())

    def handovers(self, rules: Rules, sums: Array) -> dict[str, Handover]:
        """For a write whose row has these sums. What goes with it is lost if that write fails."""
        kept = sums[:, col.COUNTED].sum(axis=(0, 1))
        booked = kept + sums[:, col.GROWTH].sum(axis=0)
        keeps_savings = self.seat is not None and not self.retiring
        columns = zip(
            *(each.tolist() for each in (rules.capacity, rules.target_amounts, kept, booked)),
            *(each.tolist() for each in (self._permits, self._savings)),
            strict=True,
        )
        handovers = {}
        for index, (capacity, rate, *amounts) in enumerate(columns):
            if burst := rules.bursts[index]:
                most_saved = max(rules.overdrafts[index] - rate * burst, 0.0)
                keeps, books, permits, savings = amounts
                handovers[rules.names[index]] = Handover(
                    capacity, rate, burst, most_saved, keeps, books, permits, savings, keeps_savings
                )
        self._permits, self._savings = np.zeros((2, len(rules.names)))
        return handovers

    def share_out(
        self,
        rules: Rules,
        withdrawn: Mapping[str, Withdrawal],
        before: Array,
        part: Part | None,
        within_max: Callable[[str, Amounts], Amounts],
    ) -> dict[Seat, list[float]]:
        """Gives permits to the seats that have grown from the counts `before`, by their growth."""
        seats = self._ledger.seats
        nothing = Withdrawal(0.0, 0.0, 0.0)
        rate, permits, savings = np.array([withdrawn.get(n, nothing) for n in rules.names]).T
        growth = np.maximum(seats.table[:, col.HELD] - before, 0.0)
        per_rate = np.maximum(permits, 0.0) / np.maximum(
            np.maximum(rate, growth.sum(axis=0)), 1e-300
        )
        gifts = {}
        for index in np.flatnonzero((growth * per_rate).any(axis=1)).tolist():
            seat = seats.each[index]
            if seat.limiter:
                gift = np.minimum(per_rate, rules.bursts) * growth[index]
                gifts[seat] = within_max(seat.tenant, gift.tolist())
                permits = permits - gifts[seat]
        if part is None or self.seat is None or self.retiring:
            self._savings = self._savings + savings
        else:
            taken_in = np.minimum(permits, part.space)
            part.permits = plus(part.permits, taken_in.tolist())
            part.save(savings.tolist())
            permits = permits - taken_in
        self.deposit(np.where(np.abs(permits) > rules.capacity * 1e-12, permits, 0.0))
        return gifts
