"""A few permits that are kept in the reserve for each tenant, so that others cannot starve it.

A caller that does not wait has no place in the queue, and would never find permits beside a greedy
neighbour. So each tenant that has lately called has a *stock*, which the others must leave in the
bucket. What the tenant takes comes out of its stock, and its share of the rate fills that again.

A tenant is *modest* while it takes no more than its stock. Everyone leaves a modest tenant's stock,
and no debt touches it. Any other tenant's stock is left only by those that have had a whole burst
beyond their own share. So tenants that all ask for too much strand no permits, and still go by
weight.

Each replica keeps its own copy of these accounts. They decide who goes, and hold no permits.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from commonpool._inputs import limits
from commonpool_broker.model.amounts import (
    ALMOST,
    Amounts,
    at_least_zero,
    covers,
    minus,
    plus,
    times,
)
from commonpool_broker.permits.view import View

# A stock is this many of the tenant's largest recent request, if that is at most half of the
# tenant's share of the bucket. It is never less than one such request.
_REQUESTS = 4
# Each later request shrinks the memory of a large one by this factor.
_FADE = 0.98
# A stock lasts after the tenant's latest call for as long as the tenant had been calling, within
# these seconds. A tenant is modest again the first of them after it took more than its stock.
_MEMORY, _LONGEST = 10.0, 600.0
# The sums over all stocks are used for this many seconds for each tenant, so that the work for a
# request does not grow with the number of tenants.
_SUMS_LAST = 1e-4


@dataclass(slots=True)
class _Stock:
    #: The largest request that the tenant has lately made.
    request: Amounts
    #: What the tenant has taken, and its share has not yet earned again, as of `stamp`.
    used: Amounts
    stamp: float
    first_call: float
    last_call: float
    modest_from: float = -math.inf

    @property
    def until(self) -> float:
        return self.last_call + min(max(self.last_call - self.first_call, _MEMORY), _LONGEST)


class _Kept(NamedTuple):
    """What is in some tenants' stocks, and the room that one request of each would take."""

    permits: Amounts
    requests: Amounts

    def plus(self, other: "_Kept") -> "_Kept":
        return _Kept(plus(self.permits, other.permits), plus(self.requests, other.requests))

    def minus(self, other: "_Kept") -> "_Kept":
        return _Kept(minus(self.permits, other.permits), minus(self.requests, other.requests))


