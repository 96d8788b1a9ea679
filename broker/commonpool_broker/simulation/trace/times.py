"""Columns of times: seconds, Unix times or dates."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs.text import excerpt, quote
from commonpool_broker.simulation.trace.numbers import read_numbers, readings
from commonpool_broker.simulation.trace.table import Column

# Unix time in milliseconds has been above this since 1973, and in seconds it will not be for ages.
LATEST = 1e11
# Unix time in seconds, from 2001 to 2100.
_UNIX = (1e9, 4.1e9)
_UNIT = re.compile(r".*?(?:[ _(\[]|time|stamp)(s|secs?|seconds|ms|milliseconds|us|ns)[)\]]?")
_IN_A_SECOND = {"ms": 1e3, "milliseconds": 1e3, "us": 1e6, "ns": 1e9}
# A spreadsheet saves a long number with only a few of its digits.
_SHORTENED = re.compile(r"[0-9](?:[.,][0-9]{0,5})?[eE]\+?(?:0?9|1[0-9])")
# A spreadsheet that has lost a date's format shows days since 1900. These are 2000 and 2050.
_SERIAL_DAYS = (36_526, 54_789)
_SERIAL_SPAN = 3_653
_ISO = "2024-01-31T08:00:00"
# What spreadsheets turn an ISO date into when they save it again.
_LOCAL = re.compile(
    r"([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})"
    r"(?:(?:T|,? +)([0-9]{1,2})(:[0-9:.,]+) ?([AP]M)?(Z|[-+][0-9:]+)?)?"
)
# As in `Fri, 5 Jan 2024 08:00`, `January 5, 2024 8:00 AM` and `05/Jan/2024:08:00:00 +0100`.
_WORDY = re.compile(
    r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?"
    r"(?:([0-9]{1,2})\.?[-/ ]([A-Z]{3,9})\.?|([A-Z]{3,9})\.? ([0-9]{1,2})),?[-/ ]([0-9]{4})"
    r"(?:(?::|,? (?:AT |@ )?)(.+))?"
)
_MONTHS = (
    *("JANUARY", "FEBRUARY", "MARCH", "APRIL", "MAY", "JUNE", "JULY", "AUGUST"),
    *("SEPTEMBER", "OCTOBER", "NOVEMBER", "DECEMBER"),
)
_SPACED_ZONE = re.compile(r"(?<=[0-9M]) (?:UTC|GMT)?([-+][0-9:]+)(?: [A-Z]{3,5})?$")


class Times(NamedTuple):
    """Seconds, by row."""

    seconds: Array
    #: Whether they count from 1970 in UTC, and not from a moment that is unknown.
    are_dated: bool


def join_parts(parts: list[Column]) -> Column:
    """One column from a date's and a time of day's."""
    if len(parts) == 1:
        return parts[0]
    cells = [" ".join(row).strip() for row in zip(*(part.cells for part in parts), strict=True)]
    return replace(parts[0], name="+".join(part.name for part in parts), cells=cells)


def looks_like_a_date(cell: str) -> bool:
    """Whether a cell is written as dates are, even if it does not give a real one."""
    return bool(_LOCAL.match(_tidy(cell[:100])))


def read_times(column: Column, beside: Column) -> Times:
    """A date with no zone is read as UTC. `beside` may show the decimal mark."""
    first = column.filled().cells[0]
    if not readings(first):
        return Times(np.array(_read_dates(column)), True)
    numbers = read_numbers(column, beside)
    for cell in column.cells:
        if cell not in numbers:
            raise column.refuse(
                cell,
                f"is not a number of seconds, as {quote(first)} on line {column.lines[0]} is; "
                "write every time the same way",
            )
    if all(map(_SHORTENED.fullmatch, numbers)):
        raise column.refuse(first, "has lost most of its digits; export the times again, in full")
    times = np.array([numbers[cell] for cell in column.cells])
    times /= _in_a_second(column, times)
    return Times(times, bool(_UNIX[0] <= times.min() and times.max() <= _UNIX[1]))


def _in_a_second(column: Column, times: Array) -> float:
    """How many of the column's unit make a second."""
    least, most, named = times.min(), times.max(), _UNIT.fullmatch(column.name)
    units = [_IN_A_SECOND.get(named[1], 1.0)] if named else [1.0, 1e3, 1e6, 1e9]
    for unit in units:
        if _UNIX[0] <= least / unit and most / unit <= _UNIX[1]:
            return unit
    if np.abs(times).max() / units[0] > LATEST:
        raise column.refuse(
            column.cells[int(np.abs(times).argmax())],
            f"is too large for seconds, and the times are not all Unix times in one unit; "
            f"write them all as seconds, or as dates such as {_ISO}",
        )
    like_days = _SERIAL_DAYS[0] <= least <= most <= min(_SERIAL_DAYS[1], least + _SERIAL_SPAN)
    if like_days and not named:
        raise column.refuse(
            column.cells[0],
            f"could be seconds or a spreadsheet's count of days; write dates as {_ISO}, "
            f'or name the column "{excerpt(column.name)} (s)"',
        )
    return units[0]


def _read_dates(column: Column) -> list[float]:
    day_first = _is_day_first(column)
    zoned: dict[bool, str] = {}

    def seconds(cell: str) -> float:
        try:
            moment = datetime.fromisoformat(_as_iso(cell, day_first))
        except ValueError:
            remedy = f"write seconds, or a date such as {_ISO}"
            if re.match("[0-9]{1,2}:", cell):
                remedy += ". If another column has the day, join them with --columns time=DAY+TIME"
            raise ValueError(f"{quote(cell)} is not a time; {remedy}") from None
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
    """The cell in capitals, with its month as a number and its zone next to its time."""
    text = _SPACED_ZONE.sub(r"\1", " ".join(cell.upper().split()))
    text = text.replace(" UTC", "Z").replace(" GMT", "Z")
    if match := _WORDY.fullmatch(text):
        day, month = match[1] or match[4], match[2] or match[3]
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(month):
                return f"{match[5]}-{number}-{day} {match[6] or ''}".strip()
    return text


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
