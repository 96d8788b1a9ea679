"""How `check` shows a descriptor rule. A path is that rule, after those above it."""

from collections.abc import Sequence

from commonpool._model.descriptors import DescriptorRule
from commonpool._model.quota_text import format_limits
from commonpool._model.spec import PoolSpec, QuotaSpec
from commonpool_broker.server.envoy.items import resource_of

_Path = Sequence[DescriptorRule]


def in_words(path: _Path, pool: PoolSpec) -> str:
    """Its entries, its limit, and whatever else it sets."""
    rule, limit = path[-1], path[-1].limit
    if limit:
        amount = f"{limit.requests:,} in each {limit.unit}" if limit.unit else "unlimited"
    else:
        amount = format_limits(quotas) if (quotas := _quotas(path, pool)) else "no limit of its own"
    facts = {
        amount: True,
        "shadow": limit and limit.is_shadow,
        "quota mode": rule.quota_mode,
        "one count for all values": any(each.share_threshold for each in path),
        f"named {limit and limit.name}": limit and limit.name,
        f"replaces {limit and ', '.join(limit.replaces)}": limit and limit.replaces,
        f"tenant {rule.tenant}": rule.tenant,
        f"plan {rule.plan}": rule.plan,
        f"counts {resource_of(rule, pool)}": len(pool.resources) > 1,
        "a cost is a charge": rule.charge,
        "a refused cost is free": rule.charge is False,
    }
    return f"{_entries(path)}: {'; '.join(fact for fact, holds in facts.items() if holds)}"


def in_json(path: _Path) -> dict[str, object]:
    """Its entries and its own limit."""
    limit = path[-1].limit
    return {
        "entries": [{"key": rule.key, "value": rule.value or None} for rule in path],
        "requests_per_unit": limit.requests if limit and limit.unit else None,
        "unit": (limit and limit.unit) or None,
        "shadow": bool(limit and limit.is_shadow),
    }


def doubt(path: _Path, pool: PoolSpec) -> str | None:
    """A warning for a rule that puts everyone under the limit that is meant for one key."""
    is_constant = all(rule.value and "*" not in rule.value and not rule.role for rule in path)
    if path[-1].limit or path[-1].plan or not (is_constant and (quotas := _quotas(path, pool))):
        return None
    return (
        f"all requests under the rule {_entries(path)} share one per_key limit of "
        f"{format_limits(quotas)}; if that is not meant, give the rule a rate_limit"
    )


def _entries(path: _Path) -> str:
    each = (f"{r.key}={r.value or '*'}" + f" (the {r.role})" * bool(r.role) for r in path)
    return ", ".join(each)


def _quotas(path: _Path, pool: PoolSpec) -> tuple[QuotaSpec, ...]:
    """Those of its plan or of `per_key`, unless it has no key."""
    if all(rule.role in ("tenant", "plan") for rule in path):
        return ()
    name = resource_of(path[-1], pool)
    per_key = pool.resources[pool.names.index(name)].per_key
    return pool.plans.get(path[-1].plan, {}).get(name, per_key)
