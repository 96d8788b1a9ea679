"""A pool's rules for the descriptors that a gateway sends. They match as envoyproxy/ratelimit's do.

A descriptor is a list of entries, and each entry is a key and a value. Its first entry picks a rule
at the top of the tree, its second picks one below that, and so on. At each level the exact value
comes first, then the first wildcard that fits, and then the rule with no value. There is no going
back, and a descriptor with an entry that picks nothing matches nothing.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from commonpool._model.spec import FIXED, QuotaSpec

#: In seconds. Windows are counted from the epoch, so a week starts on a Thursday.
UNITS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 30 * 86400.0,
    "year": 365 * 86400.0,
}

Entries = Sequence[tuple[str, str]]
Role = Literal["tenant", "plan", "key"]


@dataclass(frozen=True)
class RuleLimit:
    """A rule's `rate_limit`, or a descriptor's own `limit`. With no unit it is unlimited."""

    requests: int
    unit: str
    name: str = ""
    #: The names of the limits that do not apply to a request to which this one does.
    replaces: tuple[str, ...] = ()
    is_shadow: bool = False

    @cached_property
    def quota(self) -> QuotaSpec:
        """The same as a key's quota."""
        return QuotaSpec(float(self.requests), UNITS[self.unit], FIXED, self.is_shadow)


@dataclass(frozen=True)
class DescriptorRule:
    """One item of a `descriptors` list."""

    key: str
    #: Empty for any value. Each `*` stands for any text.
    value: str = ""
    limit: RuleLimit | None = None
    #: Whether it refuses a request only together with all of that request's other such rules.
    quota_mode: bool = False
    #: Whether all the values that fit its wildcard have one count.
    share_threshold: bool = False
    #: Whether its metric names the values of all entries, and whether it names its own entry's.
    detailed_metric: bool = False
    value_to_metric: bool = False
    #: As JSON.
    metadata: str = ""
    #: What its entry's value is, besides a part of the key.
    role: Role | None = None
    #: These four hold for the rules below it too, and are filled in from those above it.
    tenant: str = ""
    plan: str = ""
    resource: str = ""
    #: Whether a stated cost has already been used. None leaves it open.
    charge: bool | None = None
    below: "RuleTree | None" = None

    @property
    def name(self) -> str:
        """Its key and value as one text, which is what is matched and what metrics show."""
        return f"{self.key}_{self.value}" if self.value else self.key


class RuleTree:
    """The rules of one level. Finding one takes as long among 10,000 as among 10."""

    def __init__(self, rules: Iterable[DescriptorRule]) -> None:
        self.rules = tuple(rules)
        self._hash = hash(self.rules)
        self._named = {rule.name: rule for rule in self.rules}
        # By the text before a wildcard's first star and after its last: its place, and its parts.
        self._wildcards: dict[tuple[str, str], list[tuple[int, list[str]]]] = {}
        for place, rule in enumerate(self.rules):
            if len(parts := rule.name.split("*")) > 1:
                self._wildcards.setdefault((parts[0], parts[-1]), []).append((place, parts))
        self._end_lengths = {(len(start), len(end)) for start, end in self._wildcards}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RuleTree) and self.rules == other.rules

    def __hash__(self) -> int:
        return self._hash

    def match(self, entries: Entries) -> list[DescriptorRule]:
        """The rule of each entry, or none at all."""
        path = []
        level: RuleTree | None = self
        for key, value in entries:
            if level is None or (rule := level._pick(key, value)) is None:
                return []
            path.append(rule)
            level = rule.below
        return path

    def paths(self) -> Iterator[tuple[DescriptorRule, ...]]:
        """Every rule, each after those above it."""
        for rule in self.rules:
            yield (rule,)
            yield from ((rule, *path) for path in (rule.below.paths() if rule.below else ()))

    def _pick(self, key: str, value: str) -> DescriptorRule | None:
        name = f"{key}_{value}"
        if exact := self._named.get(name):
            return exact
        first = len(self.rules)
        for start, end in self._end_lengths:
            for place, parts in self._wildcards.get((name[:start], name[len(name) - end :]), ()):
                if place < first and _fits(name, parts):
                    first = place
        return self.rules[first] if first < len(self.rules) else self._named.get(key)


def _fits(text: str, parts: list[str]) -> bool:
    """For a text that is known to start with the first part and to end with the last."""
    at, end = len(parts[0]), len(text) - len(parts[-1])
    for part in parts[1:-1]:
        if (at := text.find(part, at, end)) < 0:
            return False
        at += len(part)
    return at <= end
