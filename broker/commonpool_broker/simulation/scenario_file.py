"""A user's scenario, from YAML. docs/guides/simulation.md is its reference."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np

from commonpool import _config as config
from commonpool import costs
from commonpool._base.arrays import Array
from commonpool._config import Node
from commonpool._inputs import limits
from commonpool._inputs.text import quote, suggest
from commonpool._inputs.units import parse_amount, parse_number
from commonpool._model.spec import DEFAULT_TENANT, PoolSpec, ResourceSpec
from commonpool_broker.simulation.scenario import Cohort, Scenario

VERSION = "1"
MEMBERS = 1_000
#: The limit on agents × resources, summed over all members.
SHARES = 2_000_000
ROUNDS = 10_000_000
POWER = 16

_COST_KEYS = ("weight", "cost", "cost_of_sum")


def load_scenario(path: Path, seed: int) -> Scenario:
    """The scenario in the file at `path`, with its ranges drawn from `seed`."""
    root = config.load_document(path)
    version = root.named(limits.POOLS).get("version")
    if version and version.text() != VERSION:
        raise version.error(f"only version {VERSION} is known; write that, or upgrade commonpool")
    fields = root.fields(["pool", "members"], ["version", "rounds"])
    pool = config.read_pool(fields["pool"], "pool")
    for key, node, *_ in config.reserve_keys(fields["pool"], pool):
        raise node.error(f"a scenario has no limiters, so {key} would have no effect; remove it")
    rng = np.random.default_rng(seed)
    cohorts, room = [], SHARES // len(pool.resources)
    for name, node in fields["members"].named(MEMBERS).items():
        cohorts.append(_MemberEntry(node, pool, room, rng).cohort(name))
        room -= cohorts[-1].agents
    if not cohorts:
        raise fields["members"].error('has no members; add one, such as "web: {agents: 10}"')
    if "rounds" not in fields:
        return Scenario(pool, cohorts)
    return Scenario(pool, cohorts, fields["rounds"].read(partial(_parse_count, ROUNDS)))


class _MemberEntry:
    """One entry of `members`."""

    def __init__(self, node: Node, pool: PoolSpec, room: int, rng: np.random.Generator) -> None:
        self._node, self._pool, self._rng = node, pool, rng
        self._fields = node.fields([], ["agents", "tenant", "want", *_COST_KEYS])
        count = self._fields.get("agents")
        self._agents = count.read(partial(_parse_count, SHARES)) if count else 1
        if self._agents > room:
            raise (count or node).error(
                f"brings agents × resources above the limit of {SHARES:,}; use fewer agents"
            )

    def cohort(self, name: str) -> Cohort:
        of_sum = "cost_of_sum" in self._fields
        return Cohort(self._agents, self._cost(), self._want(), self._tenant(), of_sum, name)

    def _tenant(self) -> str:
        node, allow = self._fields.get("tenant"), self._pool.allow
        tenant = node.text() if node else DEFAULT_TENANT
        node = node or self._node
        node.check_name(tenant)
        if allow is not None and tenant not in allow:
            raise node.error(f"the pool does not allow {quote(tenant)}; {suggest(tenant, allow)}")
        return tenant

    def _want(self) -> dict[str, Array]:
        if "want" not in self._fields:
            return {}
        resources = {resource.name: resource for resource in self._pool.resources}
        wants = {}
        for name, node in self._by_resource(self._fields["want"]).items():
            wants[name] = self._each(node, partial(_parse_want, resources[name]))
            if self._pool.policy == "binary" and not np.isin(wants[name], (0, 1)).all():
                raise node.error("an agent of a binary pool holds one slot or none; write 0 or 1")
        return wants

    def _cost(self) -> costs.Cost | None:
        given = [key for key in self._fields if key in _COST_KEYS]
        if not given:
            return None
        node = self._fields[given[-1]]
        if len(given) > 1:
            raise node.error(f"cannot stand beside {quote(given[0])}; keep only one")
        if given == ["cost_of_sum"]:
            return costs.polynomial(self._terms(node), of_sum=True)
        if given == ["weight"]:
            if self._names_resources(node, lambda key: key in ("from", "to")):
                each = self._by_resource(node).items()
                return costs.weighted({name: self._each(own, _parse_weight) for name, own in each})
            return costs.weighted(self._each(node, _parse_weight))
        if self._names_resources(node, lambda key: not key[0].isalpha()):
            each = self._by_resource(node).items()
            return costs.polynomial({name: self._terms(own) for name, own in each})
        return costs.polynomial(self._terms(node))

    def _names_resources(self, node: Node, is_own_key: Callable[[str], bool]) -> bool:
        keys: Collection[str] = node.named(limits.RESOURCES_PER_POOL) if node.is_mapping else ()
        return bool(keys) and (set(keys) <= set(self._pool.names) or not any(map(is_own_key, keys)))

    def _by_resource(self, node: Node) -> dict[str, Node]:
        entries = node.named(limits.RESOURCES_PER_POOL)
        for name, entry in entries.items():
            if name not in self._pool.names:
                remedy = suggest(name, self._pool.names)
                raise entry.error(f"the pool has no such resource; {remedy}")
        return entries

    def _terms(self, node: Node) -> dict[float, Array]:
        if not node.is_mapping:
            raise node.error("is not a polynomial; write {power: coefficient}, as {2: 3} for 3x²")
        terms: dict[float, Array] = {}
        for key, entry in node.named(POWER).items():
            try:
                power = parse_number(key)
            except ValueError:
                power = 0.0
            if not 1 <= power <= POWER:
                raise entry.error(f"{quote(key)} is not a power; use a number from 1 to {POWER}")
            terms[power] = terms.get(power, 0.0) + self._each(entry, parse_number)
        if not np.all(sum(terms.values())):
            raise node.error("leaves an agent with no cost; give each a coefficient above 0")
        return terms

    def _each(self, node: Node, parse: Callable[[str], float]) -> Array:
        """One value for all agents, a list with one for each, or a range to draw them from."""
        if node.is_mapping:
            ends = node.fields(["from", "to"])
            low, high = ends["from"].read(parse), ends["to"].read(parse)
            if low > high:
                raise ends["to"].error('is below "from"; swap the two')
            return self._rng.uniform(low, high, self._agents)
        if not isinstance(node.raw.value, list):
            return np.full(self._agents, node.read(parse))
        values = [item.read(parse) for item in node.items(SHARES)]
        if len(values) != self._agents:
            raise node.error(
                f'has a length of {len(values):,}, and "agents" is {self._agents:,}; '
                "give one value for each agent"
            )
        return np.array(values)


def _parse_count(most: int, text: str) -> int:
    count = parse_number(text)
    if count.is_integer() and 1 <= count <= most:
        return int(count)
    raise ValueError(f"{quote(text)} is out of range; use a whole number from 1 to {most:,}")


def _parse_weight(text: str) -> float:
    if weight := parse_number(text):
        return weight
    raise ValueError(f"{quote(text)} is not above 0; to take nothing, set the want to 0")


def _parse_want(resource: ResourceSpec, text: str) -> float:
    value, rate = parse_amount(text)
    if value and rate != resource.rate:
        remedy = (
            f"add a period, as in {quote(text + '/s')}" if resource.rate else "remove the period"
        )
        raise ValueError(f"{quote(text)} must be a rate exactly when the capacity is; {remedy}")
    return value
