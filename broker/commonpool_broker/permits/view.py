"""What the reserve knows of the whole pool, as of the latest write to the books."""

from collections.abc import Mapping
from typing import NamedTuple

from commonpool_broker.model.amounts import Amounts


class View(NamedTuple):
    """Rates are per second. A resource that is not a rate has zero throughout."""

    burst: Amounts
    #: The rate that the reserve would have if no limiter held any.
    whole_rate: Amounts
    #: The largest request that may overdraw.
    overdraft: Amounts
    #: The rate that limiters hold for their traffic, and that they hold only in case.
    busy: Amounts
    idle: Amounts
    #: The rate of the other replicas' parts, by replica. Only these may lend to us.
    holders: Mapping[int, Amounts]
    #: The rate that is booked for parts which serve nobody, and which will soon be free.
    stuck: Amounts
    #: Each tenant's fair part of the reserve's rate, and under "" that of any other tenant.
    shares: Mapping[str, Amounts]
    #: For each tenant with a max, what its members' grants leave of it. Infinity is no limit.
    maximums: Mapping[str, Amounts]
    #: Whether members ask for all of the rate.
    contested: bool
    #: Whether any other replica serves the pool.
    shared: bool
    #: Each tenant's fair part of the rate before what its members hold is taken off.
    full_shares: Mapping[str, Amounts] = {}
    #: Each tenant's max before what its members hold is taken off.
    full_maximums: Mapping[str, Amounts] = {}
    #: The capacity beyond `whole_rate`, which shares hold or the target leaves free.
    outside: Amounts | None = None
    #: Whether limiters have some of that, on a replica whose pool has other resources or policy.
    limiters_outside: bool = False
    #: Whether no member holds any of the rate.
    has_all: bool = False

    def share_of(self, tenant: str) -> Amounts:
        """A tenant's fair part of the reserve's rate."""
        return self.shares.get(tenant) or self.shares[""]
