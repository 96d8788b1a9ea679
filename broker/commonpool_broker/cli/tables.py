"""Pools' status as text and as JSON."""

import json
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from commonpool._inputs.text import printable
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.server.admin import wording
from commonpool_broker.server.admin.plain import plain


def to_json(pools: Iterable[admin.PoolStatus], indent: int | None = 2) -> str:
    """As `--json` prints them."""
    return json.dumps({"pools": [plain(pool) for pool in pools]}, indent=indent)


def overview(pools: Sequence[admin.PoolStatus]) -> str:
    """One line for each resource of each pool."""
    rows = [
        [pool.name, pool.policy, str(pool.members), *row]
        for pool in pools
        for row in wording.resources(pool).rows
    ]
    return table(["POOL", "POLICY", "MEMBERS", *wording.resources(admin.PoolStatus()).header], rows)


def detail(pool: admin.PoolStatus, *, warn: bool = True) -> str:
    """A pool's resources and quotas, each tenant's part of them, and who is refused."""
    parts = (wording.resources, wording.quotas, wording.tenants, wording.requests)
    tables = "\n\n".join(table(*each) for part in parts if (each := part(pool)).rows)
    body = "\n".join([tables, *(wording.warnings(pool) if warn else ())])
    body = body.replace("\n", "\n  ").replace("\n  \n", "\n\n")
    return f"{printable(pool.name)}: {printable(', '.join(wording.facts(pool)))}\n  {body}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns of plain text. It is never wrapped or cut, so that a pipe gets it all."""
    # Rich's own tables take seconds for the thousands of rows that a list of members can have.
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(cell_len(row[n]) for row in cells if n < len(row)) for n in range(len(header))]
    padded = (
        (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=False))
        for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)
