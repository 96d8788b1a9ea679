"""The members that an operator has ended. The books tell every replica of them."""

import math

from commonpool_broker.model.documents import EVICTED, Eviction
from commonpool_broker.replica.kept import Kept

# An eviction lasts this many seconds longer than a lease, for a member that is out of reach.
_LINGER = 600.0
EVICTED_DETAIL = (
    "an operator has evicted this member, and the broker's log says who; stop using what it held"
)


class Evictions(Kept[Eviction]):
    """It is asked about members by their ids."""

    def __init__(self) -> None:
        super().__init__(Eviction)

    def __contains__(self, member: str) -> bool:
        return EVICTED + member in self.each

    def __len__(self) -> int:
        return len(self.each)

    def add(self, member: str, lease: float, time: float) -> None:
        """Bars the member with this id."""
        until = time + lease + _LINGER
        self.each.setdefault(EVICTED + member, Eviction(math.ceil(until), until))

    def is_stored(self, member: str) -> bool:
        """Whether the books have it."""
        return EVICTED + member in self._stored
