"""A CSV file as a table, whatever separates its cells and whatever stands above its header."""

import csv
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from commonpool._inputs.errors import InputError
from commonpool._inputs.text import quote
from commonpool_broker.simulation.trace.table import TraceTable, fold

HEADER_LINES = 100

_SEPARATORS = ",;\t|"
_WIDEST_HEADER = 1 << 20
# A line with this many cells is a row, even in a wider table and even if it starts with a #.
_ENOUGH_CELLS = 4


class _Line(NamedTuple):
    """A line that might be the header, split in the way that suits it best."""

    known: int
    width: int
    number: int
    separator: str
    cells: list[str]


def read_csv(text: str, source: str, count_known: Callable[[list[str]], int]) -> TraceTable:
    """`count_known` says how many of the columns that are wanted a line would name."""
    _, _, number, separator, header = _find_header(text, source, count_known)
    while not header[-1]:
        header.pop()
    rows = partial(_checked_rows, text, number, separator, source, header)
    return TraceTable(source, number, header, separator, rows)


def _find_header(text: str, source: str, count_known: Callable[[list[str]], int]) -> _Line:
    lines = []
    for number, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        splits = [(mark, _split(line[:_WIDEST_HEADER], mark)) for mark in _SEPARATORS]
        ways = [_Line(count_known(c), sum(map(bool, c)), number, mark, c) for mark, c in splits]
        if all(way.width for way in ways):
            lines.append(max(ways, key=lambda way: (way.known, way.width)))
    if not lines:
        fault = f"its first {HEADER_LINES} lines are blank" if text.strip() else "it is empty"
        raise InputError(f"{source}:1: {fault}; start the file with time,agent,resource,demand")
    most = max(line.known for line in lines)
    best = [place for place, line in enumerate(lines) if line.known == most]
    if not most:
        # Nothing is known, so this line is only quoted. Titles are narrower than their table.
        return next(line for line in lines if line.width >= lines[len(lines) // 2].width)
    for place in best:
        # A title can have the word "time" too, but then the header follows it.
        if place + 1 not in best or lines[place + 1].width <= lines[place].width:
            break
    return lines[place]


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _checked_rows(
    text: str, start: int, separator: str, source: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width, names = len(header), list(map(fold, header))
    named = set(names) - {""}
    enough = min(len(named), _ENOUGH_CELLS)
    for line, row in _rows(text, start, separator, source, max(enough, 2)):
        row += [""] * (width - len(row))
        # Files that were joined end to end have the header again.
        if fold(row[0]) in named or not named.isdisjoint(map(str.casefold, row)):
            same = (name and fold(cell) == name for name, cell in zip(names, row, strict=False))
            if sum(map(bool, same)) >= enough:
                continue
        if any(row[width:]):
            raise InputError(
                f"{source}:{line}: {quote(separator.join(row))} has more cells than the header; "
                f"put quotes around any value that contains {quote(separator)}"
            )
        yield line, row


def _rows(
    text: str, start: int, separator: str, source: str, enough: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows below line `start` that hold anything, each with the line where it begins."""
    body = "".join(text.split("\n", start)[start:])
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    line = start + 1
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if reader.line_num + start > line and _swallows_rows(row, separator, enough):
                raise csv.Error
            is_short = len(row) < enough or not any(row[1:])
            remark = is_short and "".join(row).startswith(("#", "```"))
            if any(row) and not remark:
                yield line, row
            line = start + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}:{line}: a quote is left open, or a cell is far too long; mend this row"
        ) from None


def _swallows_rows(row: list[str], separator: str, enough: int) -> bool:
    """Whether a cell that spans lines holds what looks like a row, as a stray quote causes."""
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(separator) >= enough - 1 for line in later_lines)
