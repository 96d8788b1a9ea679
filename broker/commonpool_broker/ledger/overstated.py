"""By how much old tickets can overstate a replica's counts. This is part of rule 4 of the ledger.

A ticket states its seat's count when it was issued, and it stays genuine after that count falls or
the seat is removed. So the row says how much of its releases may no longer be in its sums.

Falls are recorded in an open generation, which the next confirmed write closes. Every ticket from
before that write has a lower version. When the leases of those tickets have ended, no honest member
can show one, so `Ledger.cleared` rises past them and the closed generation is forgotten. Only one
generation is closed at a time, so a record lasts between one lease and about two.
"""

import math

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs import limits
from commonpool_broker.ledger.seats import CLOSED_PEAK, OPEN_PEAK, Seat, Seats
from commonpool_broker.model import columns as col


class Overstated:
    """Peak counts: a seat's are in its line of the table, and a removed seat's under its tenant."""

    def __init__(self, seats: Seats) -> None:
        self._seats = seats
        # Each generation's removed seats, by tenant. None while it has no record of either kind.
        self._open: dict[str, Array] | None = None
        self._closed: dict[str, Array] | None = None
        # The highest version and the latest lease end of the closed generation's tickets.
        self._version, self._until = 0, math.inf

    @property
    def recorded(self) -> bool:
        """Whether a later write has something to forget."""
        return self._open is not None or self._closed is not None

    def fall(self, seat: Seat) -> None:
        """Call this before a seat's count is lowered."""
        line = self._seats.table[seat.index]
        np.maximum(line[OPEN_PEAK], line[seat.column], out=line[OPEN_PEAK])
        if self._open is None:
            self._open = {}

    def remove(self, seat: Seat) -> None:
        """Call this before a seat is removed, unless it goes into `Ledger.dropped`."""
        if not seat.version:
            # It never had a ticket.
            return
        line = self._seats.table[seat.index]
        peak = np.maximum(line[OPEN_PEAK], line[seat.column])
        if peak.any():
            self._open = _add(self._open, seat.tenant, peak)
        if (earlier := np.maximum(line[CLOSED_PEAK] - peak, 0.0)).any():
            self._closed = _add(self._closed, seat.tenant, earlier)

    def close(self, version: int, row_until: float) -> None:
        """The books took this version. No lease that was issued before outlasts `row_until`."""
        if self._open is not None and self._closed is None:
            self._closed, self._open = self._open, None
            self._version, self._until = version - 1, row_until
            table = self._seats.table
            table[:, CLOSED_PEAK], table[:, OPEN_PEAK] = table[:, OPEN_PEAK], 0

    def expire(self, version: int, now: float) -> int:
        """Forgets what it can, and gives the version that `Ledger.cleared` must reach for that.

        `version` is the highest that any ticket has.
        """
        if self._open is not None and len(self._open) > limits.TENANTS_PER_POOL:
            # Tenants are coming and going too fast to list, so give up on every ticket so far.
            self._open = self._closed = None
            self._seats.table[:, [OPEN_PEAK, CLOSED_PEAK]] = 0
            return version
        if self._closed is not None and now >= self._until:
            self._closed = None
            self._seats.table[:, CLOSED_PEAK] = 0
            return self._version
        return 0

    def by_tenant(self) -> tuple[tuple[float, ...], ...]:
        """Tenants × resources, for the row. Empty if every amount is zero."""
        if not self.recorded:
            return ()
        seats, table = self._seats, self._seats.table
        peaks = np.maximum(table[:, OPEN_PEAK], table[:, CLOSED_PEAK])
        sums = np.zeros((len(seats.tenants), table.shape[2]))
        np.add.at(sums, seats.tenant, np.maximum(peaks - table[:, col.COUNTED].sum(axis=1), 0.0))
        for removed in filter(None, (self._open, self._closed)):
            for place, tenant in enumerate(seats.tenants):
                if tenant in removed:
                    sums[place] += removed[tenant]
        return tuple(map(tuple, sums.tolist())) if sums.any() else ()


def _add(removed: dict[str, Array] | None, tenant: str, amounts: Array) -> dict[str, Array]:
    removed = removed or {}
    removed[tenant] = removed.get(tenant, 0.0) + amounts
    return removed
