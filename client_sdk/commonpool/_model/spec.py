"""A pool's definition, already checked. Amounts are per second and durations are in seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

DEFAULT_TENANT = "default"
#: Under `tenants`, it stands for each tenant that is not listed.
ANY_TENANT = "*"
#: The name under which a replica books its part of the reserve. No member can have it.
RESERVE = ""
#: The period of a quota by the month. One that slides must hold in the longest month.
MONTH = 31 * 86400.0


@dataclass(frozen=True)
class QuotaSpec:
    """At most `amount` in any `period` seconds, or in each such period of a zone's calendar."""

    amount: float
    period: float
    #: The name of that zone. The period is then a minute, an hour, a day, a week or `MONTH`.
    resets: str | None = None


@dataclass(frozen=True)
class ResourceSpec:
    """One resource. A policy's parameter that is None is tuned by the broker."""

    name: str
    capacity: float
    rate: bool = False
    target: float = 1.0
    alpha: float | None = None
    beta: float | None = None
    normalization: float | None = None
    omega: float | None = None
    tau: float | None = None
    #: In place of the pool's.
    burst: float | None = None
    #: For a rate, the seconds that its capacity was written over: 60 for `90k/min`.
    period: float = 1.0
    #: For a rate: the quotas of the whole pool, and those that are counted for each key.
    quotas: tuple[QuotaSpec, ...] = ()
    per_key: tuple[QuotaSpec, ...] = ()
    #: What followed the digits of its capacity, such as `k/min` or `Gi`. Amounts are shown in it.
    unit: str = ""


@dataclass(frozen=True)
class TenantSpec:
    """A tenant's standing in one pool. `min`, `max` and `quotas` are by resource name."""

    weight: float = 1.0
    min: Mapping[str, float] = field(default_factory=dict)
    max: Mapping[str, float] = field(default_factory=dict)
    quotas: Mapping[str, tuple[QuotaSpec, ...]] = field(default_factory=dict)


_NO_RULES = TenantSpec()


@dataclass(frozen=True)
class PoolSpec:
    """One pool. A `window` of None is all rounds, and an `allow` of None is every tenant."""

    name: str
    policy: str
    resources: tuple[ResourceSpec, ...]
    enforce: Literal["hard", "soft"] = "hard"
    round: float = 0.25
    lease: float = 10.0
    window: int | None = 1000
    burst: float = 1.0
    backoff: Literal["random", "expected"] = "random"
    fallback: Literal["stop", "keep"] = "stop"
    tenants: Mapping[str, TenantSpec] = field(default_factory=dict)
    allow: tuple[str, ...] | None = None
    #: Whether the capacity of its rates follows the provider's refusals.
    learn: bool = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The resources' names, in order."""
        return tuple(resource.name for resource in self.resources)

    @property
    def counts(self) -> bool:
        """Whether it has quotas of any kind, which only limiters can keep to."""
        tenants = any(any(tenant.quotas.values()) for tenant in self.tenants.values())
        return tenants or any(resource.quotas or resource.per_key for resource in self.resources)

    def tenant(self, name: str) -> TenantSpec:
        """A tenant's standing, whether or not it is listed."""
        if name == RESERVE:
            return _NO_RULES
        return self.tenants.get(name) or self.tenants.get(ANY_TENANT) or _NO_RULES

    def burst_of(self, resource: ResourceSpec) -> float:
        """The seconds of a rate that limiters may save up."""
        return self.burst if resource.burst is None else resource.burst
