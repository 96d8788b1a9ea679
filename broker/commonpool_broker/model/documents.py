"""What the books keep beyond the life of a row. Times are by the books' clock.

A document replaces the stored one of its name only if its rank is higher. A loss of the books
removes none, and replicas put back those that are missing. Quotas are named by `Quota.name`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from commonpool._model.spec import Plan

HISTORY, LEARNED, TALLY, EVICTED = "history", "learned", "tally/", "evicted/"
ISSUER, DEBT, KEY, WAIVER = "issuer/", "debt/", "key/", "waiver"


class Tally(NamedTuple):
    """One replica's dealings with the pool's quotas. Its name is TALLY and the replica's id."""

    rank: int
    #: When the replica's row ends. From then on what it holds counts as spent.
    until: float
    #: Each entry has when it was written, when it stops counting, and the amount.
    spent: Mapping[str, Sequence[tuple[float, float, float]]]
    #: What the replica may yet spend, and when that would stop counting if it were spent last.
    held: Mapping[str, tuple[float, float]]
    #: When the first request came that the replica cannot meet, and its amount.
    claims: Mapping[str, tuple[float, float]]


class History(NamedTuple):
    """The sum of what all tallies had before some time, so that old ones can be removed."""

    rank: int
    #: When it was begun. A loss of the books can leave two, and then the older takes in the other.
    origin: float
    before: float
    #: Amounts by when they stop counting.
    spent: Mapping[str, Mapping[float, float]]


class Learned(NamedTuple):
    """What the provider's latest refusal has taught the pool."""

    rank: int
    #: When it came, and when the pause that it asked for ends.
    at: float
    paused_until: float
    #: The part of the capacity that is in force when the pause ends.
    fraction: float
    #: The part that was in force when it came.
    refused: float = 1.0


class Eviction(NamedTuple):
    """No replica seats this member until that time. Its name is EVICTED and the member's id."""

    rank: int
    until: float
    #: Whether what it holds is freed before its lease ends.
    at_once: bool = False


class Waiver(NamedTuple):
    """An operator has said that the recovery which ends at exactly that time is needless."""

    rank: int
    until: float


class Issuer(NamedTuple):
    """What a replica seals its permits' ids with. Its name is ISSUER and the replica's id."""

    rank: int
    #: After this, none of those permits can be settled.
    until: float
    secret: str


class Debt(NamedTuple):
    """What a tenant has had beyond its rate. Its name is DEBT and the tenant's, URL-quoted."""

    rank: int
    until: float
    #: By resource: when the tenant will have made up for that, and at what rate.
    paid_at: Mapping[str, tuple[float, float]]


class KeyOverride(NamedTuple):
    """What an operator has given a key. Its name is KEY and the key's digest, in hex."""

    #: When it was made, in microseconds.
    rank: int
    #: When to remove it. That is a while after it was made, so that an older one cannot come back.
    until: float
    #: When it stops applying. One that only removes another never applies.
    ends: float
    key: str
    by: str
    plan: str
    quotas: Plan


Document = Tally | History | Learned | Eviction | Issuer | Debt | KeyOverride | Waiver
