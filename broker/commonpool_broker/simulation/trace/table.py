"""From a saved CSV file to its named columns, as text."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from commonpool_broker.inputs.errors import InputError
from commonpool_broker.inputs.files import read_past
from commonpool_broker.inputs.text import closest, decode, printable, quote

FILE_BYTES = 64 << 20
ROWS = 1_000_000
HEADER_LINES = 100

_NAMES = ("time", "agent", "resource", "demand")
_SEPARATORS = ",;\t|"
_WIDEST_HEADER = 1 << 16
_IN_SECONDS = re.compile(r"time[ _]?[(\[]?(?:s|secs?|seconds)[)\]]?")
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
}


@dataclass(frozen=True)
class Column:
    """One column's cells, trimmed, and the line that each is on."""

    source: str
    #: As the header has it, in lower case.
    name: str
    separator: str
    lines: list[int]
    cells: list[str]

    def error(self, row: int, message: str) -> InputError:
        """An error at a cell. `message` gives the value, the cause and the way out."""
        return InputError(f"{self.source}:{self.lines[row]}: {printable(self.name)}: {message}")

    def refuse(self, cell: str, fault: str) -> InputError:
        """An error at the first cell with that text."""
        return self.error(self.cells.index(cell), f"{quote(cell)} {fault}")

    def line_of(self, cell: str) -> int:
        """Where that text first stands."""
        return self.lines[self.cells.index(cell)]

    def read(self, parse: Callable[[str], float]) -> list[float]:
        """Every cell through `parse`, whose ValueError gives the value, cause and way out."""
        values = {}
        for cell in dict.fromkeys(self.cells):
            try:
                values[cell] = parse(cell)
            except ValueError as error:
                raise self.error(self.cells.index(cell), str(error)) from None
        return [values[cell] for cell in self.cells]


def read_columns(path: Path) -> list[Column]:
    """Time, agent, resource and demand, with at least one row and no empty cell."""
    source = printable(str(path))
    text = decode(_read(path, source), source)
    start, separator, header = _find_header(text, source)
    keys = list(map(_key, header))
    for name in _NAMES:
        if keys.count(name) > 1:
            raise InputError(f"{source}:{start}: two columns are named {name}; rename one")
    places = [keys.index(name) for name in _NAMES]
    width = max(place for place, name in enumerate(header, 1) if name)
    lines: list[int] = []
    columns = [Column(source, header[place], separator, lines, []) for place in places]
    for line, row in _rows(text, start, separator, source):
        row += [""] * (width - len(row))
        # Files that were joined end to end have the header again.
        if _fold(row[places[0]]) == header[places[0]] and _key(_fold(row[places[3]])) == "demand":
            continue
        if any(row[width:]):
            raise InputError(
                f"{source}:{line}: {quote(separator.join(row))} has more cells than the header; "
                f"put quotes around any value that contains {quote(separator)}"
            )
        if len(lines) == ROWS:
            raise InputError(f"{source}:{line}: a trace may have {ROWS:,} rows; split the file")
        lines.append(line)
        for column, place in zip(columns, places, strict=True):
            if not row[place]:
                fault = f"is empty in {quote(separator.join(row))}; fill it in, or remove the row"
                raise column.error(-1, fault)
            column.cells.append(row[place])
    if not lines:
        raise InputError(f"{source}:{start}: no rows follow the header; add some, like 0,a,cpu,4")
    return columns


def _read(path: Path, source: str) -> bytes:
    data = read_past(path, FILE_BYTES)
    for mark, kind in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{source}: this is {kind}; save the trace as plain CSV")
    if len(data) > FILE_BYTES:
        raise InputError(f"{source}: a trace may be {FILE_BYTES >> 20} MiB at most; split the file")
    return data


def _fold(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).casefold().strip("#\ufeff \t")


def _key(name: str) -> str:
    return "time" if _IN_SECONDS.fullmatch(name) else name


def _find_header(text: str, source: str) -> tuple[int, str, list[str]]:
    """The first line that names all four columns, which also shows what separates them."""
    nearest: tuple[int, int, list[str]] = (0, 1, [])
    for number, line in enumerate(text.split("\n", HEADER_LINES)[:HEADER_LINES], 1):
        for separator in _SEPARATORS:
            cells = csv.reader([line[:_WIDEST_HEADER]], delimiter=separator, skipinitialspace=True)
            header = list(map(_fold, next(cells, [])))
            found = len(set(map(_key, header)).intersection(_NAMES))
            if found == len(_NAMES):
                return number, separator, header
            if found > nearest[0]:
                nearest = (found, number, header)
    found, number, header = nearest
    if not found:
        fault = f"no header in the first {HEADER_LINES} lines" if text.strip() else "it is empty"
        raise InputError(f"{source}:1: {fault}; start the file with {','.join(_NAMES)}")
    missing = next(name for name in _NAMES if name not in map(_key, header))
    others = [name for name in header if name and _key(name) not in _NAMES]
    remedy = f"a trace needs {', '.join(_NAMES)}"
    if near := closest(missing, others):
        remedy = f"if {quote(near)} is that column, rename it"
    if missing == "time":
        remedy += ", and times are seconds or ISO dates"
    raise InputError(f"{source}:{number}: the header has no column {quote(missing)}; {remedy}")


def _rows(text: str, start: int, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below line `start` that hold anything, each with the line where it begins."""
    body = "".join(text.split("\n", start)[start:])
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    line = start + 1
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if reader.line_num + start > line and _swallows_rows(row, separator):
                raise csv.Error
            remark = len(row) < len(_NAMES) and "".join(row).startswith(("#", "```"))
            if any(row) and not remark:
                yield line, row
            line = start + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}:{line}: a quote is left open, or a cell is far too long; mend this row"
        ) from None


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a cell that spans lines holds what looks like a row, as a stray quote causes."""
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(separator) >= len(_NAMES) - 1 for line in later_lines)
