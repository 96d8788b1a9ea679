"""Making and saving the pictures that `--plot` asks for."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from commonpool._inputs.errors import Failure
from commonpool._inputs.text import printable, quote

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")
_STYLE = {
    # Show names from the user as plain text, even if they contain dollar signs.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def plot_path(text: str) -> Path:
    """Checks a picture's path in advance, so that a long run does not fail when it saves."""
    path = Path(text)
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{quote(text)} must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir() or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{quote(text)} is not a file in a folder that can be written to")
    return path


@contextlib.contextmanager
def picture(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure of that size in inches, which is saved when the block ends."""
    # Importing matplotlib takes most of a second, which only a run with a picture should pay.
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise Failure(f"cannot write {printable(str(path))}: {error.strerror}") from None
