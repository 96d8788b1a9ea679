"""Which quotas a key has. For each resource they come from the first of these that names it:

1. an operator's override,
2. a gateway's rule, or its descriptor's own limit,
3. the plan that the call names,
4. the resource's `per_key`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from commonpool._model.spec import Plan, PoolSpec, QuotaSpec
from commonpool._model.windows import window_of


class Override(NamedTuple):
    """What an operator has given one key: a plan of the pools file, or quotas of its own."""

    plan: str = ""
    quotas: Plan = MappingProxyType({})


#: A gateway's limit: the name of its resource, and its quota.
GatewayLimit = tuple[str, QuotaSpec]


class Count(NamedTuple):
    """One of the counts that are kept for a key."""

    resource: int
    quota: QuotaSpec
    #: False if only other plans have this window. It is counted, in case the key changes plan.
    applies: bool


@dataclass(frozen=True, eq=False)
class KeyLimits:
    """Two of these are equal only if they are the same object, so they are quick to look up."""

    spec: PoolSpec
    #: By resource.
    quotas: tuple[tuple[QuotaSpec, ...], ...]

    @cached_property
    def counts(self) -> tuple[Count, ...]:
        """The key's own quotas, and then the other windows of its pool.

        A shadow has a count of its own, without the calls that it would have refused.
        """
        own = [Count(n, quota, True) for n, each in enumerate(self.quotas) for quota in each]
        found = {(count.resource, window_of(count.quota)): count for count in own}
        for number, quotas in enumerate(self.spec.key_quotas):
            for quota in sorted(quotas, key=lambda quota: -quota.amount):
                plain = replace(quota, shadow=False)
                found.setdefault((number, window_of(plain)), Count(number, plain, False))
        return tuple(found.values())


def limits_of(
    spec: PoolSpec,
    plan: str = "",
    override: Override | None = None,
    own: GatewayLimit | None = None,
) -> KeyLimits:
    """A plan that the pool no longer has is passed over."""
    of_gateway = {own[0]: (own[1],)} if own else {}
    if override and override.plan in spec.plans:
        given = {**of_gateway, **spec.plans[override.plan]}
    else:
        given = {**spec.plans.get(plan, {}), **of_gateway}
    given.update(override.quotas if override else {})
    counted = {*keyed_resources(spec), *of_gateway}
    return KeyLimits(
        spec, tuple(given.get(r.name, r.per_key) * (r.name in counted) for r in spec.resources)
    )


def keyed_resources(spec: PoolSpec) -> list[str]:
    """The resources of which a key can have a limit."""
    each = zip(spec.resources, spec.key_quotas, strict=True)
    return [r.name for r, quotas in each if quotas or (spec.has_descriptors and r.rate)]


def count_names(resource: str, quotas: Iterable[QuotaSpec]) -> set[object]:
    """One for each count that a key needs for these quotas."""
    each = (same for quota in quotas for same in (quota, replace(quota, shadow=False)))
    return {(resource, window_of(quota)) for quota in each}
