"""A replica's seats in one pool. Their numbers share one array, so a step is vectorised."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model import columns as col
from commonpool_broker.model.badge import Badge
from commonpool_broker.model.records import Release

# Columns that only the replica needs, after those of a row.
GRANTED = col.ROW_COLUMNS  # the amounts of the latest grant, less what the member has given up
ENDS = col.ROW_COLUMNS + 1  # when the lease ends, on this replica's clock
FRESH = col.ROW_COLUMNS + 2  # 1 if the claim has changed since growth was last planned
# The highest count that has since fallen, in each generation of `Overstated`.
OPEN_PEAK, CLOSED_PEAK = col.ROW_COLUMNS + 3, col.ROW_COLUMNS + 4
# 1 for a limiter; 1 if its asks are for the reserve; the rate at which it spends from its bucket.
LIMITER, POOLED, SPENDING = range(col.ROW_COLUMNS + 5, col.ROW_COLUMNS + 8)
_COLUMNS = col.ROW_COLUMNS + 8
_SMALLEST = 4
#: The id of the seat that holds the replica's part of the reserve. Members' ids are random.
RESERVE_SEAT = 0


@dataclass(eq=False, slots=True)
class Seat:
    """One member's place on this replica, from its Join until its lease is known to be over."""

    id: int
    tenant: str
    #: Its line in the table, or -1 once it is gone.
    index: int
    #: Its state, which is the column that holds its count: ARRIVING, HELD or PARKED.
    column: int = col.ARRIVING
    #: The row version under which its lease was last extended; 0 before the first grant.
    version: int = 0
    #: The latest report's sequence, and when it arrived.
    report: int = 0
    heard_at: float = 0.0
    #: The latest grant's sequence, and the grants that the member has not acknowledged.
    grant: int = 0
    unacknowledged: list[tuple[int, list[float]]] = field(default_factory=list)
    #: The latest grant's sequence when the books last began to recover.
    before_recovery: int = 0
    token: int = 0
    #: The ticket in its latest grant.
    ticket: wire.Ticket | None = None
    #: The replica and the seat that the member comes from, until it is known to have moved.
    origin: tuple[int, Release] | None = None
    #: Whether it brought holdings that its old seat may still count. See rule 5.
    doubted: bool = False
    #: Whether it is only counted until what its member used has shrunk. See rule 2.
    has_left: bool = False
    #: Whether its member is a limiter that can draw.
    limiter: bool = False
    #: None only for the reserve's seat.
    badge: Badge | None = None


class TenantCounts:
    """How many of something each tenant has, and all of them together."""

    def __init__(self) -> None:
        self.total = 0
        self._by_tenant: dict[str, int] = {}

    def of(self, tenant: str) -> int:
        """How many one tenant has."""
        return self._by_tenant.get(tenant, 0)

    def add(self, tenant: str, change: int) -> None:
        """A tenant that is back at zero takes no memory."""
        self.total += change
        if count := self._by_tenant.pop(tenant, 0) + change:
            self._by_tenant[tenant] = count


class Seats:
    """A dense table of seats × columns × resources.

    `in_all_pools` counts seats by tenant, and is shared with the replica's other pools.
    """

    def __init__(self, resources: int, in_all_pools: TenantCounts | None = None) -> None:
        self._in_all_pools = in_all_pools or TenantCounts()
        self.each: list[Seat] = []
        self.by_id: dict[int, Seat] = {}
        #: Sorted, and only those that have a seat.
        self.tenants: tuple[str, ...] = ()
        self._sizes: Counter[str] = Counter()
        self._checksums: Counter[str] = Counter()
        self._store: Array = np.zeros((_SMALLEST, _COLUMNS, resources))
        self._places: NDArray[np.intp] = np.zeros(_SMALLEST, dtype=np.intp)
        self._resize()

    def add(self, seat_id: int, tenant: str) -> Seat:
        """A new seat with nothing claimed or counted."""
        place = bisect_left(self.tenants, tenant)
        if not self._sizes[tenant]:
            self.tenant += self.tenant >= place
            self.tenants = (*self.tenants[:place], tenant, *self.tenants[place:])
        self._sizes[tenant] += 1
        self._checksums[tenant] ^= seat_id
        self._in_all_pools.add(tenant, 1)
        seat = self.by_id[seat_id] = Seat(seat_id, tenant, len(self.each))
        self.each.append(seat)
        self._resize()
        self.tenant[-1] = place
        self.table[-1] = 0
        self.table[-1, col.SEATS] = 1
        self.table[-1, col.SINCE] = math.inf
        return seat

    def remove(self, seat: Seat) -> None:
        """Forgets a seat. The last one takes its line."""
        last = self.each.pop()
        if last is not seat:
            self.table[seat.index] = self.table[-1]
            self.tenant[seat.index] = self.tenant[-1]
            self.each[seat.index] = last
            last.index = seat.index
        seat.index = -1
        del self.by_id[seat.id]
        self._resize()
        self._sizes[seat.tenant] -= 1
        self._checksums[seat.tenant] ^= seat.id
        self._in_all_pools.add(seat.tenant, -1)
        if not self._sizes[seat.tenant]:
            del self._sizes[seat.tenant], self._checksums[seat.tenant]
            place = bisect_left(self.tenants, seat.tenant)
            self.tenant -= self.tenant > place
            self.tenants = self.tenants[:place] + self.tenants[place + 1 :]

    def abandon(self) -> None:
        """The table will not be used again, so its seats stop counting toward the replica's."""
        while self._sizes:
            tenant, size = self._sizes.popitem()
            self._in_all_pools.add(tenant, -size)

    def checksums(self) -> tuple[int, ...]:
        """For each tenant, the XOR of its seats' ids. Ids are secret, so no member can match it."""
        return tuple(self._checksums[tenant] for tenant in self.tenants)

    def sums(self, table: Array | None = None) -> Array:
        """Tenants × row columns × resources, added up afresh so that no error can build up."""
        rows = (self.table if table is None else table)[:, : col.ROW_COLUMNS]
        if len(self.each) == 1:
            return rows.copy()
        if len(self.tenants) == 1:
            sums: Array = rows.sum(axis=0, keepdims=True)
            sums[0, col.SINCE] = rows[:, col.SINCE].min(axis=0)
            return sums
        if not self.each:
            return rows.copy()
        order = self.tenant.argsort(kind="stable")
        starts = np.searchsorted(self.tenant[order], np.arange(len(self.tenants)))
        rows = rows[order]
        sums = np.add.reduceat(rows, starts)
        sums[:, col.SINCE] = np.minimum.reduceat(rows[:, col.SINCE], starts)
        return sums

    def _resize(self) -> None:
        count, room = len(self.each), len(self._store)
        if count > room or _SMALLEST <= count * 2 < room // 2:
            self._store = np.resize(self._store, (count * 2, *self._store.shape[1:]))
            self._places = np.resize(self._places, count * 2)
        self.table: Array = self._store[:count]
        #: Each seat's place in `tenants`.
        self.tenant: NDArray[np.intp] = self._places[:count]
