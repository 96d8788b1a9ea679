"""Pools' status, shortened to fit one screen."""

import os
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

from commonpool._inputs.text import printable
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli import tables
from commonpool_broker.server.admin import wording

_NAME_A_POOL = "For its tenants, name a pool: commonpool status POOL --watch"
_CUT = "... more does not fit; leave out --watch to see all"


def fit(pools: Sequence[admin.PoolStatus], size: os.terminal_size) -> str:
    """Everything if it fits. Otherwise the warnings, and then as much of the tables as does."""
    # The last row of the screen holds the cursor.
    rows = size.lines - 1
    lines = "\n\n".join(map(tables.detail, pools)).split("\n")
    if _height(lines, size.columns) <= rows:
        return "\n".join(lines)
    pools_by_warning: dict[str, list[str]] = {}
    for pool in pools:
        for warning in wording.warnings(pool):
            pools_by_warning.setdefault(warning, []).append(printable(pool.name))
    lines = [
        f"{textwrap.shorten(', '.join(names), 200, placeholder=' ...')}: {warning}"
        for warning, names in pools_by_warning.items()
    ]
    if len(pools) == 1:
        lines += tables.detail(pools[0], warn=False).split("\n")
    else:
        lines += [_NAME_A_POOL, *tables.overview(pools).split("\n")]
    if _height(lines, size.columns) > rows:
        del lines[rows:]
        while lines and _height([*lines, _CUT], size.columns) > rows:
            lines.pop()
        lines.append(_CUT)
    return "\n".join(lines)


def _height(lines: list[str], columns: int) -> int:
    """The rows that lines take once the terminal has wrapped them."""
    return sum(cell_len(line) // columns + 1 for line in lines)
