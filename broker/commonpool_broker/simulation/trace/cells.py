"""Columns of amounts and of names."""

import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool._inputs import limits
from commonpool._inputs.text import quote
from commonpool._inputs.units import parse_number
from commonpool_broker.simulation.trace.numbers import read_numbers
from commonpool_broker.simulation.trace.table import Column, stack

Places = NDArray[np.intp]


class Names(NamedTuple):
    """Names, sorted, and each row's place among them."""

    each: tuple[str, ...]
    place: Places

    @classmethod
    def one(cls, name: str, rows: int) -> "Names":
        """The same name in every row."""
        return cls((name,), np.zeros(rows, np.intp))

    def of(self, rows: Places) -> "Names":
        """The names of those rows."""
        return Names(self.each, self.place[rows])


def is_gap(cell: str) -> bool:
    """Whether a cell is how some tool writes that it has no reading."""
    return len(cell) < 10 and cell.lower() in ("", "-", "nan", "null", "none", "n/a", "undefined")


def read_amounts(columns: list[Column], beside: Column, *, gaps: bool = False) -> Array:
    """Columns × rows. With `gaps`, a cell that has no reading is NaN, and no error."""
    column = stack(columns) if gaps else stack(columns).filled()
    numbers = read_numbers(column, beside)
    has_points = column.separator == ","

    def amount(cell: str) -> float:
        value = numbers.get(cell)
        if value is None:
            if gaps and is_gap(cell):
                return np.nan
            # A multiple such as 16Gi, where its decimal mark is in no doubt.
            if cell[0].isdecimal() and (has_points or not set(cell) & set(".,")):
                return parse_number(cell)
            raise ValueError(f"{quote(cell)} is not a number; write one such as 12, or 0 for none")
        if value < 0:
            raise ValueError(f"{quote(cell)} is negative; write 0 for no demand")
        if value > limits.AMOUNT:
            raise ValueError(f"{quote(cell)} is above {limits.AMOUNT:g}; use a larger unit")
        return abs(value)

    return np.array(column.read(amount)).reshape(len(columns), -1)


def read_names(column: Column, limit: int, *, if_empty: str = "") -> Names:
    """A column of at most `limit` different names. An empty cell needs `if_empty`."""
    spellings = {}
    names: set[str] = set()
    for cell in dict.fromkeys((column if if_empty else column.filled()).cells):
        if len(cell) > limits.NAME_LENGTH:
            raise column.refuse(cell, f"is longer than {limits.NAME_LENGTH} characters; shorten it")
        spellings[cell] = unicodedata.normalize("NFC", cell) or if_empty
        names.add(spellings[cell])
        if len(names) > limit:
            raise column.refuse(cell, f"is one more than the limit of {limit:,}; merge some")
    place = {name: index for index, name in enumerate(sorted(names))}
    return Names(tuple(place), np.array([place[spellings[cell]] for cell in column.cells]))
