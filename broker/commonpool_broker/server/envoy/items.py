"""What each descriptor asks of its pool, by the pool's rules. There is no I/O here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from commonpool._inputs import limits
from commonpool._model.descriptors import DescriptorRule, Entries, RuleLimit
from commonpool._model.spec import PoolSpec
from commonpool_broker.server.envoy.descriptors import Descriptor, GatewayCall
from commonpool_broker.server.local.key_text import entries_of, key_of_entries, key_of_value

# Entries with these names have a meaning with no rule.
_KNOWN_NAMES = ("tenant", "resource", "key")


class Use(NamedTuple):
    """What a request does to one resource. Each is an amount."""

    #: What must be left for the request to go, and what it then takes.
    needs: float = 0.0
    takes: float = 0.0
    #: A cost that counts even if it is refused, since a charge after a response looks the same.
    if_refused: float = 0.0
    #: A cost that is known to be a charge, or below zero a refund.
    always: float = 0.0

    def beside(self, other: "Use") -> "Use":
        """Descriptors are views of one request, so the largest counts, and not their sum."""
        return Use(*(max(*pair, 0.0) + min(*pair, 0.0) for pair in zip(self, other, strict=True)))


# A plain hit that is refused takes nothing, or a flood of refusals would lock everyone out.
_PLAIN_HIT, _CHECK = Use(1.0, 1.0), Use(1.0)


class Item(NamedTuple):
    """One descriptor that counts. A text is empty where nothing names it."""

    tenant: str
    #: Empty for every rate.
    resource: str
    key: str
    use: Use
    #: Its own, or its rule's.
    limit: RuleLimit | None
    plan: str = ""
    #: The rule of each of its entries, if it matched.
    path: Sequence[DescriptorRule] = ()


def items_of(
    call: GatewayCall, spec: PoolSpec | None, has_override: Callable[[str], bool]
) -> list[Item | None]:
    """One for each descriptor, or None where the pool has rules and none is for it."""
    if spec is None or spec.descriptors is None:
        return [_by_names(each, call.hits) for each in call.descriptors]
    items = [_by_rules(each, call.hits, spec, has_override) for each in call.descriptors]
    if len(items) == 1:
        return items
    # A rule for all traffic names no tenant, and must not count the request for a second one.
    tenant = next((item.tenant for item in items if item and item.tenant), "")
    # A plan with no key of its own can only be meant for the others.
    plan = next((item.plan for item in items if item and item.plan and not item.key), "")
    replaced = {name for item in items if item and item.limit for name in item.limit.replaces}
    for place, item in enumerate(items if tenant or plan or replaced else ()):
        if item and item.limit and item.limit.name in replaced:
            item = item._replace(key="", limit=None)
        if item and not item.tenant and (item.path or item.limit):
            item = item._replace(tenant=tenant)
        items[place] = item._replace(plan=plan) if item and item.key and not item.plan else item
    return items


def resource_of(rule: DescriptorRule | None, spec: PoolSpec) -> str:
    """The one that a rule names, or else the pool's first rate."""
    return (rule and rule.resource) or next(each.name for each in spec.resources if each.rate)


def item_for_key(spec: PoolSpec, key: str) -> Item | None:
    """What the pool's rules make of the descriptor that a key spells, if one matches it.

    The item's own key is the one that is counted. It differs under `share_threshold` or `as`.
    """
    if not (spec.descriptors and spec.descriptors.match(entries := entries_of(key))):
        return None
    return _by_rules(Descriptor(entries), 0, spec, lambda _: True)


def _by_rules(
    descriptor: Descriptor, hits: int, spec: PoolSpec, has_override: Callable[[str], bool]
) -> Item | None:
    assert spec.descriptors is not None
    entries, limit = descriptor.entries, descriptor.limit
    if not (path := spec.descriptors.match(entries)):
        if _has_known_name(entries) and not spec.is_only_for_rules:
            return _by_names(descriptor, hits)
        if limit is None:
            return None
        use = _use(descriptor, hits, None)
        return Item("", resource_of(None, spec), key_of_entries(entries), use, limit)
    last, counted, key, tenant, plan, is_keyed = path[-1], [], "", "", "", False
    for rule, (name, value) in zip(path, entries, strict=True):
        # Of several rules that name a tenant or a plan, the lowest counts.
        tenant = value if rule.role == "tenant" else rule.tenant or tenant
        plan = value if rule.role == "plan" else rule.plan or plan
        key = key_of_value(value) if rule.role == "key" else key
        is_keyed |= rule.role not in ("tenant", "plan")
        if rule.role != "plan":
            counted.append((name, rule.value if rule.share_threshold and not limit else value))
    limit = limit or last.limit
    key = (key or key_of_entries(counted or entries)) if limit or is_keyed else ""
    if limit and not limit.unit:
        # An unlimited key is not counted at all, unless an operator has given it a limit.
        key, limit = (key, None) if has_override(key) else ("", limit)
    use = _use(descriptor, hits, last.charge)
    return Item(tenant, resource_of(last, spec), key, use, limit, plan, path)


def _by_names(descriptor: Descriptor, hits: int) -> Item:
    tenant = resource = key = ""
    others = []
    for name, value in descriptor.entries:
        if name == "tenant":
            tenant = value
        elif name == "resource":
            resource = value
        else:
            others.append((name, value))
    if len(others) == 1 and others[0][0] == "key":
        key = key_of_value(others[0][1])
    elif others or descriptor.limit:
        key = key_of_entries(others or descriptor.entries)
    return Item(tenant, resource, key, _use(descriptor, hits, None), descriptor.limit)


def _has_known_name(entries: Entries) -> bool:
    return any(name in _KNOWN_NAMES for name, _ in entries)


def _use(descriptor: Descriptor, hits: int, is_charge: bool | None) -> Use:
    """`hits` is that of the whole request."""
    stated = descriptor.hits
    if stated is None and hits <= 1 and not descriptor.is_refund:
        return _PLAIN_HIT
    amount = min(float(max(hits, 1) if stated is None else stated), limits.AMOUNT)
    if not amount:
        return _CHECK
    if descriptor.is_refund or is_charge:
        return Use(always=-amount if descriptor.is_refund else amount)
    return Use(amount, amount, amount * (is_charge is None))
