"""A log of JSON objects as a table. They stand one on a line, or in a list."""

import json
import re
from collections.abc import Iterator
from typing import Any

from commonpool._inputs.errors import InputError
from commonpool_broker.simulation.trace.table import TraceTable

_FIELDS, _DEEPEST = 1_000, 4
_START = re.compile(r'\s*(?:\[\s*)?\{\s*"')
_BETWEEN = re.compile(r"[\s,\[\]]*")
# Numbers stay text, so that they are read by the same rules as a CSV file's.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode


def is_json(text: str) -> bool:
    """Whether the text starts as JSON objects do."""
    return bool(_START.match(text))


def objects_in(text: str, source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object, after the line where it begins."""
    line, counted, place = 1, 0, 0
    while (gap := _BETWEEN.match(text, place)) and (place := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, place), place
        try:
            value, place = _decode(text, place)
        except json.JSONDecodeError as error:
            fault = f"this is not JSON ({error.msg}); mend the line, or remove it"
            raise InputError(f"{source}:{error.lineno}: {fault}") from None
        except RecursionError:
            raise InputError(f"{source}:{line}: this is nested too deeply; flatten it") from None
        if not isinstance(value, dict):
            raise InputError(f"{source}:{line}: this is not a JSON object; remove it")
        yield line, value


def read_json(text: str, source: str) -> TraceTable:
    """The header has every field of any object. A nested one is named like `usage.tokens`."""
    names: dict[str, None] = {}
    for line, each in objects_in(text, source):
        names |= dict.fromkeys(_flatten(each))
        if len(names) > _FIELDS:
            raise InputError(f"{source}:{line}: a log may have {_FIELDS:,} fields; drop some")

    def rows() -> Iterator[tuple[int, list[str]]]:
        for line, each in objects_in(text, source):
            fields = _flatten(each)
            yield line, [fields.get(name, "") for name in names]

    return TraceTable(source, 1, list(names), ",", rows)


def _flatten(fields: dict[str, Any], prefix: str = "", depth: int = 1) -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in fields.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            flat |= _flatten(value, f"{prefix}{name}.", depth + 1)
        elif isinstance(value, str | bool):
            flat[prefix + name] = str(value).strip()
    return flat
