"""What tenants used beyond their draws.

A charge is paid in pieces that wait in the queue, so no tenant can pass its share by charges.
"""

import math

from commonpool._inputs import limits
from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.permits.queue import FairQueue, Request

# A piece is this fraction of the reserve. A tenant owes at most this many of the largest request.
_PIECE, _MOST_OWED = 0.1, 100


class Charges:
    """A tenant that owes anything has one piece at the front of its requests."""

    def __init__(self, queue: FairQueue, resources: int) -> None:
        self._queue = queue
        self._nothing = [0.0] * resources
        #: What each tenant owes beyond its piece.
        self.owed: dict[str, Amounts] = {}

    def add(
        self, tenant: str, amounts: Amounts, largest: Amounts, whole: Amounts, now: float
    ) -> Amounts:
        """Takes a charge or a refund, and gives the part of a refund that cancels no charge."""
        is_paying = tenant in self.owed
        owed = plus(self.owed.get(tenant, self._nothing), amounts)
        self.owed[tenant] = at_least_zero(map(min, owed, (_MOST_OWED * n for n in largest)))
        if not is_paying:
            self.queue_piece(tenant, whole, now)
        return at_least_zero(-amount for amount in owed)

    def piece_of(self, tenant: str) -> Amounts:
        """What a tenant owes that is in the queue."""
        first = self._queue.first_of(tenant)
        return first.amounts if first and first.answer is None else self._nothing

    def queue_piece(self, tenant: str, whole: Amounts, now: float) -> None:
        """Puts the tenant's next piece in the queue, if it owes any more."""
        owed = self.owed.pop(tenant, self._nothing)
        if any(piece := list(map(min, owed, (size * _PIECE for size in whole)))):
            self.owed[tenant] = minus(owed, piece)
            request = Request(tenant, piece, 0.0, now, math.inf, True, None)
            request.priority = limits.PRIORITY + 1
            self._queue.add(request)

    def clear(self) -> dict[str, Amounts]:
        """Takes the pieces out of the queue, and gives all that each tenant owed."""
        owed, self.owed = self.owed, {}
        for piece in [draw for draw in self._queue if draw.answer is None]:
            self._queue.remove(piece)
            owed[piece.tenant] = plus(owed.get(piece.tenant, self._nothing), piece.amounts)
        return owed
