"""Makes a key from whatever a gateway's own callers have sent.

An error would let their requests through, so any bytes of any length make a key.
"""

import hashlib
import re

from commonpool._inputs import limits
from commonpool._model.descriptors import Entries

_ESCAPES = str.maketrans({"\\": "\\\\", ",": "\\,", "=": "\\="})
_NEEDS_ESCAPES = re.compile(r"[\\,=]").search
_PAIR = re.compile(r"((?:\\.|[^\\,=])*)=((?:\\.|[^\\,=])*)(?:,|\Z)", re.DOTALL)


def key_of_entries(entries: Entries) -> str:
    """`name=value,name=value`. No two lists of entries have the same key."""
    text = ",".join([f"{_escaped(name)}={_escaped(value)}" for name, value in entries])
    return _within_limit(with_bytes_shown(text))


def key_of_value(value: str) -> str:
    """The key that the SDK and the API have for the same text, if they could have it."""
    if value and with_bytes_shown(value) == value:
        return _within_limit(value)
    return key_of_entries([("key", value)])


def entries_of(key: str) -> Entries:
    """The entries that have this key, or none."""
    pairs = (match.groups() for match in _PAIR.finditer(key))
    entries = [(_unescaped(name), _unescaped(value)) for name, value in pairs]
    return entries if key_of_entries(entries) == key else []


def with_bytes_shown(text: str) -> str:
    r"""Writes each byte that was not UTF-8 as in `\xe9`."""
    if text.isascii():
        return text
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def _escaped(text: str) -> str:
    return text.translate(_ESCAPES) if _NEEDS_ESCAPES(text) else text


def _unescaped(text: str) -> str:
    def meant(escape: re.Match[str]) -> str:
        return escape[2] or bytes.fromhex(escape[1]).decode("utf-8", "surrogateescape")

    return re.sub(r"\\(?:x([89a-f][0-9a-f])|([\\,=]))", meant, text)


def _within_limit(key: str) -> str:
    data = key.encode()
    return key if len(data) <= limits.KEY_BYTES else f"sha256:{hashlib.sha256(data).hexdigest()}"
