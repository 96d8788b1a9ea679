"""Checks the wants that callers give."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from commonpool._base.arrays import Array
from commonpool._base.errors import UsageError

Want = Mapping[str, ArrayLike | None]


def unknown_resource(name: object, names: Sequence[str]) -> UsageError:
    """The error for a resource that the pool does not have."""
    import difflib  # here, to keep `import commonpool` quick

    close = difflib.get_close_matches(str(name), names, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(names)}"
    return UsageError(f"this pool has no resource {name!r}; {remedy}")


def checked_want(want: Want | None, agents: int) -> dict[str, Array]:
    """One row for each resource named, with infinity for no limit."""
    if want is None:
        return {}
    if not isinstance(want, Mapping):
        raise UsageError(f'a want maps resources to amounts, as in {{"cpu": 8}}; got {want!r}')
    rows = {}
    for name, amount in want.items():
        row = np.empty(agents)
        try:
            if isinstance(amount, str | bytes):
                raise TypeError
            row[:] = np.inf if amount is None else amount
        except (TypeError, ValueError, OverflowError):
            each = f", or an array of {agents} numbers" if agents > 1 else ", such as 8 or 4e9"
            raise UsageError(f"the want for {name!r} must be a number{each}") from None
        if not (row >= 0).all():
            raise UsageError(f"the want for {name!r} is negative or NaN; give 0 or more, or None")
        rows[name] = row
    return rows


def want_array(rows: Mapping[str, Array], names: Sequence[str], agents: int) -> Array:
    """Lays checked wants out in the pool's order. A resource left out has no limit."""
    want = np.full((len(names), agents), np.inf)
    for name, row in rows.items():
        if name not in names:
            raise unknown_resource(name, names)
        want[names.index(name)] = row
    return want
