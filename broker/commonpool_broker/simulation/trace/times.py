"""The time column: seconds, or dates."""

import re
from datetime import UTC, datetime

from commonpool_broker.inputs.text import quote
from commonpool_broker.simulation.trace.numbers import read_numbers
from commonpool_broker.simulation.trace.table import Column

# Unix time in milliseconds has been above this since 1973, and in seconds it will not be for ages.
LATEST = 1e11
# A spreadsheet that has lost a date's format shows days since 1900. These are 2000 and 2050.
_SERIAL_DAYS = (36_526, 54_789)
_SERIAL_SPAN = 3_653
_ISO = "2024-01-31T08:00:00"
# What spreadsheets turn an ISO date into when they save it again.
_LOCAL = re.compile(
    r"([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})"
    r"(?:(?:T|,? +)([0-9]{1,2})(:[0-9:.,]+) ?([AP]M)?(Z|[-+][0-9:]+)?)?"
)


def read_times(column: Column, beside: Column) -> list[float]:
    """Seconds from any fixed moment. A date with no zone is read as UTC."""
    seconds = read_numbers(column, beside)
    first = column.cells[0]
    if first not in seconds:
        return _read_dates(column)
    for cell in column.cells:
        if cell not in seconds:
            raise column.refuse(
                cell,
                f"is not a number of seconds, as {quote(first)} on line {column.lines[0]} is; "
                "write every time the same way",
            )
        if abs(seconds[cell]) > LATEST:
            raise column.refuse(cell, "is too large for seconds; divide milliseconds by 1000")
    times = [seconds[cell] for cell in column.cells]
    least, most = min(times), max(times)
    like_days = _SERIAL_DAYS[0] <= least <= most <= min(_SERIAL_DAYS[1], least + _SERIAL_SPAN)
    if like_days and column.name == "time":
        raise column.refuse(
            first,
            f"could be seconds or a spreadsheet's count of days; write dates as {_ISO}, "
            'or name the column "time (s)"',
        )
    return times


def _read_dates(column: Column) -> list[float]:
    day_first = _is_day_first(column)
    zoned: dict[bool, str] = {}

    def seconds(cell: str) -> float:
        try:
            moment = datetime.fromisoformat(_as_iso(cell, day_first))
        except ValueError:
            raise ValueError(
                f"{quote(cell)} is not a time; write seconds, or a date such as {_ISO}"
            ) from None
        has_zone = moment.tzinfo is not None
        zoned.setdefault(has_zone, cell)
        if other := zoned.get(not has_zone):
            raise ValueError(
                f"{quote(cell)} has {'a' if has_zone else 'no'} time zone, unlike {quote(other)} "
                f"on line {column.line_of(other)}; give every time a zone, or none"
            )
        return (moment if has_zone else moment.replace(tzinfo=UTC)).timestamp()

    return column.read(seconds)


def _tidy(cell: str) -> str:
    return " ".join(cell.upper().split()).replace(" UTC", "Z")


def _is_day_first(column: Column) -> bool:
    """How to read 01/02/2024. A date with points, or with a day above 12, shows it."""
    doubtful = None
    for cell in dict.fromkeys(column.cells):
        match = _LOCAL.fullmatch(_tidy(cell))
        if match and len(match[4]) == 4:
            first, second = int(match[1]), int(match[3])
            if match[2] == "." or max(first, second) > 12:
                return second <= 12
            if first != second:
                doubtful = doubtful or cell
    if doubtful:
        raise column.refuse(doubtful, f"could have its day or its month first; write it as {_ISO}")
    return True


def _as_iso(cell: str, day_first: bool) -> str:
    text = _tidy(cell)
    if text.isdecimal():
        raise ValueError
    match = _LOCAL.fullmatch(text)
    if not match:
        return text
    year, _, month, day, hour, rest, half, zone = match.groups("")
    if len(year) < 4:
        year, month, day = (day, month, year) if day_first else (day, year, month)
    if len(year) < 4 or (half and int(hour) > 12):
        raise ValueError
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour or 0)
    return f"{year}-{month:0>2}-{day:0>2}T{hours:02}{rest}{zone}"
