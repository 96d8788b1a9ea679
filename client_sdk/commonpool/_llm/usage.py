"""Reads the tokens that a call used from its reply, as the reply goes by. There is no I/O here."""

import json
from typing import Any

from commonpool._llm.estimates import Estimate, count, size_of, tokens_in

# Of a longer reply, such as a batch of embeddings, only the end is kept. The usage comes last.
_LONGEST_BODY, _TAIL = 1 << 21, 1 << 16
_LAST_EVENTS = ("message_stop", "response.completed", "response.incomplete", "response.failed")
# Where a piece of a stream has what the model wrote, in any of the formats.
_OUTPUT_FIELDS = (
    *("content", "text", "refusal", "thinking", "reasoning", "reasoning_content", "partial_json"),
    *("tool_calls", "function_call", "function", "name", "arguments"),
)


class UsageMeter:
    """For a reply that cannot be read. The estimate stands."""

    def __init__(self, estimate: Estimate) -> None:
        #: Whether the reply has said that it is complete.
        self.ended = False
        self._estimate = estimate
        self._reported: dict[str, float] = {}

    def feed(self, data: bytes) -> None:
        """Takes the next piece of the body, after any decompression."""

    def used(self) -> tuple[float, float]:
        """The input and output tokens: as reported, or else the best guess so far."""
        reported = self._reported
        input_ = reported.get("prompt_tokens", reported.get("input_tokens"))
        output = reported.get("completion_tokens", reported.get("output_tokens"))
        if input_ is None:
            input_ = self._estimate.input
        else:
            # Anthropic lists cached input apart, and its limits count only what is written.
            input_ += reported.get("cache_creation_input_tokens", 0)
        return input_, self._guess_output() if output is None else output

    def _guess_output(self) -> float:
        return self._estimate.output

    def _note(self, usage: object) -> None:
        """Counts are running totals, and a later report may leave some out."""
        for name, value in _fields(usage).items():
            if (tokens := count(value)) is not None:
                self._reported[name] = tokens


class JsonMeter(UsageMeter):
    """For a reply that is one JSON object."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        self._body, self._is_whole = bytearray(), True

    def feed(self, data: bytes) -> None:
        self._body += data
        if len(self._body) > _LONGEST_BODY:
            self._body, self._is_whole = self._body[-_TAIL:], False

    def used(self) -> tuple[float, float]:
        body, self._body = self._body, bytearray()
        if self._is_whole:
            self._note(_fields(_parse(body)).get("usage"))
        elif (start := body.rfind(b'"usage"')) >= 0:
            self._note(_parse(body[start:].partition(b":")[2]))
        return super().used()


class EventMeter(UsageMeter):
    """For server-sent events. Until they report the output, it is estimated from their text."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate)
        self._line = bytearray()
        self._data: list[bytes] = []
        self._after_return = False
        self._output_size = 0

    def feed(self, data: bytes) -> None:
        if not data:
            return
        # A line ends with CR, LF or both, and the pair may be split between two pieces.
        start = self._after_return and data.startswith(b"\n")
        self._after_return = data.endswith(b"\r")
        for piece in data[start:].splitlines(keepends=True):
            self._line += piece
            if piece.endswith((b"\n", b"\r")):
                self._read_line(bytes(self._line).rstrip(b"\r\n"))
                self._line.clear()

    def _guess_output(self) -> float:
        return min(tokens_in(self._output_size), self._estimate.limit)

    def _read_line(self, line: bytes) -> None:
        if line.startswith(b"data:"):
            self._data.append(line.removeprefix(b"data:"))
        elif not line and self._data:
            data, self._data = b"\n".join(self._data).strip(), []
            event = _fields(_parse(data))
            self.ended |= data == b"[DONE]" or event.get("type") in _LAST_EVENTS
            self._read_event(event)

    def _read_event(self, event: dict[str, Any]) -> None:
        # Anthropic's first event has the input, and a count of output that is only a start.
        self._note(_fields(_fields(event.get("message")).get("usage")) | {"output_tokens": None})
        self._note(_fields(event.get("response")).get("usage"))
        self._note(event.get("usage"))
        values = [event.get("delta")]
        if isinstance(choices := event.get("choices"), list):
            values += [_fields(each).get(name) for each in choices for name in ("delta", "text")]
        while values:
            value = values.pop()
            if isinstance(value, str):
                self._output_size += size_of(value)
            elif isinstance(value, list):
                values.extend(value)
            elif isinstance(value, dict):
                values.extend(value[name] for name in _OUTPUT_FIELDS if name in value)


def meter_for(content_type: str, estimate: Estimate) -> UsageMeter:
    kind = content_type.partition(";")[0].strip().lower()
    if kind == "text/event-stream":
        return EventMeter(estimate)
    return JsonMeter(estimate) if kind.endswith("json") else UsageMeter(estimate)


def _parse(data: bytes | bytearray) -> object:
    """The JSON value at the start of the data, or None."""
    try:
        return json.JSONDecoder().raw_decode(data.decode(errors="replace").lstrip())[0]
    except (ValueError, RecursionError):
        return None


def _fields(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
