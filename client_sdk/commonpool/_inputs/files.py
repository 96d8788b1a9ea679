"""Reading the files that users name."""

import contextlib
from pathlib import Path

from commonpool._inputs.errors import InputError
from commonpool._inputs.text import printable

_LARGEST = 64 << 20


def read_past(path: Path, limit: int) -> bytes:
    """Reads up to `limit` + 1 bytes of a file, so that the caller can tell if it is too large."""
    try:
        with path.open("rb") as file:
            return file.read(limit + 1)
    except OSError as error:
        raise InputError(
            f"{printable(str(path))}: cannot be read ({error.strerror}); "
            "give the path of a file that this user may read"
        ) from None


def read_bytes(path: Path) -> bytes:
    """A file's contents, or an InputError."""
    data = read_past(path, _LARGEST)
    if len(data) > _LARGEST:
        raise InputError(f"{printable(str(path))}: is far too large; check the path")
    return data


def read_again(path: Path) -> bytes:
    """As `read_bytes`, for a secret that may be rotated, and so must not come from a pipe."""
    with contextlib.suppress(OSError):
        if path.is_fifo():
            raise InputError(
                f"{printable(str(path))}: is a pipe, which cannot be read again for rotation; "
                "give a file"
            )
    return read_bytes(path)
