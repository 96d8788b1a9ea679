"""What operators are shown of a member. It decides nothing but whom an eviction names."""

import hashlib
import math
from dataclasses import dataclass

from commonpool._inputs import limits
from commonpool.v1 import broker_pb2 as wire


@dataclass(slots=True)
class Badge:
    """It is kept with the seat, and never in the books. Tickets carry it from seat to seat."""

    id: str
    first_seat: int
    host: str
    pid: int
    name: str
    address: str
    #: By the books' clock, or 0 while it holds or owes nothing.
    holding_since: float
    owing_since: float

    def follow(self, *, holds: bool, owes: bool, time: float) -> None:
        """Notes whether the member now holds anything, and whether it owes a cut."""
        self.holding_since = min(self.holding_since or time, time) if holds else 0.0
        self.owing_since = min(self.owing_since or time, time) if owes else 0.0

    def put_on(self, ticket: wire.Ticket) -> None:
        """Has a ticket carry what the member's next seat needs."""
        ticket.first_seat = self.first_seat
        ticket.holding_since, ticket.owing_since = self.holding_since, self.owing_since


def badge_for(join: wire.Join, tenant: str, seat: int, address: str) -> Badge:
    """For a member that joins at this seat. A new pool may not yet know the books' time."""
    ticket, process = join.ticket, join.process
    # A ticket from a replica of an earlier release has no first seat.
    first_seat = ticket.first_seat or ticket.seat or seat
    # A seat's number is its member's secret, so the id is a digest. With the tenant in the digest,
    # a member cannot take the id of another tenant's.
    text = first_seat.to_bytes(8) + tenant.encode()
    holding, owing = (
        since if 0 < since < math.inf else 0.0
        for since in (ticket.holding_since, ticket.owing_since)
    )
    return Badge(
        hashlib.blake2b(text, digest_size=6).hexdigest(),
        first_seat,
        process.host[: limits.NAME_LENGTH] or address,
        process.pid,
        process.name[: limits.NAME_LENGTH],
        address,
        holding,
        owing,
    )
