"""Estimates a request's tokens from its body, with no tokenizer. Only numbers are kept."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from commonpool._base import checks
from commonpool._base.errors import UsageError
from commonpool._http.libraries import preferred

#: A user's own estimate: from a request's JSON to `input_tokens`, `output_tokens` or both.
Estimator = Callable[[dict[str, Any]], Mapping[str, float]]

# English has about four bytes to a token, and code or Chinese about three. A high estimate is
# refunded, and a low one risks a refusal.
_BYTES_PER_TOKEN = 3
# For an image, a sound or a file, whose size in bytes says little about its tokens.
_ATTACHMENT = 1600
# For a reply whose request sets no limit.
_UNLIMITED_REPLY = 1024
# No model has counts this large, and the limiter refuses some that are larger.
_LARGEST = 10**8

# The last three endings are Anthropic's models on Google's and Amazon's clouds.
_MODEL_CALL = re.compile(
    r"(/completions|/embeddings|/responses|/responses/compact|/v1/messages"
    r"|(?<!count-tokens):(streamR|r)awPredict|/invoke|/invoke-with-response-stream)/?$"
)
_PROMPT_FIELDS = (
    *("messages", "input", "prompt", "suffix", "system", "instructions"),
    *("tools", "functions", "response_format", "text", "output_config"),
)
_LIMIT_FIELDS = ("max_completion_tokens", "max_output_tokens", "max_tokens")
# Values of "type": OpenAI's parts of a message, and then Anthropic's sources.
_ATTACHMENTS = (
    *("image_url", "input_image", "input_audio", "input_file", "computer_screenshot"),
    *("file", "base64", "url"),
)


@dataclass(frozen=True)
class Estimate:
    input: float
    output: float
    #: The most output that the request allows.
    limit: float = math.inf
    streams: bool = False


def estimate_for(request: preferred.Request, estimator: Estimator | None) -> Estimate | None:
    """None means that the request does not run a model, as when it lists files."""
    path = request.url.path
    if request.method != "POST" or not _MODEL_CALL.search(path):
        return None
    reply = 0 if path.rstrip("/").endswith("/embeddings") else _UNLIMITED_REPLY
    try:
        body = json.loads(request.content)
    except (ValueError, RecursionError, preferred.RequestNotRead):
        body = None
    if not isinstance(body, dict):
        size = request.headers.get("content-length", "")
        return Estimate(tokens_in(int(size)) if re.fullmatch("[0-9]{1,12}", size) else 0, reply)
    choices = count(body.get("n")) or 1
    limit = next(filter(None, (count(body.get(name)) for name in _LIMIT_FIELDS)), None)
    estimate = Estimate(
        input=_prompt_tokens([body[name] for name in _PROMPT_FIELDS if name in body]),
        output=choices * (limit or reply),
        limit=choices * limit if limit else math.inf,
        streams=body.get("stream") is True,
    )
    return _corrected(estimate, estimator(body)) if estimator else estimate


def tokens_in(size: int) -> int:
    """The tokens in that many bytes of text."""
    return math.ceil(size / _BYTES_PER_TOKEN)


def size_of(text: str) -> int:
    """The text's bytes in UTF-8."""
    return len(text) if text.isascii() else len(text.encode(errors="replace"))


def count(value: object) -> float | None:
    """A count of tokens from someone else's JSON, or None if it cannot be one."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value if 0 <= value < _LARGEST else None


def _prompt_tokens(values: list[Any]) -> int:
    """Keys count too. They are the text of a tool's schema, and stand for a message's framing."""
    size = tokens = 0
    while values:
        value = values.pop()
        if isinstance(value, str):
            size += size_of(value)
        elif isinstance(value, list):
            values.extend(value)
        elif not isinstance(value, dict):
            # A prompt may be given as a list of token numbers.
            tokens += value is not None
        elif value.get("type") in _ATTACHMENTS:
            tokens += _ATTACHMENT
        else:
            values.extend((*value, *value.values()))
    return tokens + tokens_in(size)


def _corrected(estimate: Estimate, given: object) -> Estimate:
    if not isinstance(given, Mapping) or given.keys() - {"input_tokens", "output_tokens"}:
        # What it gave is not shown, since that could be the prompt.
        raise UsageError(
            "estimate= must return a dict with the keys 'input_tokens', 'output_tokens' or both, "
            "and no others"
        )
    amounts = {name: checks.number(given[name], f"the estimate of {name!r}") for name in given}
    return replace(
        estimate,
        input=amounts.get("input_tokens", estimate.input),
        output=amounts.get("output_tokens", estimate.output),
    )
