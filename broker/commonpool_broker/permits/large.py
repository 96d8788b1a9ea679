"""Requests that are larger than the whole reserve. This is rule 4 of the reserve."""

import math

from commonpool_broker.model.amounts import (
    ALMOST,
    Amounts,
    at_least_zero,
    covers,
    minus,
    plus,
    time_to_cover,
    times,
)
from commonpool_broker.permits.view import View

# An oversized request is saved for this long after it was last made, or for twice the time that it
# takes to earn if that is longer. Its caller counts as waiting for this long after each draw.
_MEMORY, _WAITING = 60.0, 2.0


class Large:
    """Says how the part of a request that does not fit in the reserve is paid for."""

    def __init__(self, view: View) -> None:
        self._goal = [0.0] * len(view.burst)
        self._goal_until = self._waiting_until = -math.inf
        self._waiting = ""
        # What the rate outside the reserve had earned at that time, up to its room. It starts
        # empty, since the reserve may have shrunk just before we first saw it.
        self._earned, self._earned_at = [0.0] * len(view.burst), 0.0
        self._view = view
        self.define(view, 0.0)

    def define(self, view: View, now: float) -> None:
        """Takes the pool's sizes."""
        self._earned, self._earned_at, self._view = self._earned_outside(now), now, view
        #: The size of the whole reserve.
        self.whole = times(view.whole_rate, view.burst)
        #: A request larger than this is oversized: it may not overdraw, and must be saved for.
        self.largest = list(map(max, view.overdraft, self.whole))
        self._most_debt = at_least_zero(minus(view.overdraft, self.whole))

    def excess(self, amounts: Amounts) -> Amounts | None:
        """The part of a request that does not fit, if there is one."""
        if covers(self.whole, amounts):
            return None
        return [n - w if n * ALMOST > w else 0.0 for n, w in zip(amounts, self.whole, strict=True)]

    def is_over_half(self, amounts: Amounts) -> bool:
        """Whether a request needs most of the reserve, or more."""
        return not covers(self.whole, [2 * amount for amount in amounts])

    def wait(self, excess: Amounts, now: float) -> float:
        """Seconds until the rate outside the reserve has earned an excess that fits in its room.

        The bound makes no exception for such a request. A reserve that has just shrunk is full too
        soon, since callers may have emptied the room that it lost.
        """
        if (outside := self._view.outside) is None:
            return 0.0
        pairs = zip(excess, times(outside, self._view.burst), strict=True)
        needs = [min(over, room) if over * ALMOST <= room else 0.0 for over, room in pairs]
        return time_to_cover(self._earned_outside(now), outside, needs)

    def payment(self, excess: Amounts, savings: Amounts) -> tuple[Amounts, Amounts]:
        """The debt that a request leaves, and the savings that it uses up."""
        debt, used = [], []
        for over, saved, most in zip(excess, savings, self._most_debt, strict=True):
            overdraws = over * ALMOST <= most and saved >= most * ALMOST
            debt.append(over if overdraws else 0.0)
            # Savings from before this request must not pay for another.
            used.append(max(saved - most, 0.0) * bool(over) if overdraws else saved * bool(over))
        return debt, used

    def may_keep(self, amounts: Amounts, excess: Amounts) -> Amounts:
        """How much of the stocks a request may leave, on top of its excess.

        The savings must cover both. The bound has no room for that beside a request that would fit
        in `capacity × burst`.
        """
        outside = times(self._view.outside or [0.0] * len(excess), self._view.burst)
        each = zip(amounts, plus(self.whole, outside), excess, self._most_debt, strict=True)
        return [
            max(most - owed, 0.0) * (owed > 0 and n * ALMOST > size) for n, size, owed, most in each
        ]

    def most_saved(self, now: float) -> Amounts:
        """The savings that are worth keeping."""
        if now >= self._goal_until:
            return self._most_debt
        return list(map(max, self._most_debt, minus(self._goal, self.whole)))

    def save_for(self, amounts: Amounts, now: float, *, waiting: str | None) -> None:
        """Starts or goes on saving for an oversized request."""
        self._goal = list(map(max, self._goal, amounts)) if now < self._goal_until else amounts
        pairs = zip(amounts, self._view.whole_rate, strict=True)
        seconds = max((2 * amount / rate for amount, rate in pairs if rate), default=0.0)
        self._goal_until = now + max(_MEMORY, seconds)
        if waiting is not None:
            self._waiting, self._waiting_until = waiting, now + _WAITING

    def stop_waiting(self) -> None:
        """The oversized request has gone."""
        self._waiting_until = -math.inf

    def waiting(self, now: float) -> str | None:
        """The tenant of a caller that is waiting for the savings to grow, if there is one."""
        return self._waiting if now < self._waiting_until else None

    def _earned_outside(self, now: float) -> Amounts:
        if (outside := self._view.outside) is None:
            return self._earned
        if self._view.limiters_outside:
            # They may spend all that it earns, and what they admit counts toward the bound.
            return [0.0] * len(outside)
        each = zip(self._earned, outside, self._view.burst, strict=True)
        return [
            min(had + rate * (now - self._earned_at), rate * burst) for had, rate, burst in each
        ]
