"""From a file as it was saved, or standard input, to its text."""

import gzip
import io
import sys
import zlib
from pathlib import Path

from commonpool._inputs.errors import InputError
from commonpool._inputs.files import read_past
from commonpool._inputs.text import decode, printable

FILE_BYTES = 128 << 20

_GZIP = b"\x1f\x8b"
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ\x00": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


def read_text(path: Path) -> tuple[str, str]:
    """What to call the file in messages, and its text. The path `-` is standard input."""
    if str(path) == "-":
        source, data = "standard input", _read_input()
    else:
        source, data = printable(str(path)), read_past(path, FILE_BYTES)
    if data.startswith(_GZIP) and len(data) <= FILE_BYTES:
        data = _unpack(data, source)
    for mark, kind in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{source}: this is {kind}; save the trace as plain CSV")
    if len(data) > FILE_BYTES:
        raise InputError(
            f"{source}: a trace may be {FILE_BYTES >> 20} MiB at most, unpacked; split the file"
        )
    return source, decode(data, source)


def _read_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input; pipe the trace in, or give its path")
    return sys.stdin.buffer.read(FILE_BYTES + 1)


def _unpack(data: bytes, source: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            return file.read(FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(
            f"{source}: its gzip data is damaged or cut short; copy it again"
        ) from None
