"""What a pool's callers were told, as this replica's members report it."""

import math
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from commonpool._protocol.outcomes import WAIT_BOUNDS
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.inputs import limits
from commonpool_broker.replica.claims import ContractError

#: Tenants of a pool that get series of their own. The rest are added up under one label.
NAMED_TENANTS = 50
OTHER_TENANTS = "(other)"
# Status covers this many seconds, in slices of the second.
_RECENT, _SLICE = 300.0, 10.0
# A tenant that has gone keeps its series for this long, so that a scrape sees its last counts.
_LINGER = 3600.0
_TIDY_GAP = 1.0
# Far above any real sum, and so low that no number of reports can add up to infinity.
_LARGEST = 1e40


class OutcomeSeries:
    """The counts under one label. They only rise."""

    def __init__(self, resources: int) -> None:
        self.admitted = self.refused = 0
        self.amounts = [0.0] * resources
        #: As in `wire.Outcomes`.
        self.waits = [0] * len(WAIT_BOUNDS)
        self.waited = 0.0

    def add(self, counts: wire.Outcomes) -> None:
        """Takes counts that have been checked."""
        self.admitted += counts.admitted
        self.refused += counts.refused
        self.waited += counts.waited
        for index, amount in enumerate(counts.amounts):
            self.amounts[index] += amount
        for index, count in enumerate(counts.waits):
            self.waits[index] += count


@dataclass(slots=True)
class _Slice:
    began: float
    admitted: int = 0
    refused: int = 0
    waited: float = 0.0


@dataclass(slots=True)
class _TenantOutcomes:
    #: Its own, or the one that the other tenants share.
    series: OutcomeSeries
    slices: deque[_Slice] = field(default_factory=lambda: deque(maxlen=int(_RECENT / _SLICE) + 1))


class PoolOutcomes:
    """A tenant keeps the label that it first gets, or counts would jump between series."""

    def __init__(self, resources: int) -> None:
        #: By label.
        self.series: dict[str, OutcomeSeries] = {}
        self._resources = resources
        self._tenants: dict[str, _TenantOutcomes] = {}
        self._tidy_at = -math.inf

    def add(self, name: str, counts: wire.Outcomes, now: float, *, is_listed: bool) -> None:
        """Takes a member's counts, or raises ContractError. A listed tenant is in the config."""
        _check(counts, self._resources)
        tenant = self._tenants.get(name) or self._open(name, is_listed)
        if counts.admitted or counts.refused:
            tenant.series.add(counts)
            if not tenant.slices or now >= tenant.slices[-1].began + _SLICE:
                tenant.slices.append(_Slice(now))
            latest = tenant.slices[-1]
            latest.admitted += counts.admitted
            latest.refused += counts.refused
            latest.waited += counts.waited

    def inherit(self, earlier: "PoolOutcomes", listed: Collection[str]) -> None:
        """Takes the last five minutes of a pool that had other resources. Series start at zero."""
        for name, tenant in earlier._tenants.items():
            self._open(name, name in listed).slices.extend(tenant.slices)

    def recent(self, now: float) -> Iterator[admin.TenantRequests]:
        """For each tenant that has had callers in the last five minutes."""
        for name, tenant in self._tenants.items():
            if slices := [each for each in tenant.slices if now < each.began + _RECENT]:
                yield admin.TenantRequests(
                    tenant=name,
                    admitted=as_count(sum(each.admitted for each in slices)),
                    refused=as_count(sum(each.refused for each in slices)),
                    waited=sum(each.waited for each in slices),
                )

    def tidy(self, seated: Collection[str], now: float) -> None:
        """Forgets the tenants that have no seat, and have had no caller for a long time."""
        if now < self._tidy_at or not self._tenants:
            return
        self._tidy_at, kept = now + _TIDY_GAP, {*seated, OTHER_TENANTS}
        for name in self._tenants.keys() - kept:
            slices = self._tenants[name].slices
            if not slices or now >= slices[-1].began + _LINGER:
                del self._tenants[name]
                self.series.pop(name, None)

    def _open(self, name: str, is_listed: bool) -> _TenantOutcomes:
        if len(self._tenants) >= limits.TENANTS_PER_POOL and not is_listed:
            name = OTHER_TENANTS
        # Tenants from the config may come late, so as many again can have their own series.
        label = name if len(self.series) < NAMED_TENANTS * (1 + is_listed) else OTHER_TENANTS
        series = self.series.setdefault(label, OutcomeSeries(self._resources))
        return self._tenants.setdefault(name, _TenantOutcomes(series))


def as_count(number: int) -> int:
    """A sum of counts, within what a message can hold."""
    return min(number, 2**64 - 1)


def _check(counts: wire.Outcomes, resources: int) -> None:
    if len(counts.amounts) not in (0, resources) or len(counts.waits) not in (0, len(WAIT_BOUNDS)):
        raise ContractError("outcomes need an amount for each resource, and a count for each wait")
    if not all(0 <= number <= _LARGEST for number in (*counts.amounts, counts.waited)):
        raise ContractError("outcomes have a number that is negative, NaN or too large")
    if sum(counts.waits) > counts.admitted:
        raise ContractError("outcomes have more waits than admitted requests")
