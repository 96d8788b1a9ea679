"""A `descriptors` list, in a pool or in a file of envoyproxy/ratelimit."""

import json
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, get_args

import yaml

from commonpool._config.node import Node
from commonpool._config.quotas import why_no_reserve
from commonpool._inputs import limits
from commonpool._inputs.text import quote, suggest
from commonpool._model.descriptors import UNITS, DescriptorRule, Role, RuleLimit, RuleTree
from commonpool._model.spec import PoolSpec

_SWITCHES = ("quota_mode", "share_threshold", "detailed_metric", "value_to_metric")
_OF_RULE = ("value", "rate_limit", "descriptors", "shadow_mode", "metadata", *_SWITCHES)
_OF_LIMIT = ("unit", "requests_per_unit", "unlimited", "name", "replaces")
_ONLY_IN_POOLS = ("as", "tenant", "plan", "resource", "charge")
# envoyproxy/ratelimit lets any of its keys stand anywhere, and passes over one that is misplaced.
_ANYWHERE = ("domain", "key", *_OF_RULE, *_OF_LIMIT)
# It reads YAML 1.1, which has more words for true and false.
_TRUE, _FALSE = ("true", "yes", "on", "y"), ("false", "no", "off", "n")
_MOST_REQUESTS = 2**32 - 1
_TOP = DescriptorRule("")


def with_descriptors(node: Node, pool: PoolSpec, rules: RuleTree) -> PoolSpec:
    """The pool with those rules, or an error at `node` if it could not keep to them."""
    if lack := why_no_reserve(pool):
        raise node.error(f"rules need the reserve of pool {quote(pool.name)}, and {lack}")
    return replace(pool, descriptors=rules, has_descriptors=True)


class RuleReader:
    """Reads one pool's rules. With no pool, they are from a file of envoyproxy/ratelimit."""

    def __init__(self, pool: PoolSpec | None = None) -> None:
        #: What envoyproxy/ratelimit accepts, though it is likely to be a mistake.
        self.warnings: list[str] = []
        self._pool, self._count = pool, 0
        # The limits' names, and where each name in a `replaces` first stands.
        self._names, self._replaced = set[str](), dict[str, Node]()

    def tree(self, lists: Iterable[Node], above: DescriptorRule = _TOP, depth: int = 1) -> RuleTree:
        """The rules in those lists, as one level."""
        rules, places = [], dict[str, Node]()
        for node in (item for each in lists for item in _items(each)):
            self._count += 1
            if self._count > limits.RULES_PER_POOL:
                raise node.error(
                    f"is past the limit of {limits.RULES_PER_POOL:,} rules; use a rule with no "
                    "value or with a wildcard, or another domain"
                )
            if depth > limits.RULE_DEPTH:
                raise node.error(
                    f"rules nest more than {limits.RULE_DEPTH} deep; use fewer entries"
                )
            rules.append(rule := self._rule(node, above, depth))
            if first := places.get(rule.name):
                raise node.error(
                    f"the rule {quote(rule.name)} is already at {first.source}:{first.line}; "
                    "keep only one"
                )
            places[rule.name] = node
        for name, node in self._replaced.items() if depth == 1 else ():
            if name not in self._names:
                self._doubt(node, f"no limit is named {quote(name)}; check the spelling")
        return RuleTree(rules)

    def fields(self, node: Node, required: str, optional: Collection[str]) -> dict[str, Node]:
        """The keys of a mapping that have a value."""
        own = [*filter(None, [required]), *optional]
        fields = node.fields([], own if self._pool else dict.fromkeys([*own, *_ANYWHERE]))
        for key in [key for key in fields if key not in own]:
            text = "has no effect here, as in envoyproxy/ratelimit; check its indentation"
            self.warnings.append(str(fields.pop(key).error(text)))
        fields = {key: value for key, value in fields.items() if not _is_empty(value)}
        if required and required not in fields:
            raise node.error(f"the key {quote(required)} is missing or empty; give it a value")
        return fields

    def _rule(self, node: Node, above: DescriptorRule, depth: int) -> DescriptorRule:
        fields = self.fields(node, "key", _OF_RULE + _ONLY_IN_POOLS * bool(self._pool))
        settings: dict[str, Any] = {key: _switch(fields, key) for key in _SWITCHES}
        settings |= {key: getattr(above, key) for key in _ONLY_IN_POOLS[1:]}
        settings |= {key: fields[key].text() for key in ("key", "value") if key in fields}
        if "rate_limit" in fields:
            settings["limit"] = self._limit(fields["rate_limit"], _switch(fields, "shadow_mode"))
        elif _switch(fields, "shadow_mode"):
            self._doubt(
                fields["shadow_mode"],
                "has no effect on a rule with no rate_limit, nor on the rules below it; put it "
                "beside each rate_limit that it is for",
            )
        if "metadata" in fields:
            settings["metadata"] = _metadata(fields["metadata"])
        if self._pool:
            settings |= _of_pool(fields, self._pool)
        rule = DescriptorRule(**settings)
        if rule.share_threshold and "*" not in rule.name:
            raise fields["share_threshold"].error(
                "needs a value with a wildcard, such as files/*; add one, or remove share_threshold"
            )
        if "descriptors" not in fields:
            return rule
        return replace(rule, below=self.tree([fields["descriptors"]], rule, depth + 1))

    def _limit(self, node: Node, is_shadow: bool) -> RuleLimit:
        fields = self.fields(node, "", _OF_LIMIT)
        name = fields["name"].text() if "name" in fields else ""
        self._names.add(name)
        replaces = []
        for item in _items(fields["replaces"]) if "replaces" in fields else ():
            replaces.append(self.fields(item, "name", ())["name"].text())
            self._replaced.setdefault(replaces[-1], item)
            if replaces[-1] == name:
                raise item.error(f"{quote(name)} is this limit's own name; name another")
        unit = fields["unit"].text().lower() if "unit" in fields else ""
        if _switch(fields, "unlimited"):
            if unit in UNITS:
                raise fields["unit"].error('does not go with "unlimited: true"; remove one of them')
            return RuleLimit(0, "", name, tuple(replaces))
        if not unit:
            raise node.error('has no unit; add one, such as "unit: minute", or "unlimited: true"')
        if unit not in UNITS:
            raise fields["unit"].error(f"{quote(unit)} is not a unit; {suggest(unit, UNITS)}")
        if "requests_per_unit" not in fields:
            self._doubt(node, "has no requests_per_unit, so it refuses every request; add one")
        requests = _requests(fields["requests_per_unit"]) if "requests_per_unit" in fields else 0
        return RuleLimit(requests, unit, name, tuple(replaces), is_shadow)

    def _doubt(self, node: Node, fault: str) -> None:
        """An error in a pool's own rules, and a warning in that project's files."""
        if self._pool:
            raise node.error(fault)
        self.warnings.append(str(node.error(fault)))


