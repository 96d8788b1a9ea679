"""The `quotas`, `per_key` and `learn` keys of a pools file, and the pools that may have them."""

from collections.abc import Iterator
from functools import partial

from commonpool._config.node import Node
from commonpool._inputs import limits
from commonpool._inputs.text import quote
from commonpool._inputs.zones import parse_zone
from commonpool._model.quota_text import parse_quota, window_name
from commonpool._model.spec import PoolSpec, QuotaSpec


def read_quotas(node: Node, rate: bool) -> tuple[QuotaSpec, ...]:
    """One quota or a list of them, for a resource that must be a rate."""
    if not rate:
        raise node.error(
            "applies only to a rate; remove it, or give the capacity a period, as in 500/min"
        )
    quotas, lines = [], dict[str, int]()
    for item in node.amounts(limits.QUOTAS_PER_LIST):
        quotas.append(_quota(item))
        window = window_name(quotas[-1])
        if window in lines:
            raise item.error(
                f"the window {quote(window)} already has a quota, on line {lines[window]}; "
                "keep only the lower one"
            )
        lines[window] = item.line
    return tuple(quotas)


def _quota(node: Node) -> QuotaSpec:
    if not node.is_mapping:
        return node.read(parse_quota)
    fields = node.fields(["amount"], ["resets"], {"amount": "with its period, as in 100k/d"})
    zone = fields["resets"].read(parse_zone) if "resets" in fields else None
    return fields["amount"].read(partial(parse_quota, zone=zone))


def reserve_keys(node: Node, pool: PoolSpec) -> Iterator[tuple[str, Node, int]]:
    """Each key in use that only a reserve can enforce: its name, its value and how many quotas.

    `pool` is what was read from `node`.
    """

    def at(*keys: str) -> Node:
        found = node
        for key in keys:
            found = found.named(limits.TENANTS_PER_POOL)[key]
        return found

    for resource in pool.resources:
        for key, quotas in (("quotas", resource.quotas), ("per_key", resource.per_key)):
            if quotas:
                yield key, at("resources", resource.name, key), len(quotas)
    for name, tenant in pool.tenants.items():
        for resource_name, quotas in tenant.quotas.items():
            if quotas:
                yield "quotas", at("tenants", name, "quotas", resource_name), len(quotas)
    if pool.learn:
        yield "learn", at("learn"), 0


def check_reserve_keys(node: Node, pool: PoolSpec) -> None:
    """Refuses keys that this pool could not enforce, and more quotas than the limits allow."""
    lack = _why_no_reserve(pool)
    others = [resource.name for resource in pool.resources if not resource.rate]
    most = {"quotas": limits.QUOTAS_PER_POOL, "per_key": limits.KEY_QUOTAS_PER_POOL}
    totals = dict.fromkeys(most, 0)
    for key, value, count in reserve_keys(node, pool):
        if lack:
            raise value.error(f"needs the pool's reserve, and {lack}, or remove {key}")
        if key == "learn":
            continue
        if others:
            raise value.error(
                f"only limiters may join a pool with {key}, and {quote(others[0])} is not a rate; "
                "move that resource to a pool of its own"
            )
        totals[key] += count
        if totals[key] > most[key]:
            what = "per_key quotas" if key == "per_key" else "quotas, with its tenants',"
            raise value.error(
                f"brings the pool's {what} to {totals[key]}, and the limit is {most[key]}; "
                "remove some"
            )


def _why_no_reserve(pool: PoolSpec) -> str | None:
    if pool.policy == "binary":
        return "a binary pool has none; use the level policy with a rate"
    if not any(resource.rate for resource in pool.resources):
        return "a pool with no rate has none; give a capacity a period, as in 500/min"
    if pool.enforce == "soft":
        return 'a pool with "enforce: soft" has none; write "enforce: hard"'
    if pool.fallback == "keep":
        return 'a pool with "fallback: keep" has none; write "fallback: stop"'
    return None
