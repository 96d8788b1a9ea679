"""Pools' status as text and as JSON."""

import json
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from rich.console import Console
from rich.table import Table
from rich.text import Text

from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.inputs.text import printable
from commonpool_broker.inputs.units import format_amount, format_like

# Use is rounded to a percent, so a smaller excess over capacity would not show.
_VISIBLY = 1.005
# Plain text that is never wrapped or cut, whatever the terminal is, so that pipes get it all.
_PLAIN = Console(width=1 << 20, color_system=None, force_jupyter=False)


def to_json(pools: Iterable[admin.PoolStatus], indent: int | None = 2) -> str:
    """The RPC's own fields, with numbers as numbers and null for what is absent."""
    return json.dumps({"pools": [_plain(pool) for pool in pools]}, indent=indent)


def overview(pools: Sequence[admin.PoolStatus]) -> str:
    """One line for each resource of each pool."""
    rows = [
        [pool.name, pool.policy, str(pool.members), resource.name, *_amounts(resource)]
        for pool in pools
        for resource in pool.resources
    ]
    return table(["POOL", "POLICY", "MEMBERS", "RESOURCE", *_AMOUNTS], rows)


def detail(pool: admin.PoolStatus) -> str:
    """A pool's resources, and each tenant's part of them."""
    facts = [pool.policy, pool.enforce, f"round {pool.round}"]
    for count, word in (
        (pool.members, "member"),
        (pool.agents, "agent"),
        (pool.replicas, "replica"),
    ):
        facts.append(f"{count:,} {word}{'s' * (count != 1)}")
    lines = [table(["RESOURCE", *_AMOUNTS], [[r.name, *_amounts(r)] for r in pool.resources])]
    rows = [
        [
            *(tenant.name, f"{tenant.weight:g}", str(tenant.members), part.name),
            *(_amount(value, resource) for value in (part.want, part.granted)),
            part.limited_by,
        ]
        for tenant in pool.tenants
        for part, resource in zip(tenant.resources, pool.resources, strict=True)
    ]
    if rows:
        header = ["TENANT", "WEIGHT", "MEMBERS", "RESOURCE", "WANT", "GRANTED", "LIMITED BY"]
        lines += ["", table(header, rows)]
    if pool.enforce == "hard" and any(r.granted > r.capacity * _VISIBLY for r in pool.resources):
        lines.append("Above capacity until holders acknowledge a cut or finish moving.")
    if pool.recovering:
        lines.append("Recovering: capacity that no member holds is kept back for one lease.")
    if pool.stale:
        lines.append("Out of date: this replica cannot reach Redis.")
    if pool.obstacle:
        lines.append(f"Members are told: {printable(pool.obstacle)}.")
    if pool.config_refused:
        lines.append("The config file is broken, so the last good one is in force; see the log.")
    body = "\n".join(lines).replace("\n", "\n  ").replace("\n  \n", "\n\n")
    return f"{printable(pool.name)}: {printable(', '.join(facts))}\n  {body}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns of plain text."""
    grid = Table.grid(padding=(0, 2))
    for row in (header, *rows):
        # As Text, a name with brackets or colons is not read as markup or an emoji.
        grid.add_row(*(Text(printable(cell)) for cell in row))
    lines = _PLAIN.render_lines(grid, pad=False)
    return "\n".join("".join(part.text for part in line).rstrip() for line in lines)


_AMOUNTS = ("CAPACITY", "WANT", "GRANTED", "USE", "")


def _amounts(resource: admin.ResourceStatus) -> list[str]:
    used = resource.used if resource.HasField("used") else resource.granted
    use = f"{used / resource.capacity:.0%}" if resource.capacity else "-"
    note = ""
    if resource.HasField("override"):
        when = datetime.fromtimestamp(resource.override.at, UTC).strftime("%Y-%m-%d %H:%M UTC")
        configured = format_amount(resource.configured, resource.rate)
        note = f"override by {resource.override.by} at {when}; the config has {configured}"
    capacity = format_amount(resource.capacity, resource.rate)
    return [
        capacity,
        _amount(resource.want, resource),
        _amount(resource.granted, resource),
        use,
        note,
    ]


def _amount(value: float, resource: admin.ResourceStatus) -> str:
    return format_like(value, resource.capacity, resource.rate)


def _plain(message: Message) -> dict[str, Any]:
    def convert(field: FieldDescriptor) -> Any:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            return None
        if field.is_repeated:
            return [_plain(item) for item in value]
        return _plain(value) if isinstance(value, Message) else value

    fields: Any = message.DESCRIPTOR.fields
    return {field.name: convert(field) for field in fields}
