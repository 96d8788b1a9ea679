"""What a request is expected to use. Text counts one token for three bytes."""

import httpx2
import pytest

from commonpool import UsageError
from commonpool._llm.estimates import estimate_for

CHAT = "/v1/chat/completions"
# With its keys and role, a user's message has 15 bytes more than its text.
HELLO = [{"role": "user", "content": "x" * 285}]


def estimate(path, body, estimator=None, method="POST"):
    content = {"json": body} if isinstance(body, dict | list) else {"content": body}
    found = estimate_for(httpx2.Request(method, f"http://127.0.0.1{path}", **content), estimator)
    return found and (found.input, found.output)


@pytest.mark.parametrize(
    ("path", "body", "expected"),
    [
        (CHAT, {"model": "m" * 90, "messages": HELLO, "max_tokens": 50}, (100, 50)),
        (CHAT, {"messages": HELLO, "max_completion_tokens": 50, "n": 3}, (100, 150)),
        (CHAT, {"messages": HELLO, "max_tokens": None}, (100, 1024)),
        (CHAT, {"messages": HELLO, "tools": [{"name": "x" * 26}]}, (110, 1024)),
        ("/openai/deployments/d/chat/completions?api-version=1", {"messages": HELLO}, (100, 1024)),
        ("/v1/completions", {"prompt": "語" * 40, "max_tokens": 5}, (40, 5)),
        ("/v1/responses", {"input": "abc", "instructions": "def", "max_output_tokens": 9}, (2, 9)),
        ("/v1/embeddings", {"input": ["abc", "def"]}, (2, 0)),
        ("/v1/embeddings", {"input": [[50000, 50001, 50002], [7]]}, (4, 0)),
        ("/v1/messages?beta=true", {"system": "abc", "messages": HELLO, "max_tokens": 7}, (101, 7)),
        ("/v1/models/claude:streamRawPredict", {"messages": HELLO, "max_tokens": 7}, (100, 7)),
        ("/model/claude/invoke", {"messages": HELLO, "max_tokens": 7}, (100, 7)),
    ],
)
def test_each_api(path, body, expected):
    assert estimate(path, body) == expected


@pytest.mark.parametrize(
    "part",
    [
        {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 10**6}},
        {"type": "input_file", "file_data": "A" * 10**6},
        {"type": "image", "source": {"type": "base64", "data": "A" * 10**6}},
    ],
)
def test_an_attachment_is_not_counted_as_text(part):
    tokens, _ = estimate(CHAT, {"messages": [{"content": [part]}]})
    assert 1600 <= tokens < 1610


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("GET", CHAT),
        ("POST", "/v1/files"),
        ("POST", "/v1/messages/count_tokens"),
        ("POST", "/v1/messages/batches"),
        ("POST", "/v1/threads/t/messages"),
        ("POST", "/v1/responses/input_tokens"),
        ("POST", "/v1/models/count-tokens:rawPredict"),
    ],
)
def test_calls_that_run_no_model(method, path):
    assert estimate(path, {"messages": HELLO}, method=method) is None


@pytest.mark.parametrize("odd", ["-5", '"9"', "true", "NaN", "1e400", "9" * 400, "[1]", "{}"])
def test_an_odd_limit_is_left_for_the_provider_to_refuse(odd):
    assert estimate(CHAT, f'{{"max_tokens": {odd}, "n": {odd}}}'.encode()) == (0, 1024)


@pytest.mark.parametrize(
    ("body", "tokens"),
    [
        (b"\xff" * 30, 10),
        (b"[" * 300_000, 100_000),
        (b"[1, 2]", 2),
        (b'{"input": "\\ud800"}', 1),
        (b'{"input": {"type": ["a", "b"]}}', 2),
    ],
    ids=range(5),
)
def test_an_odd_body_still_has_an_estimate(body, tokens):
    assert estimate(CHAT, body) == (tokens, 1024)


def test_a_streamed_body_is_not_consumed():
    pieces = iter([b"{}"])
    assert estimate(CHAT, pieces) == (0, 1024)
    assert list(pieces) == [b"{}"]


def test_a_user_s_estimate_replaces_the_parts_that_it_names():
    body = {"messages": HELLO, "max_tokens": 50}
    assert estimate(CHAT, body, lambda call: {"output_tokens": call["max_tokens"] / 5}) == (100, 10)
    assert estimate(CHAT, body, lambda call: {"input_tokens": 0}) == (0, 50)


@pytest.mark.parametrize("given", [7, {"tokens": 7}, {"input_tokens": -1}, {"messages": HELLO}])
def test_a_bad_estimate_is_named_and_does_not_show_the_prompt(given):
    with pytest.raises(UsageError, match="input_tokens") as raised:
        estimate(CHAT, {"messages": HELLO}, lambda call: given)
    assert "xxx" not in str(raised.value)
