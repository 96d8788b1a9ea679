"""Documents of one kind that the books keep until a time, and that replicas put back."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

from commonpool_broker.model.documents import Debt, Document, Eviction, Issuer, KeyOverride, Waiver

_Kind = TypeVar("_Kind", Eviction, Issuer, Debt, KeyOverride, Waiver)


class Kept(Generic[_Kind]):
    """Of two documents with one name, the higher rank counts. Times are by the books' clock."""

    def __init__(self, kind: type[_Kind]) -> None:
        #: By name.
        self.each: dict[str, _Kind] = {}
        self._kind: type[_Kind] = kind
        self._stored: dict[str, _Kind] = {}
        self._read_at = 0.0

    @property
    def next_end(self) -> float:
        """When one of them should next be taken out of the books."""
        return min((each.until for each in self._stored.values()), default=math.inf)

    def unstored(self) -> dict[str, Document]:
        """Those that the books have lost, or have not had yet."""
        return {name: each for name, each in self.each.items() if each != self._stored.get(name)}

    def discards(self) -> dict[str, int]:
        """Those that have run out."""
        return {n: each.rank for n, each in self._stored.items() if each.until <= self._read_at}

    def read(self, documents: Mapping[str, Document], time: float) -> bool:
        """Takes the books' documents, and says whether any of them is news."""
        self._stored = {n: each for n, each in documents.items() if isinstance(each, self._kind)}
        known, self._read_at = self.each, time
        newer = {
            n: each for n, each in self._stored.items() if each.rank >= known.get(n, each).rank
        }
        self.each = {n: each for n, each in (known | newer).items() if each.until > time}
        return not self.each.items() <= known.items()
