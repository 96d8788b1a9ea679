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

    def add(self, member: str, lease: float, time: float, *, at_once: bool = False) -> None:
        """Bars the member with this id."""
        name, until = EVICTED + member, time + lease + _LINGER
        known = self.each.setdefault(name, Eviction(math.ceil(until), until, at_once))
        if at_once and not known.at_once:
            self.each[name] = known._replace(rank=known.rank + 1, at_once=True)

    def frees_at_once(self, member: str) -> bool:
        """Whether an operator has said that the member is gone."""
        return (known := self.each.get(EVICTED + member)) is not None and known.at_once

    def is_stored(self, member: str) -> bool:
        """Whether the books have it."""
        name = EVICTED + member
        return name in self._stored and name not in self.unstored()
