"""Reading a reply's usage, however its bytes are split."""

import json
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from commonpool._llm.estimates import Estimate
from commonpool._llm.usage import meter_for

ESTIMATE = Estimate(input=100, output=50, limit=50)
JSON, EVENTS = "application/json", "Text/Event-Stream; charset=utf-8"


def used(kind, *pieces):
    meter = meter_for(kind, ESTIMATE)
    for piece in pieces:
        meter.feed(piece)
    return meter.used()


def events(*values):
    return [b"data: %s\n\n" % json.dumps(value).encode() for value in values]


@pytest.mark.parametrize(
    ("usage", "expected"),
    [
        ({"prompt_tokens": 7, "completion_tokens": 0}, (7, 0)),
        ({"input_tokens": 7, "output_tokens": 900}, (7, 900)),
        ({"input_tokens": 7, "input_tokens_details": {"cached_tokens": 5}}, (7, 50)),
        ({"input_tokens": 7, "cache_creation_input_tokens": 20}, (27, 50)),
        ({"input_tokens": 7, "cache_read_input_tokens": 20}, (7, 50)),
        ({"input_tokens": -7, "output_tokens": float("nan")}, (100, 50)),
        ({"input_tokens": "7", "output_tokens": 1e30}, (100, 50)),
        (None, (100, 50)),
        ([7], (100, 50)),
    ],
)
def test_a_whole_reply(usage, expected):
    reply = {"usage": usage, "content": [{"input": {"usage": {"input_tokens": 1}}}]}
    assert used(JSON, json.dumps(reply).encode()) == expected


@pytest.mark.parametrize("kind", [JSON, "text/html", ""])
@pytest.mark.parametrize("body", [b"", b"\xff<html>", b'{"usage": {"input_', b"[" * 5000], ids=len)
def test_the_estimate_stands_for_a_reply_that_cannot_be_read(kind, body):
    assert used(kind, body) == (100, 50)


def test_a_long_reply_is_not_kept():
    meter = meter_for(JSON, ESTIMATE)
    for piece in [
        b'{"data": [',
        *[b"0.5," * 2**14] * 200,
        b'0], "usage" : {"prompt_',
        b'tokens": 7}}',
    ]:
        meter.feed(piece)
        assert len(meter._body) <= 2**21
    assert meter.used() == (7, 50)


@settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(st.sampled_from([b"\n", b"\r\n", b"\r"]), st.sets(st.integers(0, 150)))
def test_events_may_be_split_anywhere(newline, cuts):
    lines = [b": ping", b"", b"event: x", 'data:{"delta": "語語",'.encode()]
    lines += [b'data: "usage": {"input_tokens": 7}}', b"", b"data: not JSON", b"", b""]
    body, cuts = newline.join(lines), [0, *sorted(cuts), 999]
    assert used(EVENTS, *(body[a:b] for a, b in pairwise(cuts))) == (7, 2)


@pytest.mark.parametrize(
    "event",
    [
        {"choices": [{"delta": {"role": "assistant", "content": "x" * 30}}], "usage": None},
        {
            "choices": [
                {"delta": {"tool_calls": [{"id": "c", "function": {"arguments": "x" * 30}}]}}
            ]
        },
        {"choices": [{"text": "x" * 30}]},
        {"type": "response.output_text.delta", "delta": "x" * 30},
        {"type": "content_block_delta", "delta": {"type": "thinking_delta", "thinking": "x" * 30}},
    ],
)
def test_with_no_usage_the_output_is_estimated_from_the_text_up_to_the_limit(event):
    assert used(EVENTS, *events(event, event)) == (100, 20)
    assert used(EVENTS, *events(event) * 9) == (100, 50)


def test_anthropic_s_counts_are_running_totals():
    usage = {"input_tokens": 7, "cache_creation_input_tokens": 20, "output_tokens": 1}
    start = [{"message": {"usage": usage}}, {"delta": {"text": "x" * 30}}]
    assert used(EVENTS, *events(*start)) == (27, 10)
    ends = [{"usage": {"input_tokens": None, "output_tokens": n}} for n in (4, 6)]
    assert used(EVENTS, *events(*start, *ends)) == (27, 6)
