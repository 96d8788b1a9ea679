"""Which keys call most and are refused most on this replica, in bounded memory."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from commonpool._base.frequent import Frequent
from commonpool.v1 import admin_pb2 as admin

#: The most keys in a list.
LISTED = 100
# Counts are kept for between one and two spans of this many seconds.
_SPAN = 300.0
_SIZE = 256
# The number of keys in the books is believed for this many seconds.
_BELIEVED = 60.0


class _Span(NamedTuple):
    """The fields are those of `KeyRequests`."""

    admitted: Frequent
    refused: Frequent
    shadowed: Frequent


class KeyStats:
    """No key ever becomes a metric's label."""

    def __init__(self) -> None:
        self._spans: dict[int, _Span] = {}
        self._stored, self._stored_at = 0, -math.inf

    def at(self, now: float) -> _Span:
        """The counts to add to."""
        number = int(now // _SPAN)
        if number not in self._spans:
            self._spans = {n: span for n, span in self._spans.items() if n == number - 1}
            self._spans[number] = _Span(Frequent(_SIZE), Frequent(_SIZE), Frequent(_SIZE))
        return self._spans[number]

    def note_stored(self, keys: int, now: float) -> None:
        """The books have counts for this many keys."""
        self._stored, self._stored_at = keys, now

    def stored(self, now: float) -> int | None:
        """That number, if it is recent."""
        return self._stored if now < self._stored_at + _BELIEVED else None

    def top(self, now: float) -> list[admin.KeyRequests]:
        """The most refused keys, and then the most active."""
        spans = [span for n, span in self._spans.items() if n >= now // _SPAN - 1]
        keys = {key for span in spans for counts in span for key, _ in counts.most(LISTED)}

        def requests(key: str) -> admin.KeyRequests:
            sums = (sum(span[n].counts.get(key, 0) for span in spans) for n in range(3))
            admitted, refused, shadowed = (min(each, 2**63) for each in sums)
            return admin.KeyRequests(key=key, admitted=admitted, refused=refused, shadowed=shadowed)

        return add_up(map(requests, keys))


def add_up(parts: Iterable[admin.KeyRequests]) -> list[admin.KeyRequests]:
    """One list in order, from the lists of several replicas."""
    sums: dict[str, admin.KeyRequests] = {}
    for each in parts:
        total = sums.setdefault(each.key, admin.KeyRequests(key=each.key))
        for name in _Span._fields:
            setattr(total, name, min(getattr(total, name) + getattr(each, name), 2**63))
    order = sorted(sums.values(), key=lambda k: (-k.refused - k.shadowed, -k.admitted, k.key))
    return order[:LISTED]