def _is_empty(node: Node) -> bool:
    return node.is_null or node.raw.value == ""


def _items(node: Node) -> list[Node]:
    items = node.items(limits.RULES_PER_POOL)
    for item in items:
        if not item.is_mapping:
            raise item.error('is not a mapping; write each item as "- key: name"')
    return items


def _switch(fields: dict[str, Node], key: str) -> bool:
    if key not in fields or (word := fields[key].text().lower()) in _FALSE:
        return False
    return word in _TRUE or fields[key].switch()


def _requests(node: Node) -> int:
    text = node.text()
    try:
        # YAML 1.1 reads 010 as eight.
        number = int(text, 8 if text.isdecimal() and text[0] == "0" else 0)
    except ValueError:
        number = -1
    if not 0 <= number <= _MOST_REQUESTS:
        raise node.error(
            f"{quote(text)} is not a whole number from 0 to {_MOST_REQUESTS}; write only digits"
        )
    return number


def _metadata(node: Node) -> str:
    if not node.is_mapping:
        raise node.error('is not a mapping; write "name: value" pairs below it')
    try:
        return json.dumps(yaml.SafeLoader("").construct_document(node.raw), allow_nan=False)
    except (yaml.YAMLError, TypeError, ValueError):
        raise node.error(
            "has a value that JSON cannot hold, such as a date; put that in quotes"
        ) from None


def _of_pool(fields: dict[str, Node], pool: PoolSpec) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if "as" in fields:
        settings["role"] = role = fields["as"].choice(get_args(Role))
        if role in ("tenant", "plan") and role in fields:
            raise fields[role].error(f'does not go with "as: {role}"; remove one of them')
        if role != "key":
            settings[role] = ""
    if "tenant" in fields:
        fields["tenant"].check_name(tenant := fields["tenant"].text())
        if pool.allow is not None and tenant not in pool.allow:
            raise fields["tenant"].error(
                f"is not in the pool's allow; {suggest(tenant, pool.allow)}"
            )
        settings["tenant"] = tenant
    if "plan" in fields:
        if not pool.plans:
            raise fields["plan"].error("the pool has no plans; add this one under plans")
        settings["plan"] = fields["plan"].choice(pool.plans)
    if "resource" in fields:
        settings["resource"] = fields["resource"].choice([r.name for r in pool.resources if r.rate])
    if "charge" in fields:
        settings["charge"] = fields["charge"].switch()
    return settings
