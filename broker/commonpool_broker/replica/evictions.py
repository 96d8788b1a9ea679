"""The members that an operator has ended. The books tell every replica of them."""

import math
from collections.abc import Mapping

from commonpool_broker.model.documents import EVICTED, Document, Eviction

# An eviction lasts this many seconds longer than a lease, for a member that is out of reach.
_LINGER = 600.0
EVICTED_DETAIL = (
    "an operator has evicted this member, and the broker's log says who; stop using what it held"
)


class Evictions:
    """Times are by the books' clock."""

    def __init__(self) -> None:
        self._each: dict[str, Eviction] = {}
        self._stored: dict[str, Eviction] = {}
        self._read_at = 0.0

    def __contains__(self, member: str) -> bool:
        return EVICTED + member in self._each

    def __len__(self) -> int:
        return len(self._each)

    @property
    def next_end(self) -> float:
        """When one of them should next be taken out of the books."""
        return min((each.until for each in self._stored.values()), default=math.inf)

    def add(self, member: str, lease: float, time: float) -> None:
        """Bars the member with this id."""
        until = time + lease + _LINGER
        self._each.setdefault(EVICTED + member, Eviction(math.ceil(until), until))

    def is_stored(self, member: str) -> bool:
        """Whether the books have it."""
        return EVICTED + member in self._stored

    def unstored(self) -> dict[str, Document]:
        """Those that the books have lost, or have not had yet."""
        return {name: each for name, each in self._each.items() if name not in self._stored}

    def discards(self) -> dict[str, int]:
        """Those that have run out."""
        return {n: each.rank for n, each in self._stored.items() if each.until <= self._read_at}

    def read(self, documents: Mapping[str, Document], time: float) -> bool:
        """Takes the books' documents, and says whether they name a member that is news."""
        self._stored = {n: each for n, each in documents.items() if isinstance(each, Eviction)}
        known, self._read_at = self._each, time
        self._each = {n: each for n, each in (known | self._stored).items() if each.until > time}
        return not self._each.keys() <= known.keys()