class Stocks:
    """Call `note` for each request, and `take` for each that is granted."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._nothing = [0.0] * len(view.burst)
        self._each: dict[str, _Stock] = {}
        # What is kept for each tenant and for each modest one, with the sum under "".
        self._all: dict[str, _Kept] = {}
        self._modest: dict[str, _Kept] = {}
        self._added_at = -math.inf

    def note(self, tenant: str, amounts: Amounts, now: float) -> bool:
        """A tenant has asked for these amounts. Says whether its stock has grown."""
        stock = self._each.pop(tenant, None) or _Stock(self._nothing, self._nothing, now, now, now)
        self._each[tenant], stock.last_call = stock, now
        oldest = next(iter(self._each))
        if (
            len(self._each) > limits.TENANTS_PER_POOL
            or now > self._each[oldest].last_call + _LONGEST
        ):
            del self._each[oldest]
        if not covers(times(self.view.whole_rate, self.view.burst), amounts):
            return False
        grows = not covers(stock.request, amounts)
        stock.request = [max(n, had * _FADE) for n, had in zip(amounts, stock.request, strict=True)]
        return grows

    def take(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Counts what a tenant was given, or with amounts below zero what it gave back."""
        if stock := self._each.get(tenant):
            size = self._size(tenant)
            # A tenant that took what nobody else wanted must not have to make up for all of it.
            used = map(min, self.used(tenant, now), plus(size, self._burst_of(tenant)))
            stock.used, stock.stamp = at_least_zero(plus(amounts, used)), now
            if not covers(size, stock.used):
                stock.modest_from = now + _MEMORY

    def used(self, tenant: str, now: float) -> Amounts:
        """What a tenant has taken, and its share has not yet earned again."""
        if (stock := self._each.get(tenant)) is None:
            return self._nothing
        earned = (rate * (now - stock.stamp) for rate in self._share_of(tenant))
        return at_least_zero(minus(stock.used, earned))

    def requests(self, now: float) -> dict[str, Amounts]:
        """The largest recent request of each tenant that has a stock."""
        return {name: stock.request for name, stock in self._each.items() if now < stock.until}

    def cover(self, tenant: str, amounts: Amounts, now: float) -> bool:
        """Whether the tenant has neighbours, is modest, and has the amounts in its stock."""
        stock = self._each.get(tenant)
        if stock is None or len(self._each) == 1 or now < stock.modest_from:
            return False
        return covers(self._size(tenant), plus(self.used(tenant, now), amounts))

    def to_leave(self, tenant: str, needs: Amounts, room: Amounts, now: float) -> Amounts:
        """What a tenant's request must leave in a bucket of that size. For "" it is every stock.

        A bucket that cannot hold a request of each tenant is first come, first served.
        """
        if len(self._each) <= (tenant in self._each):
            return self._nothing
        self._add_up(now)
        stocks = self._modest if tenant and not self._is_greedy(tenant, needs, now) else self._all
        kept = stocks[""].minus(stocks[tenant]) if tenant and tenant in stocks else stocks[""]
        return at_least_zero(
            min(permits, size - need) if need and size >= (need + requests) * ALMOST else 0.0
            for need, size, permits, requests in zip(needs, room, *kept, strict=True)
        )

    def for_modest(self, now: float) -> Amounts:
        """What a debt must leave."""
        if len(self._each) <= 1:
            return self._nothing
        self._add_up(now)
        return self._modest[""].permits

    def room(self, now: float) -> Amounts:
        """The room for modest tenants' full stocks, leaving out any over half of the bucket."""
        self._add_up(now)
        half = [size / 2 for size in times(self.view.whole_rate, self.view.burst)]
        room = self._nothing
        for tenant in self._modest.keys() & self._each.keys():
            if covers(half, size := self._size(tenant)):
                room = plus(room, size)
        return room

    def one_request_each(self, now: float) -> Amounts:
        """The room that the bucket needs for all of the stocks, if there are several."""
        self._add_up(now)
        return self._all[""].requests if len(self._all) > 2 else self._nothing

    def _share_of(self, tenant: str) -> Amounts:
        """Beside held rates a share can be all of the reserve's, but the queue needs some too."""
        view = self.view
        if not any(view.busy):
            return view.share_of(tenant)
        each = zip(view.share_of(tenant), view.whole_rate, view.busy, strict=True)
        return [min(share, max(whole - busy, 0.0) * 0.75) for share, whole, busy in each]

    def _burst_of(self, tenant: str) -> Amounts:
        return times(self._share_of(tenant), self.view.burst)

    def _size(self, tenant: str) -> Amounts:
        pairs = zip(self._each[tenant].request, self._burst_of(tenant), strict=True)
        return [max(one, min(_REQUESTS * one, share / 2)) for one, share in pairs]

    def _is_greedy(self, tenant: str, amounts: Amounts, now: float) -> bool:
        """Whether the amounts would take a tenant a whole burst beyond its share."""
        if tenant not in self._each:
            return False
        most = plus(self._size(tenant), self._burst_of(tenant))
        return not covers(most, plus(self.used(tenant, now), amounts))

    def _add_up(self, now: float) -> None:
        if now < self._added_at + _SUMS_LAST * len(self._each):
            return
        nothing = _Kept(self._nothing, self._nothing)
        self._added_at, self._all, self._modest = now, {"": nothing}, {"": nothing}
        for tenant, stock in self._each.items():
            if now < stock.until and any(stock.request):
                left = at_least_zero(minus(self._size(tenant), self.used(tenant, now)))
                kept = _Kept(left, stock.request)
                for stocks in (self._all, self._modest)[: 1 + (now >= stock.modest_from)]:
                    stocks[tenant], stocks[""] = kept, stocks[""].plus(kept)
