import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonpool._inputs.units import (
    format_amount,
    format_in,
    parse_amount,
    parse_duration,
    parse_number,
    parse_unit,
)

COUNTS = {
    "0": 0,
    " +20 ": 20,
    ".5": 0.5,
    "1e6": 1_000_000,
    "1.5E+3": 1500,
    "1E": 1e18,
    "1,000": 1000,
    "1,234,567.5": 1_234_567.5,
    "1_000": 1000,
    "1\u202f000": 1000,
    "1\u2019000": 1000,
    "\uff11\uff10": 10,
    "1.1k": 1100,
    "90 K": 90_000,
    "16Gi": 17_179_869_184,
}
RATES = {
    "90k/min": 1500,
    "1,000/s": 1000,
    "120 / Minute": 2,
    "5 per second": 5,
    "100/10s": 10,
    "600/5m": 2,
    "7200/h": 2,
    "43200/day": 0.5,
    "0/s": 0,
}


def test_amounts():
    assert {text: parse_amount(text) for text in COUNTS} == {
        t: (v, False) for t, v in COUNTS.items()
    }
    assert {text: parse_amount(text) for text in RATES} == {t: (v, True) for t, v in RATES.items()}


def test_durations():
    seconds = {
        "250ms": 0.25,
        "0.2s": 0.2,
        "5m": 300,
        "1h 30min": 5400,
        "1m30s": 90,
        "2 Days": 172800,
    }
    assert {text: parse_duration(text) for text in seconds} == seconds


@pytest.mark.parametrize(
    ("parser", "text", "words"),
    [
        (parse_amount, "1,5", "for a fraction write 1.5"),
        (parse_amount, "0,500", "for a fraction write 0.500"),
        (parse_amount, "500m", 'write "0.5" for thousandths or "500M" for millions'),
        (parse_amount, "500/m", 'write "500/min" for a minute'),
        (parse_amount, "16GB", '"16G" for powers of 1000 or "16Gi" for powers of 1024'),
        (parse_amount, "16GiB", 'did you mean "16Gi"?'),
        (parse_amount, "90k/minut", '"90k/minut" has an unknown unit; did you mean "90k/min"?'),
        (parse_amount, "9/month", "has an unknown unit; use ms, s, min, h or d"),
        (parse_amount, "500rpm", "has an unknown unit"),
        (parse_amount, "010", "octal"),
        (parse_amount, "-1", "is negative"),
        (parse_amount, "1/0s", "period of no length"),
        (parse_amount, "1/35", "has no unit of time"),
        (parse_amount, "1.000.000", "at most one decimal point"),
        (parse_amount, "1.000,5", "at most one decimal point"),
        (parse_amount, "1e999", "above the limit"),
        (parse_amount, "1e-999", "below the limit"),
        (parse_amount, "1e999999999", "is not a number"),
        (parse_amount, "1" * 5000, "longer than 100"),
        *[(parse_amount, text, "is not a number") for text in ("", "nan", ".inf", "10²", "1:30")],
        (parse_number, "3/s", "is a rate"),
        (parse_duration, "250", 'has no unit of time; add ms, s, min, h or d, as in "250s"'),
        (parse_duration, "10secz", 'did you mean "10s"?'),
        (parse_duration, "1M", "has an unknown unit"),
        (parse_duration, "soon", "does not give a length of time"),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else "",
)
def test_refusals_give_the_cause(parser, text, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        parser(text)


def test_formatting():
    counts = {0: "0", 1500: "1500", 90_000: "90k", 2**34: "16Gi", 1e18: "1E", math.pi: "3.14159"}
    rates = {500 / 60: "500/min", 1500: "1500/s", 1 / 86400: "1/d", math.pi: "3.14159/s"}
    rates |= {0.5: "30/min", 1000 / (30 * 86400): "1000/30d", 0: "0/s"}
    assert {value: format_amount(value) for value in counts} == counts
    assert {value: format_amount(value, True) for value in rates} == rates
    assert format_amount(math.inf) == "inf"


@pytest.mark.parametrize(
    ("written", "value", "shown"),
    [
        ("90k/min", 1500, "90k/min"),
        ("90k/min", 500, "30k/min"),
        ("3000/min", 50, "3000/min"),
        ("500 per minute", 2 / 3, "40/minute"),
        ("100/10s", 5, "50/10s"),
        ("16Gi", 2**34, "16Gi"),
        ("16Gi", 2**29, "0.5Gi"),
        ("16Gi", 2**20, "1Mi"),
        ("2M", 30, "30"),
        ("2M", 0, "0"),
        ("20", 1500, "1500"),
        ("1e3", 1000, "1000"),
    ],
)
def test_an_amount_is_shown_in_the_unit_that_was_written(written, value, shown):
    assert format_in(value, parse_unit(written)) == shown
    assert parse_amount(shown)[0] == pytest.approx(value)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(1e-18, 1e18), st.booleans())
def test_what_is_formatted_reads_back(value, rate):
    assert parse_amount(format_amount(value, rate)) == (pytest.approx(value, 1e-5, 0), rate)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text("019.,_e+-/ kMims", max_size=9), st.sampled_from([parse_amount, parse_duration]))
def test_any_text_gives_a_finite_value_or_a_remedy(text, parser):
    try:
        result = parser(text)
    except ValueError as error:
        result = error
    if isinstance(result, ValueError):
        assert re.fullmatch(r'".*" .+; .+', str(result))
    else:
        assert 0 <= (result[0] if parser is parse_amount else result) <= 1e18
