"""Numbers, amounts and durations as people write them.

A parser raises ValueError with a whole clause: the text, its fault and the way out.
"""

import math
import re
import unicodedata
from decimal import Decimal

from commonpool._inputs import limits
from commonpool._inputs.text import closest, quote

UNLIMITED = "unlimited"

_DECIMAL: dict[str, int] = {prefix: 1000**power for power, prefix in enumerate("kMGTPE", 1)}
_BINARY: dict[str, int] = {f"{prefix}i": 1024**power for power, prefix in enumerate("KMGTPE", 1)}
_MULTIPLES = {"": 1, "K": 1000, **_DECIMAL, **_BINARY}

_SECONDS: dict[str, Decimal | int] = {
    "ms": Decimal("0.001"),
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86400,
}
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "ms": "ms millisecond milliseconds",
        "s": "s sec secs second seconds",
        "min": "m min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
# The periods that a rate may be shown over, shortest first.
_PERIODS = {unit: int(seconds) for unit, seconds in _SECONDS.items() if seconds >= 1}
_PERIODS["30d"] = 30 * _PERIODS["d"]

_LONGEST = 100
_DIGITS = r"[0-9.,](?:[0-9.,_' ]*[0-9.])?(?:[eE][-+]?[0-9]+)?"
_QUANTITY = re.compile(rf"({_DIGITS}) ?([A-Za-z]*) ?")
_PLAIN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,_' ])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]+)?")
_PER = re.compile(r" ?/ ?| per ")


class _Fault(Exception):
    """What is wrong with the text being parsed, to follow that text in a message."""


def parse_amount(text: str) -> tuple[float, bool]:
    """The value of `20`, `16Gi` or `90k/min`, and whether it is a rate. Rates are per second."""
    try:
        count, *period = _PER.split(_tidy(text), maxsplit=1)
        value = _count(count, "".join(f"/{part}" for part in period))
        if period:
            value /= _period(period[0], f"{count}/")
        return _bounded(value), bool(period)
    except _Fault as fault:
        raise ValueError(f"{quote(text)} {fault}") from None


def is_unlimited(text: str) -> bool:
    """Whether the text is that word, in place of an amount."""
    return text.strip().casefold() == UNLIMITED


def parse_unit(text: str) -> str:
    """What follows the digits of a valid amount: `k/min` for `90k/min`, and nothing for `20`."""
    count, *period = _PER.split(_tidy(text), maxsplit=1)
    return "/".join([re.sub(r".*[^A-Za-z]", "", count), *period])


def split_amount(text: str) -> tuple[float, str | None]:
    """The count in `90k/min` as it was written, and the text of its period if it has one."""
    try:
        count, *period = _PER.split(_tidy(text), maxsplit=1)
        value = _bounded(_count(count, "".join(f"/{part}" for part in period)))
    except _Fault as fault:
        raise ValueError(f"{quote(text)} {fault}") from None
    return value, period[0] if period else None


def parse_number(text: str) -> float:
    """The value of an amount that may not be a rate, such as a weight or a count."""
    value, rate = parse_amount(text)
    if rate:
        raise ValueError(f"{quote(text)} is a rate; write a plain number, such as 3 or 0.25")
    return value


def parse_duration(text: str) -> float:
    """The seconds in `250ms`, `10 seconds` or `1h30m`."""
    try:
        return _bounded(_seconds(_tidy(text), ""))
    except _Fault as fault:
        raise ValueError(f"{quote(text)} {fault}") from None


def format_amount(value: float, rate: bool = False) -> str:
    """An amount to six digits, in a form that `parse_amount` reads.

    A rate takes the shortest period that shows it exactly and as at least 1, as with `500/min`.
    """
    if value == limits.UNLIMITED:
        return UNLIMITED
    if not rate:
        return _format_count(value)[0]
    for period, seconds in _PERIODS.items():
        text, exact = _format_count(value * seconds)
        if exact and not text.startswith("0.") and "e" not in text:
            return f"{text}/{period}"
    return f"{_format_count(value)[0]}/s"


def format_in(value: float, unit: str, digits: int = 12) -> str:
    """An amount in a unit from `parse_unit`. Less than a tenth of `Gi` is in `Mi`, and so on."""
    if value == limits.UNLIMITED:
        return UNLIMITED
    suffix, slash, period = unit.partition("/")
    count = value * seconds_in(unit)
    smaller = ["", *(_BINARY if suffix in _BINARY else _DECIMAL)]
    while suffix and abs(count) < _MULTIPLES[suffix] / 10:
        suffix = smaller[smaller.index("k" if suffix == "K" else suffix) - 1]
    count /= _MULTIPLES[suffix]
    number = f"{count:.{digits}g}" if abs(count) < 10**digits - 1 else f"{count:.0f}"
    return number + suffix + slash + period


def seconds_in(unit: str) -> float:
    """The period of a unit from `parse_unit`: 60 for `k/min`, and 1 if it is not a rate's."""
    _, slash, period = unit.partition("/")
    return float(_period(period, "")) if slash else 1.0


