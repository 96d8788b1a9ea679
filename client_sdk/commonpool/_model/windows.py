"""For how long spending counts against a quota. Times are seconds since the epoch."""

import math
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import lru_cache

from commonpool._inputs.zones import zone_names, zone_rules
from commonpool._model.spec import FIXED, MONTH, QuotaSpec

_DAY, _WEEK = 86400, 7 * 86400
#: A sliding window is counted in this many slices. Spending counts until its whole slice has left.
SLICES = 256


def same_windows(quota: QuotaSpec) -> list[QuotaSpec]:
    """The quota under each name of its zone. They all have one count."""
    return [replace(quota, resets=zone) for zone in _names_of(quota.resets)]


def window_of(quota: QuotaSpec) -> tuple[float, str | None, bool]:
    """The same for two quotas that share a count."""
    return quota.period, _names_of(quota.resets)[0], quota.shadow


def _names_of(zone: str | None) -> tuple[str | None, ...]:
    return zone_names(zone) if zone and zone != FIXED else (zone,)


def lowest(quotas: Iterable[QuotaSpec]) -> tuple[QuotaSpec, ...]:
    """For each window that any of the quotas has, the one with the lowest amount."""
    found: dict[object, QuotaSpec] = {}
    for quota in quotas:
        window = window_of(quota)
        if window not in found or quota.amount < found[window].amount:
            found[window] = quota
    return tuple(found.values())


def counts_until(quota: QuotaSpec, at: float) -> float:
    """When something that was spent at this time stops counting."""
    if quota.resets is None:
        width = quota.period / SLICES
        return (math.floor(at / width) + 1 + SLICES) * width
    if quota.resets == FIXED:
        return (at // quota.period + 1) * quota.period
    # Every zone's windows begin on whole minutes, so all times in one minute have the same answer.
    return _next_reset(quota.period, quota.resets, int(at // 60) * 60)


@lru_cache(maxsize=1024)
def _next_reset(period: float, zone: str, at: int) -> float:
    local = datetime.fromtimestamp(at, zone_rules(zone))
    if period < _DAY:
        # An hour that daylight saving repeats is two windows.
        end = at - (local.minute * 60) % period + period
        then = datetime.fromtimestamp(end, local.tzinfo)
        # A clock that goes back by half an hour has not reached the next hour yet.
        return end + (-then.minute * 60) % period if then.fold else end
    day = local.date()
    if period == MONTH:
        first = date(day.year + day.month // 12, day.month % 12 + 1, 1)
    else:
        first = day + timedelta(7 - day.weekday() if period == _WEEK else 1)
    # Where the clock skips midnight, this is the moment at which it does so.
    return datetime.combine(first, time(), local.tzinfo).timestamp()
