"""One limiter's dealings with the quotas: its allowance."""

import math
from typing import NamedTuple

from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.quotas.quota import IDLE_PART, SPARE_PART

# An allowance is at most this many times what was spent of the one before, if that was much.
_GROWTH = 4.0
# A new allowance is not recalled for this many seconds, or limiters would only pass it around.
_PROTECTED = 0.25


class _Ask(NamedTuple):
    wants: Amounts
    needs: Amounts
    #: By the books' clock, and by ours.
    since: float
    deadline: float


class Spender:
    """It outlives its member's stream, since an allowance is good until the seat ends."""

    def __init__(self, allotment: Allotment, tenant: str, taker: str, resources: int) -> None:
        self.tenant, self.taker = tenant, taker
        #: What it has been allowed and has not accounted for.
        self.allowed = self._spent_lately = self._spent_in_all = self._nothing = [0.0] * resources
        self._allotment = allotment
        self._ask: _Ask | None = None
        self._recall_from = math.inf

    def account(self, spent: Amounts, returned: Amounts, now: float) -> None:
        """Takes what became of a part of its allowance."""
        self._spent_in_all = plus(self._spent_in_all, spent)
        for amounts, is_spent in ((spent, True), (returned, False)):
            if any(amounts := list(map(min, amounts, self.allowed))):
                pairs = zip(self.allowed, amounts, strict=True)
                self.allowed = [had - n if had - n > had * 1e-9 else 0.0 for had, n in pairs]
                self._allotment.settle(self.tenant, self.taker, amounts, now, spent=is_spent)
                if is_spent:
                    self._spent_lately = plus(self._spent_lately, amounts)

    def ask(self, wants: Amounts, needs: Amounts, deadline: float, now: float) -> None:
        """Takes an ask, which `answer` meets or refuses by the deadline."""
        self._ask = _Ask(
            list(map(max, wants, needs)), needs, self._allotment.earliest(now), deadline
        )

    def answer(self, holders: int, now: float) -> Amounts | float | None:
        """More allowance, or the seconds until there could be, or None if it is being fetched."""
        allotment, ask = self._allotment, self._ask
        assert ask is not None
        quotas, time = allotment.of(self.tenant), allotment.earliest(now)
        wait, _ = allotment.wait(self.tenant, ask.needs, ask.since, now, is_last=True)
        is_short = allotment.short_of(self.tenant, ask.needs, now)
        if wait or (is_short and now >= ask.deadline):
            return wait
        amounts = [want if need else 0.0 for want, need in zip(ask.wants, ask.needs, strict=True)]
        for quota in quotas:
            index = quota.resource
            most = max(quota.spec.amount * IDLE_PART, _GROWTH * self._spent_lately[index])
            most = min(most, quota.left(time) * SPARE_PART / holders)
            if not is_short:
                most = 0.0 if quota.claim else min(most, quota.free)
            amounts[index] = max(min(amounts[index], most), ask.needs[index])
        if is_short:
            allotment.wait_for(self.tenant, ask.needs, amounts, ask.since, now)
            return None
        allotment.take(self.tenant, amounts, now)
        self.allowed, self._spent_lately = plus(self.allowed, amounts), self._nothing
        self._recall_from = now + _PROTECTED
        return amounts

    def recall(self, now: float) -> bool:
        """Whether to ask for its allowance back. That is done once for each that it is given."""
        if now < self._recall_from:
            return False
        self._recall_from = math.inf
        return True

    def end(self, spent_in_all: Amounts | None, now: float) -> None:
        """Its seat has ended. The rest of its allowance is spent, unless it has said otherwise."""
        unheard = self.allowed
        if spent_in_all is not None:
            unheard = at_least_zero(minus(spent_in_all, self._spent_in_all))
        self.account(unheard, self.allowed, now)