def _format_count(value: float) -> tuple[str, bool]:
    """The text of `value`, and whether nothing was lost to rounding."""
    suffix, size = "", 1
    for prefix, multiple in _DECIMAL.items():
        if max(multiple, 10_000) <= abs(value) < math.inf:
            suffix, size = prefix, multiple
    for prefix, multiple in _BINARY.items():
        if suffix and value % multiple == 0 and value % 1000 and value / multiple < 10_000:
            suffix, size = prefix, multiple
    digits = f"{value / size:.6g}"
    return digits + suffix, math.isclose(float(digits) * size, value, rel_tol=1e-12)


def _tidy(text: str) -> str:
    if len(text) > _LONGEST:
        raise _Fault(f"is longer than {_LONGEST} characters; write it shorter")
    # Only spaces and full-width forms are folded: folding everything would read 10² as 102.
    text = "".join(
        unicodedata.normalize("NFKC", c) if "\uff01" <= c <= "\uff5e" else c for c in text
    )
    text = " ".join(text.replace("\u2019", "'").split()).removeprefix("+")
    if text.startswith(("-", "−")):
        raise _Fault("is negative; remove the minus sign")
    return text


def _digits(digits: str) -> Decimal:
    if re.fullmatch(r"0[0-9]+", digits):
        raise _Fault("is ambiguous, since a leading zero can mean octal; remove the zero")
    if _PLAIN.fullmatch(digits):
        return Decimal(digits)
    if grouped := _GROUPED.fullmatch(digits):
        return Decimal(digits.replace(grouped[1], ""))
    if re.fullmatch(r"[0-9]+,[0-9]+", digits):
        raise _Fault(
            "is ambiguous, since a comma only separates thousands; "
            f"for a fraction write {digits.replace(',', '.')}"
        )
    raise _Fault("is not a number; write digits with at most one decimal point, such as 1500.25")


def _count(text: str, period: str) -> Decimal:
    match = _QUANTITY.fullmatch(text)
    if not match:
        if not is_unlimited(text) and closest(text.casefold(), [UNLIMITED]):
            raise _Fault(f'is not a number; did you mean "{UNLIMITED}"?')
        raise _Fault("is not a number; write one such as 20, 0.5, 16Gi or, for a rate, 90k/min")
    digits, suffix = match.groups()
    number = _digits(digits)
    if suffix in _MULTIPLES:
        return number * _MULTIPLES[suffix]
    if suffix == "m":
        raise _Fault(
            f'is ambiguous; write "{number / 1000:f}{period}" for thousandths '
            f'or "{digits}M{period}" for millions'
        )
    if re.fullmatch("[KMGTPE]B?", suffix.upper()) and suffix.lower() != "k":
        prefix = suffix[0].upper()
        raise _Fault(
            f'is ambiguous; write "{digits}{prefix}{period}" for powers of 1000 '
            f'or "{digits}{prefix}i{period}" for powers of 1024'
        )
    if near := closest(suffix, _BINARY):
        raise _Fault(f'has an unknown unit; did you mean "{digits}{near}{period}"?')
    raise _Fault(
        "has an unknown unit; write a number, then k, M, G, T, Ki, Mi, Gi or Ti if you need one, "
        "then /s, /min, /h or /d for a rate"
    )


def _period(text: str, before: str) -> Decimal:
    if text.lower() == "m":
        raise _Fault(f'is ambiguous; write "{before}min" for a minute or "{before}30d" for a month')
    if not text or text.isalpha():
        return Decimal(_unit(text, before, ""))
    seconds = _seconds(text, before)
    if not seconds:
        raise _Fault("has a period of no length; use one such as /s or /10s")
    return seconds


def _seconds(text: str, before: str) -> Decimal:
    total, position = Decimal(0), 0
    while match := _QUANTITY.match(text, position):
        number = _digits(match[1])
        total += number * _unit(match[2], before + text[: match.start(2)], text[match.end(2) :])
        position = match.end()
        if position == len(text):
            return total
    raise _Fault("does not give a length of time; write one such as 250ms, 10s or 1h30m")


def _unit(word: str, before: str, after: str) -> Decimal | int:
    """The seconds in a unit of time, which stands between `before` and `after` in the text."""
    # A capital M is a month in many tools.
    if word != "M" and word.lower() in _SPELLINGS:
        return _SECONDS[_SPELLINGS[word.lower()]]
    if not word:
        raise _Fault(f"has no unit of time; add ms, s, min, h or d, as in {quote(before + 's')}")
    if near := closest(word, _SPELLINGS):
        meant = quote(before + _SPELLINGS[near] + after)
        raise _Fault(f"has an unknown unit; did you mean {meant}?")
    raise _Fault("has an unknown unit; use ms, s, min, h or d")


def _bounded(value: Decimal) -> float:
    if float(value) > limits.AMOUNT:
        raise _Fault(f"is above the limit of {limits.AMOUNT:g}; use a smaller number")
    if value and float(value) < 1 / limits.AMOUNT:
        raise _Fault(f"is below the limit of {1 / limits.AMOUNT:g}; use a larger number")
    return float(value)
