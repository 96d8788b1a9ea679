"""The metric of descriptor rules: how many hits each had, and with what outcome."""

from collections import Counter
from collections.abc import Iterable, Sequence

from prometheus_client.core import CounterMetricFamily, Metric

from commonpool._inputs.text import printable
from commonpool._model.descriptors import DescriptorRule, Entries

# A pool has at most this many labels, and this many more with values that its callers chose.
_RULES, _WITH_VALUES = 1_000, 200
_LONGEST = 256
_OTHER = "(other)"


class RuleHits:
    """A Prometheus collector. Use it only on the event loop."""

    def __init__(self) -> None:
        # By pool, label and outcome.
        self._hits: dict[tuple[str, str, str], float] = {}
        self._labels: set[tuple[str, str]] = set()
        # By pool, and whether callers chose the label.
        self._sizes: Counter[tuple[str, bool]] = Counter()

    def add(
        self, pool: str, path: Sequence[DescriptorRule], entries: Entries, outcome: str, hits: float
    ) -> None:
        """Counts a descriptor's hits. With no path it matched no rule."""
        label = ".".join([rule.name for rule in path])[:_LONGEST]
        detailed = path and _with_values(path, entries)
        if detailed and self._has_room(pool, detailed, _WITH_VALUES):
            label = detailed
        elif not self._has_room(pool, label, _RULES):
            label = _OTHER
        place = (pool, label, outcome)
        self._hits[place] = self._hits.get(place, 0.0) + hits

    def collect(self) -> Iterable[Metric]:
        """The one family."""
        text = "Hits on each descriptor rule: within, over, shadowed, or unmatched with no rule."
        family = CounterMetricFamily(
            "commonpool_rule_hits", text, labels=("pool", "rule", "outcome")
        )
        for labels, hits in self._hits.items():
            family.add_metric(labels, hits)
        return [family]

    def _has_room(self, pool: str, label: str, most: int) -> bool:
        if (pool, label) in self._labels:
            return True
        if self._sizes[kind := (pool, most == _WITH_VALUES)] >= most:
            return False
        self._sizes[kind] += 1
        self._labels.add((pool, label))
        return True


def _with_values(path: Sequence[DescriptorRule], entries: Entries) -> str:
    """The label with the values that the rules ask for, or nothing if they ask for none."""
    is_detailed = path[-1].detailed_metric
    if not (is_detailed or any(rule.value_to_metric for rule in path)):
        return ""
    names = (
        f"{key}_{value}"
        if value and (is_detailed or rule.value_to_metric) and not rule.share_threshold
        else rule.name
        for rule, (key, value) in zip(path, entries, strict=True)
    )
    return printable(".".join(names)[:_LONGEST])
