"""Whose each row is, and which resource it is for."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import closest, excerpt, quote
from commonpool._model.spec import DEFAULT_TENANT
from commonpool_broker.simulation.trace.cells import Names, Places, read_names
from commonpool_broker.simulation.trace.roles import TraceHints
from commonpool_broker.simulation.trace.table import Column, fold

AGENTS = 100_000
#: The one agent of a file that names no agents and no tenants.
EVERYONE = "all"


class Agents(NamedTuple):
    """Agents and their tenants, sorted by tenant and then by name, and each row's agent."""

    names: tuple[str, ...]
    tenants: tuple[str, ...]
    place: Places


def read_agents(columns: Mapping[str, list[Column]], rows: int, reading: TraceHints) -> Agents:
    """With no column of agents, each tenant has one."""
    agent = tenant = None
    if "tenant" in columns:
        (column,) = columns["tenant"]
        tenant = read_names(column, limits.TENANTS_PER_POOL, if_empty=DEFAULT_TENANT)
        for name in tenant.each:
            if fault := limits.name_fault(name):
                raise InputError(f"{column.source}: the tenant {quote(name)} {fault}; rename it")
    if "agent" in columns:
        agent = read_names(columns["agent"][0], AGENTS)
    for role, names in (("tenants", tenant), ("agents", agent)):
        if names and (twins := _look_alike(names.each)):
            reading.note(
                f"{' and '.join(map(quote, twins))} count as two {role}; if they are one, write "
                "its name the same way in every row"
            )
    return pair_up(agent or tenant or Names.one(EVERYONE, rows), tenant, reading)


def _look_alike(names: Iterable[str]) -> tuple[str, str] | None:
    """Two names that differ only in case, in the width of letters or in a mark at the end."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(fold(name).rstrip(".,;"), name)) != name:
            return other, name
    return None


def pair_up(agent: Names, tenant: Names | None, reading: TraceHints) -> Agents:
    """With no tenants given, an agent that has the name of a pool's tenant belongs to it."""
    pool = reading.pool
    listed = {*pool.tenants, *(pool.allow or ())} if pool else set()
    if tenant is None:
        own = [name if name in listed else DEFAULT_TENANT for name in agent.each]
        each, places = np.unique(np.array(own, object), return_inverse=True)
        tenant = Names(tuple(each), places[agent.place])
        if listed and not listed.intersection(own):
            reading.note("no row is of the pool's tenants; name theirs with --columns tenant=NAME")
    for name in tenant.each:
        if pool and pool.allow is not None and name not in pool.allow:
            raise InputError(
                f"pool {quote(pool.name)} does not allow the tenant {quote(name)}; add it to "
                "`allow`, drop its rows, or name the tenants' column with --columns tenant=NAME"
            )
    # Only these are looked at, since a search among many names is slow.
    for name in [name for name in tenant.each if name not in listed][:20]:
        if near := closest(name, listed.difference(tenant.each)):
            reading.note(f"the pool has no rules for {quote(name)}, but it has for {quote(near)}")
    pairs, place = np.unique(tenant.place * len(agent.each) + agent.place, return_inverse=True)
    if pairs.size > AGENTS:
        raise InputError(f"a trace may have {AGENTS:,} agents over all its tenants; merge some")
    tenants = [tenant.each[pair // len(agent.each)] for pair in pairs.tolist()]
    names = [agent.each[pair % len(agent.each)] for pair in pairs.tolist()]
    if max(Counter(names).values()) > 1:
        names = [f"{own}/{name}" for own, name in zip(tenants, names, strict=True)]
    return Agents(tuple(names), tuple(tenants), place)


def read_resources(columns: Mapping[str, list[Column]], rows: int, reading: TraceHints) -> Names:
    """Each row's resource, which is one of the pool's."""
    if "resource" not in columns:
        named = [column.name for column in columns.get("demand", ())]
        return Names.one(sole_resource(reading, named), rows)
    (column,) = columns["resource"]
    resources = read_names(column, limits.RESOURCES_PER_POOL)
    for place, name in enumerate(resources.each):
        if reading.pool and name not in reading.resources:
            remedy = f"add --capacity {excerpt(name)}=AMOUNT"
            if near := closest(fold(name), reading.resources):
                remedy += f", or write it as {quote(near)} if it is that"
            row = int((resources.place == place).argmax())
            raise column.error(row, f"{quote(name)} has no capacity; {remedy}")
    return resources


def sole_resource(reading: TraceHints, columns: list[str]) -> str:
    """The resource of a demand in columns with these names, where no column says which it is."""
    named = [name for name in reading.resources if [fold(name)] == columns]
    if not (resource := next(iter(named), reading.resource)):
        raise InputError(
            f"the file does not say which of {', '.join(map(excerpt, reading.resources))} its "
            "demand is for; name that one alone in --capacity, or add --columns resource=NAME"
        )
    return resource
