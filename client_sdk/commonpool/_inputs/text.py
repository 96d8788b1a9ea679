"""Users' text: reading it as it was saved, and showing it back safely."""

import codecs
from collections.abc import Collection

from commonpool._inputs.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
_QUOTED_LENGTH = 60
_LISTED_OPTIONS = 12


def decode(data: bytes, source: str) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and plain line feeds.

    A legacy code page is refused, since nothing in the file says which one it is.
    """
    encoding = _encoding(data)
    try:
        text = _line_feeds(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _line_feeds(data[: error.start].decode(encoding)).count("\n") + 1
        raise InputError(
            f"{printable(source)}:{line}: byte 0x{data[error.start]:02x} is not {encoding} text; "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{printable(source)}:{line}: a zero byte is not text; save the file as plain UTF-8"
        )
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, mostly-ASCII UTF-16 shows as a zero in every second byte.
    head = data[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return "UTF-8"


def _line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """`text` with control and invisible characters escaped, for a terminal or one line of a log."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def excerpt(text: str) -> str:
    """`text` made printable and short enough for an error message."""
    return printable(text[:_QUOTED_LENGTH]) + ("..." if len(text) > _QUOTED_LENGTH else "")


def quote(text: str) -> str:
    """The `excerpt` of `text`, in double quotes."""
    return f'"{excerpt(text)}"'


def closest(word: str, options: Collection[str]) -> str | None:
    """The option of which `word` is most likely a misspelling, if any is near."""
    # It is slow to import, and is needed only for an error.
    import difflib

    folded = {option.casefold(): option for option in options}
    matches = difflib.get_close_matches(word[:256].casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, options: Collection[str]) -> str:
    """The remedy for a `word` that is not among `options`, as the end of an error message."""
    if match := closest(word, options):
        return f"did you mean {quote(match)}?"
    listed = ", ".join(excerpt(option) for option in list(options)[:_LISTED_OPTIONS])
    return f"use one of {listed}" + (", ..." if len(options) > _LISTED_OPTIONS else "")
