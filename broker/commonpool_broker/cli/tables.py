"""Pools' status as text and as JSON."""

import json
import math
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
from commonpool_broker.inputs.units import format_amount, format_in, parse_unit

# Use is rounded to a percent, so a smaller excess over capacity would not show.
_VISIBLY = 1.005
# Plain text that is never wrapped or cut, whatever the terminal is, so that pipes get it all.
_PLAIN = Console(width=1 << 20, color_system=None, force_jupyter=False)
_BROKEN = {
    "tokens": "A token file is broken, so the last good tokens are in force, removed ones too; "
    "see the log.",
    "certificate": "A TLS file is broken, so the last good certificate is in force; see the log.",
}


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


def detail(pool: admin.PoolStatus, *, warn: bool = True) -> str:
    """A pool's resources and quotas, and each tenant's part of them."""
    facts = [pool.policy, pool.enforce, f"round {pool.round}"]
    for count, word in (
        (pool.members, "member"),
        (pool.agents, "agent"),
        (pool.replicas, "replica"),
    ):
        facts.append(f"{count:,} {word}{'s' * (count != 1)}")
    lines = [table(["RESOURCE", *_AMOUNTS], [[r.name, *_amounts(r)] for r in pool.resources])]
    if quotas := _quota_rows(pool):
        header = ["QUOTA OF", "RESOURCE", "QUOTA", "SPENT", "LEFT", "RESETS"]
        lines += ["", table(header, quotas)]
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
    lines += warnings(pool) if warn else []
    body = "\n".join(lines).replace("\n", "\n  ").replace("\n  \n", "\n\n")
    return f"{printable(pool.name)}: {printable(', '.join(facts))}\n  {body}"


def warnings(pool: admin.PoolStatus) -> list[str]:
    """What is amiss with a pool, or with the replica that answered."""
    lines = overpromised(pool)
    if pool.enforce == "hard" and any(r.granted > r.capacity * _VISIBLY for r in pool.resources):
        lines.append("Above capacity until holders acknowledge a cut or finish moving.")
    if pool.recovering:
        lines.append("Recovering: capacity that no member holds is kept back for one lease.")
        if pool.quotas:
            lines.append("Until then, counts may lack spending that a replica has yet to put back.")
    if pool.HasField("paused_until"):
        lines.append(f"Paused until {_time(pool.paused_until)}: the provider refused a call.")
    if pool.stale:
        lines.append("Out of date: this replica cannot reach Redis.")
    if pool.obstacle:
        lines.append(f"Members are told: {printable(pool.obstacle)}.")
    if pool.config_refused:
        lines.append("The config file is broken, so the last good one is in force; see the log.")
    lines += [_BROKEN[source] for source in pool.broken_files if source in _BROKEN]
    return lines


def overpromised(pool: admin.PoolStatus) -> list[str]:
    """A warning for each resource that cannot give every tenant its minimum."""
    return [
        f"The tenants' minimums of {printable(r.name)} add up to {_amount(r.minimums, r)}, above "
        "its capacity. They shrink in proportion, and other tenants can get nothing."
        for r in pool.resources
        if r.capacity and r.minimums > r.capacity * (1 + 1e-9)
    ]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns of plain text."""
    grid = Table.grid(padding=(0, 2))
    for row in (header, *rows):
        # As Text, a name with brackets or colons is not read as markup or an emoji.
        grid.add_row(*(Text(printable(cell)) for cell in row))
    lines = _PLAIN.render_lines(grid, pad=False)
    return "\n".join("".join(part.text for part in line).rstrip() for line in lines)


def unit_of(resource: admin.ResourceStatus) -> str:
    """The unit to show a resource's amounts in. An older broker does not say how it was written."""
    if resource.HasField("unit"):
        return resource.unit
    return parse_unit(format_amount(resource.configured, resource.rate))


_AMOUNTS = ("CAPACITY", "WANT", "GRANTED", "USE", "")


def _amounts(resource: admin.ResourceStatus) -> list[str]:
    used = resource.used if resource.HasField("used") else resource.granted
    use = f"{used / resource.capacity:.0%}" if resource.capacity else "-"
    capacity = format_in(resource.capacity, unit_of(resource))
    if _is_lowered(resource):
        capacity = _amount(resource.capacity, resource)
    return [
        capacity,
        _amount(resource.want, resource),
        _amount(resource.granted, resource),
        use,
        _origin(resource),
    ]


def _is_lowered(resource: admin.ResourceStatus) -> bool:
    return resource.HasField("learned_fraction") and resource.learned_fraction < 1


def _origin(resource: admin.ResourceStatus) -> str:
    """Why the capacity is not the config's, if it is not."""
    notes, override = [], resource.override
    if _is_lowered(resource):
        notes.append(
            f"learned from refusals: {math.floor(resource.learned_fraction * 100 + 1e-9)}%"
        )
    if resource.HasField("override"):
        when = datetime.fromtimestamp(override.at, UTC).strftime("%Y-%m-%d %H:%M UTC")
        if notes:
            notes.append(f"of the {format_in(override.capacity, unit_of(resource))}")
        notes.append(f"override by {override.by} at {when}")
    configured = format_in(resource.configured, unit_of(resource))
    return f"{' '.join(notes)}; the config has {configured}" if notes else ""


def _amount(value: float, resource: admin.ResourceStatus) -> str:
    return format_in(value, unit_of(resource), 4)


def _quota_rows(pool: admin.PoolStatus) -> list[list[str]]:
    rows = []
    for quota in pool.quotas:
        counts = ["unknown", "unknown", "-"]
        if quota.HasField("spent"):
            counts = [_count(quota.spent), _count(quota.left), _resets(quota)]
        whose = f"tenant {quota.tenant}" if quota.tenant else "the pool"
        rows.append([whose, quota.resource, quota.quota, *counts])
    keyed = [(resource.name, quota) for resource in pool.resources for quota in resource.per_key]
    return rows + [["each key", name, quota, "-", "-", "-"] for name, quota in keyed]


def _count(value: float) -> str:
    return f"{value:,.3f}".rstrip("0").rstrip(".")


def _resets(quota: admin.QuotaStatus) -> str:
    if not quota.HasField("resets_at"):
        return "-"
    if quota.clears_at == quota.resets_at:
        return _time(quota.resets_at)
    return f"from {_time(quota.resets_at)} to {_time(quota.clears_at)}"


def _time(at: float) -> str:
    return datetime.fromtimestamp(math.ceil(at), UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def _plain(message: Message) -> dict[str, Any]:
    def convert(field: FieldDescriptor) -> Any:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            return None
        if field.is_repeated:
            return [_plain(item) if isinstance(item, Message) else item for item in value]
        return _plain(value) if isinstance(value, Message) else value

    fields: Any = message.DESCRIPTOR.fields
    return {field.name: convert(field) for field in fields}
