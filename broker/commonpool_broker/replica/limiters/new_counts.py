"""Finds the quotas that began from zero because a change of config left their count behind."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from commonpool._inputs.text import quote
from commonpool._model.quota_text import format_quota, window_name
from commonpool._model.spec import PoolSpec, QuotaSpec
from commonpool_broker.model.changes import starts_from_zero
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.quotas.quota import Quota


class _Earlier(NamedTuple):
    """A count that the books had when a quota began from zero."""

    name: str
    #: Its amount, its resource and its window, in words.
    text: str
    #: When nothing of it would count any more, by the books' clock.
    until: float


class NewCounts:
    """While replicas' files differ, the old quota stays in force beside the new one for a time."""

    def __init__(self, allotment: Allotment, warnings: dict[str, str]) -> None:
        self._allotment, self._warnings = allotment, warnings
        self._seen: set[str] = set()
        # By the name of a quota that began from zero: its tenant's counts then, and one that the
        # config has since dropped.
        self._earlier: dict[str, list[_Earlier]] = {}
        self._replaced: dict[str, _Earlier] = {}

    def replaced_by(self, quota: Quota, time: float) -> str:
        """The count that a quota has left behind, if that still matters."""
        left = self._replaced.get(quota.name)
        return left.text if left and time < left.until else ""

    def forget(self, quota: Quota) -> None:
        """An operator has set its count."""
        self._earlier.pop(quota.name, None)
        self._replaced.pop(quota.name, None)

    def look(self, spec: PoolSpec, time: float) -> None:
        """Call this after each read of the books."""
        quotas = self._allotment.quotas
        if not self._allotment.is_known or quotas.keys() == self._seen:
            return
        fresh = [q for name, q in quotas.items() if name not in self._seen and not q.spent(time)]
        stored, self._seen = sorted(self._allotment.accounts.names()), set(quotas)
        self._earlier = {name: each for name, each in self._earlier.items() if name in quotas}
        self._earlier |= {
            quota.name: list(self._counts_of(quota.tenant, stored)) for quota in fresh
        }
        in_use = {name for quota in quotas.values() for name in quota.names}
        self._replaced, known = {}, self._replaced
        for name, earlier in self._earlier.items():
            if left := next((e for e in earlier if e.name not in in_use and time < e.until), None):
                quota, self._replaced[name] = quotas[name], left
                what = f"{format_quota(quota.spec)} for {quote(spec.names[quota.resource])}"
                if name not in known:
                    self._warnings[name] = starts_from_zero(what, quota.tenant, left.text)

    def _counts_of(self, tenant: str, names: list[str]) -> Iterator[_Earlier]:
        start = f"[{json.dumps(tenant)},"
        for name in (name for name in names if name.startswith(start)):
            _, resource, period, zone = json.loads(name)
            spent = self._allotment.accounts.standing(name).spent
            if (amount := sum(spent.values())) > 0:
                window = window_name(QuotaSpec(0.0, period, zone))
                yield _Earlier(name, f"{amount:,.6g} of {quote(resource)} per {window}", max(spent))
