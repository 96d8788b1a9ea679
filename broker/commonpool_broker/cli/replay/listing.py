"""A table of agents or tenants, cut to a length that a person can read."""

from collections.abc import Iterable, Sequence
from itertools import islice

from commonpool_broker.cli.tables import table

_LISTED = 100


def worst_served(header: Sequence[str], rows: Iterable[Sequence[str]], count: int) -> list[str]:
    """The first of `count` rows, which come worst first, and how many are left out."""
    lines = ["", table(header, islice(rows, _LISTED))]
    if count > _LISTED:
        lines.append(f"... and {count - _LISTED:,} better served; --json lists all")
    return lines
