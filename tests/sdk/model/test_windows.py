import os
import random
import subprocess
import sys
from datetime import datetime
from fractions import Fraction
from importlib.resources import files
from zoneinfo import ZoneInfo

import pytest

from commonpool._model.spec import MONTH, QuotaSpec
from commonpool._model.windows import SLICES, counts_until

HOUR, DAY, WEEK = 3600, 86400, 7 * 86400
LA, HOWE = "America/Los_Angeles", "Australia/Lord_Howe"


def utc(text):
    return datetime.fromisoformat(f"{text}Z").timestamp()


# Each answer is worked out from the zone's offsets, in UTC.
@pytest.mark.parametrize(
    ("zone", "period", "at", "until"),
    [
        (LA, DAY, "2024-03-10T08:00", "2024-03-11T07:00"),
        (LA, DAY, "2024-11-03T07:00", "2024-11-04T08:00"),
        (LA, HOUR, "2024-11-03T08:30", "2024-11-03T09:00"),
        (LA, HOUR, "2024-11-03T09:00", "2024-11-03T10:00"),
        (HOWE, HOUR, "2024-04-06T14:10", "2024-04-06T15:30"),
        (HOWE, HOUR, "2024-10-05T15:30", "2024-10-05T16:00"),
        ("America/Santiago", DAY, "2024-09-07T12:00", "2024-09-08T04:00"),
        ("America/Santiago", DAY, "2024-04-07T02:30", "2024-04-07T04:00"),
        ("America/Havana", DAY, "2024-11-03T03:59", "2024-11-03T04:00"),
        ("America/Havana", DAY, "2024-11-03T04:30", "2024-11-04T05:00"),
        ("Asia/Kolkata", HOUR, "2024-01-01T00:00", "2024-01-01T00:30"),
        ("Asia/Kathmandu", HOUR, "2024-01-01T00:15", "2024-01-01T01:15"),
        ("UTC", 60, "2024-01-01T00:00:59.999", "2024-01-01T00:01"),
        ("UTC", DAY, "2024-02-28T12:00", "2024-02-29T00:00"),
        ("UTC", MONTH, "2024-02-29T12:00", "2024-03-01T00:00"),
        ("UTC", MONTH, "2024-11-30T23:59", "2024-12-01T00:00"),
        (LA, MONTH, "2025-01-01T07:59", "2025-01-01T08:00"),
        ("UTC", WEEK, "2024-12-29T23:59", "2024-12-30T00:00"),
        ("UTC", WEEK, "2024-12-30T00:00", "2025-01-06T00:00"),
    ],
)
def test_worked_examples(zone, period, at, until):
    assert counts_until(QuotaSpec(1, period, zone), utc(at)) == utc(until)


@pytest.mark.parametrize(
    "zone", [LA, HOWE, "America/Santiago", "America/Havana", "Asia/Kolkata", "Asia/Kathmandu"]
)
def test_it_agrees_with_watching_the_clock(zone):
    """Reads the local clock every 15 minutes, across both changes of each zone and a year's end."""
    times = range(int(utc("2024-02-20T00:00")), int(utc("2025-02-02T00:00")), 900)
    clock = [datetime.fromtimestamp(at, ZoneInfo(zone)) for at in times]
    begins = {
        HOUR: lambda old, new: new.minute == 0 or new.hour != old.hour,
        DAY: lambda old, new: new.day != old.day,
        WEEK: lambda old, new: (old.weekday(), new.weekday()) == (6, 0),
        MONTH: lambda old, new: new.month != old.month,
    }
    changes = [n for n in range(1, len(clock)) if clock[n].utcoffset() != clock[n - 1].utcoffset()]
    tried = {n + step for n in changes for step in range(-120, 120)} | {*range(0, len(clock), 53)}
    for period, begin in begins.items():
        until = None
        for n in reversed(range(len(clock) - 1)):
            if begin(clock[n], clock[n + 1]):
                until = times[n + 1]
            if until and n in tried:
                for at in (times[n], times[n] + 899.9):
                    assert counts_until(QuotaSpec(1, period, zone), at) == until, (period, clock[n])


@pytest.mark.parametrize("period", [1, 1.1, 90, HOUR, WEEK, MONTH])
def test_sliding_spending_counts_for_the_period_and_at_most_a_slice_more(period):
    rng, width = random.Random(0), period / SLICES
    for _ in range(300):
        moment = rng.uniform(1.7e9, 2e9)
        for at in (moment, moment // width * width):
            until = counts_until(QuotaSpec(1, period), at)
            assert until >= at + period
            # A float of this size is exact to under a microsecond.
            assert Fraction(until) - Fraction(at) <= period + width + 1e-6


def test_the_host_s_zone_data_is_not_used(tmp_path):
    """This host thinks that Tokyo keeps UTC."""
    (tmp_path / "Asia").mkdir()
    (tmp_path / "Asia/Tokyo").write_bytes(files("tzdata").joinpath("zoneinfo/UTC").read_bytes())
    code = """
from datetime import datetime
from zoneinfo import ZoneInfo
from commonpool._model.spec import QuotaSpec
from commonpool._model.windows import counts_until
print(datetime.fromtimestamp(0, ZoneInfo("Asia/Tokyo")).hour)
print(counts_until(QuotaSpec(1, 86400, "Asia/Tokyo"), 0) / 3600)
"""
    env = os.environ | {"PYTHONTZPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env, text=True)
    assert printed.split() == ["0", "15.0"]
