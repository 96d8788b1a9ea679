"""Quotas and their windows as text. A parser's ValueError gives the cause and the way out."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache

from commonpool._inputs import limits
from commonpool._inputs.text import closest, quote
from commonpool._inputs.units import UNLIMITED, parse_duration, split_amount
from commonpool._inputs.zones import parse_zone
from commonpool._model.spec import MONTH, QuotaSpec

_NAMED = {"month": MONTH, "week": 7 * 86400.0, "d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}
_AT_A_TIME = " at a time"
_WORDS = ("second", "minute", "hour", "day", "week", "month")
_PERIODS = "s, min, h, d, week, month or a duration such as 90s or 14d"
# A period that ends in its unit, and then a zone. So "90 s" is only a period.
_WINDOW = re.compile(r"(\S*[^\s0-9.]) (\S+)")


@lru_cache(maxsize=4096)
def format_quota(quota: QuotaSpec) -> str:
    """A quota with nothing rounded: `5k/h`, `100k/d America/Los_Angeles` or `2 at a time`."""
    if not quota.period:
        return f"{quota.amount:.0f}{_AT_A_TIME}"
    return f"{_amount(quota.amount)}/{window_name(quota)}"


def _amount(value: float) -> str:
    amount = Decimal(repr(value))
    for suffix, power in zip("EPTGMk", range(18, 0, -3), strict=True):
        if amount >= 10**power and amount % 10 ** (power - 1) == 0:
            return f"{amount.scaleb(-power).normalize():f}{suffix}"
    return f"{amount.normalize():f}"


def format_max_keys(keys: int) -> str:
    """The limit that refuses a new key, such as `1M keys`."""
    return f"{_amount(keys)} keys"


def format_limits(quotas: Iterable[QuotaSpec]) -> str:
    """A key's quotas of one resource, for a person."""
    texts = (format_quota(quota) + " (shadow)" * quota.shadow for quota in quotas)
    return ", ".join(texts) or UNLIMITED


@lru_cache(maxsize=4096)
def format_rate(rate: float, period: float) -> str:
    """A rate a second, over the period that its resource's capacity was written in."""
    if rate == limits.UNLIMITED:
        return UNLIMITED
    return format_quota(QuotaSpec(float(f"{rate * period:.6g}"), period))


def window_name(quota: QuotaSpec) -> str:
    """The one name of a quota's window, such as `h`, `90s` or `d America/Los_Angeles`.

    Metric labels carry it, so it must not change between releases.
    """
    name = _period_name(quota.period)
    return f"{name} {quota.resets}" if quota.resets else name


def parse_window(text: str) -> tuple[float, str | None]:
    """The `period` and `resets` that a `window_name` stands for."""
    period, zone = " ".join(text.split()).removeprefix("/"), None
    if match := _WINDOW.fullmatch(period):
        period, zone = match[1], parse_zone(match[2])
    return _period(period, zone, text), zone


def parse_quota(text: str, zone: str | None = None) -> QuotaSpec:
    """The quota `5000/h`. It slides, or follows the calendar of a zone from `parse_zone`."""
    amount, period = split_amount(text)
    if period is None:
        raise ValueError(
            f"{quote(text)} has no period; "
            f"add one, as in {quote(text + '/h')} or {quote(text + '/month')}"
        )
    return QuotaSpec(amount, _period(period, zone, text), zone)


def parse_slots(text: str) -> QuotaSpec:
    """The most slots that a key may hold at a time."""
    amount, period = split_amount(text.removesuffix(_AT_A_TIME))
    if period is not None or not amount.is_integer():
        raise ValueError(
            f"{quote(text)} is not a number of slots; write how many a key may hold at a time, "
            "such as 2"
        )
    return QuotaSpec(amount, 0.0)


def parse_limit(text: str, *, rate: bool) -> QuotaSpec:
    """The quota that `format_quota` writes as this text, with its zone if it has one."""
    if not rate:
        return parse_slots(text)
    amount, window = split_amount(text)
    return parse_quota(text) if window is None else QuotaSpec(amount, *parse_window(window))


def _period_name(period: float) -> str:
    for name, seconds in _NAMED.items():
        if period == seconds:
            return name
    for unit in ("d", "h", "min"):
        if period % _NAMED[unit] == 0:
            return f"{period / _NAMED[unit]:.0f}{unit}"
    return f"{Decimal(repr(period)).normalize():f}s"


def _period(period: str, zone: str | None, text: str) -> float:
    """The seconds in `period`, which is part of the `text` that errors show."""
    word = period.lower()
    if word == "m":
        raise ValueError(f'{quote(text)} is ambiguous; write "min" or "month"')
    seconds = _NAMED.get(word[:-1] if word in ("weeks", "months") else word)
    if seconds is None:
        try:
            seconds = parse_duration(f"1{period}" if period.isalpha() else period)
        except ValueError:
            remedy = f"use {_PERIODS}"
            if word.isalpha() and (near := closest(word, _WORDS)):
                remedy = f"did you mean {quote(near)}?"
            elif re.fullmatch(r"\S+ [\w/+-]{3,}", word) and not word[0].isdigit():
                remedy += ", and write a zone as {amount: 100k/d, resets: America/Los_Angeles}"
            raise ValueError(f"{quote(text)} has an unknown period; {remedy}") from None
    if not 1 <= seconds <= MONTH:
        raise ValueError(f"{quote(text)} has a period out of range; use 1s to a month (31d)")
    if zone and (not period.isalpha() or seconds < _NAMED["min"]):
        raise ValueError(
            f"{quote(text)} has a period that no calendar resets; "
            "use min, h, d, week or month, or leave out the zone for a window that slides"
        )
    return seconds
