"""What each provider's refusal says about how long to wait."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from commonpool._http.refusals import pause_for

# 1,588,327,200 seconds after 1970.
DATE = {"date": "Fri, 01 May 2020 10:00:00 GMT"}
EPOCH = 1_588_327_200


def openai(**limits):
    headers = {}
    for name, (remaining, reset) in limits.items():
        headers[f"x-ratelimit-remaining-{name}"] = remaining
        headers[f"x-ratelimit-reset-{name}"] = reset
    return headers


def anthropic(name, remaining, reset):
    prefix = f"anthropic-ratelimit-{name}"
    return DATE | {f"{prefix}-remaining": remaining, f"{prefix}-reset": reset}


def github(remaining, reset):
    return DATE | {"x-ratelimit-remaining": remaining, "x-ratelimit-reset": str(reset)}


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after-ms": "20000"}, 20),
        ({"retry-after-ms": "250.5", "retry-after": "7"}, 0.2505),
        ({"retry-after-ms": "-1", "retry-after": "7"}, 7),
        ({"retry-after": "7"} | openai(tokens=("0", "6m0s")), 7),
        (openai(tokens=("0", "6m0s")), 360),
        (openai(tokens=("0", "1h2m3.5s")), 3723.5),
        (openai(requests=("0", "120ms"), tokens=("900", "58s")), 0.12),
        (openai(requests=("0", "120ms"), tokens=("0", "58s")), 58),
        (openai(tokens=("0", "12")), 12),
        (openai(requests=("-1", "30"), tokens=("-1", "-1")), 1),
        (openai(tokens=("0", "-1")), 1),
        (openai(tokens=("0", "soon")), 1),
        (anthropic("input-tokens", "0", "2020-05-01T10:00:42Z"), 42),
        (anthropic("requests", "0", "2020-05-01t12:00:42.5+02:00"), 42.5),
        (anthropic("tokens", "3000", "2020-05-01T10:00:42Z"), 1),
        (anthropic("tokens", "0", "2020-05-01T09:00:00Z"), 1),
        (anthropic("tokens", "0", "0001-01-01T00:00:00+23:00"), 1),
        (github("0", EPOCH + 90), 90),
        (github("0", 1000 * (EPOCH + 90)), 90),
        ({"ratelimit": '"burst";r=0;t=30'}, 30),
        ({"ratelimit": '"burst";r=0;t=30, "day";r=5;t=9000, "hour"; r=0; t=45'}, 45),
        ({"ratelimit": r'"a\";r=0;t=99,";r=0;t=3'}, 3),
        ({"ratelimit": '"b";r=0', "ratelimit-policy": '"a";q=9;w=5, "b";q=100;w=60'}, 60),
        ({"ratelimit": '"burst";r=50;t=30'}, 1),
        ({"ratelimit-remaining": "0", "ratelimit-reset": "8"}, 8),
        ({}, 1),
    ],
)
def test_a_429(headers, seconds):
    assert pause_for(429, headers) == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (403, github("0", EPOCH + 90), 90),
        (403, github("0", "never"), 1),
        (403, github("4999", EPOCH + 90) | {"retry-after": "60"}, 60),
        (403, github("4999", EPOCH + 90), None),
        (403, {}, None),
        (200, github("0", EPOCH + 90), None),
        (503, {"retry-after": "60"}, None),
    ],
)
def test_other_statuses(status, headers, seconds):
    assert pause_for(status, headers) == seconds


NAMES = [
    *("date", "retry-after", "retry-after-ms", "ratelimit", "ratelimit-policy"),
    *("x-ratelimit-remaining", "x-ratelimit-reset"),
]
PARTS = [
    *(
        "0",
        "-1",
        "9" * 400,
        "nan",
        "inf",
        "1e9",
        "٣",
        "²",
        "\0",
        " ",
        ".",
        ",",
        ";",
        "=",
        '"',
        "\\",
    ),
    *("ms", "h", ";r=0", ";t=", "Fri, ", "01 May ", "99999 ", "2020 ", "25:61:61", " +9999"),
    *("10:00:00", "9999-12-31T23:59:59", "-23:59", "Z"),
]
ODD = st.lists(st.sampled_from(PARTS), max_size=6).map("".join) | st.binary(max_size=8).map(
    lambda value: value.decode("latin-1")
)


@settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(st.dictionaries(st.sampled_from(NAMES), ODD), st.booleans())
def test_odd_values_still_give_a_pause(headers, is_spent):
    assert pause_for(429, headers | ({"x-ratelimit-remaining": "0"} if is_spent else {})) >= 0
