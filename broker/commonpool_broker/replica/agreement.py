"""The one definition that replicas work to while their config files differ."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, replace
from functools import lru_cache
from typing import Any

from commonpool_broker.model.records import Override, Row
from commonpool_broker.model.spec import PoolSpec, QuotaSpec, ResourceSpec, TenantSpec


class Agreement:
    """One replica's definition of a pool, the other replicas' definitions, and the overrides."""

    def __init__(self, spec: PoolSpec) -> None:
        #: This replica's definition, as its row has it.
        self.text = to_json(spec)
        self.overrides: Mapping[str, Override] = {}
        #: The overrides as the books last had them.
        self.stored: Mapping[str, Override] = {}
        self._others: set[str] = set()

    def in_force(self) -> PoolSpec:
        """The definition that every replica works to."""
        return agree({self.text, *self._others}, self.overrides)

    def unstored(self) -> dict[str, Override]:
        """The overrides that the books have lost, or have not had yet."""
        return {name: o for name, o in self.overrides.items() if o != self.stored.get(name)}

    def override(self, capacities: Mapping[str, float | None], by: str, stamp: float) -> float:
        """Sets capacities, or resets them with None. Gives the time that the overrides carry."""
        at = max([stamp, *(old.at + 1e-5 for old in self.overrides.values())])
        made = {name: Override(at, capacity, by) for name, capacity in capacities.items()}
        self.overrides = {**self.overrides, **made}
        return at

    def read(self, rows: Iterable[Row], stored: Mapping[str, Override]) -> bool:
        """Takes the serving replicas' rows and the books' overrides. Says if either is news."""
        others, overrides = {row.spec for row in rows}, dict(stored)
        for name, override in self.overrides.items():
            if name not in stored or override.at > stored[name].at:
                overrides[name] = override
        same = others | {self.text} == self._others | {self.text} and overrides == self.overrides
        self._others, self.overrides, self.stored = others, overrides, stored
        return not same


def shape_of(spec: PoolSpec) -> str:
    """The policy and the resources' names, which are fixed for the life of a seat."""
    return json.dumps([spec.policy, spec.names])


def to_json(spec: PoolSpec) -> str:
    """A definition as it stands in a row. Each replica applies its own `allow`."""
    return json.dumps(asdict(replace(spec, allow=None)), sort_keys=True, separators=(",", ":"))


def agree(texts: Iterable[str], overrides: Mapping[str, Override]) -> PoolSpec:
    """Merges definitions of one shape, the same way on every replica.

    The lowest capacity and the strictest enforcement hold, so a cut applies as soon as one replica
    has it. For the rest any one definition will do, as long as all pick the same.
    """
    specs = [_from_json(text) for text in sorted(texts)]
    resources = []
    for versions in zip(*(spec.resources for spec in specs), strict=True):
        capacity = min(version.capacity for version in versions)
        override = overrides.get(versions[0].name)
        if override is not None and override.capacity is not None:
            capacity = override.capacity
        resources.append(replace(versions[0], capacity=capacity))
    hard = any(spec.enforce == "hard" for spec in specs)
    return replace(specs[0], resources=tuple(resources), enforce="hard" if hard else "soft")


@lru_cache(maxsize=64)
def _from_json(text: str) -> PoolSpec:
    given = _known(PoolSpec, json.loads(text))
    given["resources"] = tuple(map(_resource, given["resources"]))
    given["tenants"] = {name: _tenant(tenant) for name, tenant in given["tenants"].items()}
    return PoolSpec(**given)


def _resource(given: dict[str, Any]) -> ResourceSpec:
    quotas: dict[str, Any] = {key: _quotas(given.get(key, ())) for key in ("quotas", "per_key")}
    return ResourceSpec(**_known(ResourceSpec, given) | quotas)


def _tenant(given: dict[str, Any]) -> TenantSpec:
    quotas = {name: _quotas(each) for name, each in given.get("quotas", {}).items()}
    return TenantSpec(**_known(TenantSpec, given) | {"quotas": quotas})


def _quotas(given: Iterable[dict[str, Any]]) -> tuple[QuotaSpec, ...]:
    return tuple(QuotaSpec(**_known(QuotaSpec, quota)) for quota in given)


def _known(kind: type, given: dict[str, Any]) -> dict[str, Any]:
    """Drops what a later release added, so that two releases can run side by side."""
    return {field.name: given[field.name] for field in fields(kind) if field.name in given}
