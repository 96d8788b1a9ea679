"""What a pool's callers were told, as this replica's members report it."""

import math
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from commonpool._inputs import limits
from commonpool._model.quota_text import format_max_keys, format_quota, format_rate
from commonpool._model.spec import FIXED, PoolSpec
from commonpool._protocol.outcomes import MOST_CAUSES, MOST_KEYS, WAIT_BOUNDS, Cause
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.replica.claims import ContractError, read_key

#: Tenants of a pool that get series of their own. The rest are added up under one label.
NAMED_TENANTS = 50
OTHER_TENANTS = "(other)"
# Status covers this many seconds, in slices of the second.
_RECENT, _SLICE = 300.0, 10.0
# A refusal from this many seconds ago still shows what limits its tenant.
_LATELY = 30.0
#: The reason of refusals that came with none, as those of slots and of older SDKs do.
UNKNOWN: Cause = ("unknown", "", "")
# A tenant that has gone keeps its series for this long, so that a scrape sees its last counts.
_LINGER = 3600.0
_TIDY_GAP = 1.0
# Far above any real sum, and so low that no number of reports can add up to infinity.
_LARGEST = 1e40
# The limit of a gateway's rule, which may come with the descriptor and be in no file.
_OF_A_RULE = re.compile(rf"[0-9.]{{1,10}}[kMG]?/[0-9a-z]{{1,4}} {FIXED}").fullmatch


class OutcomeSeries:
    """The counts under one label. They only rise."""

    def __init__(self, resources: int) -> None:
        #: False for tenants that only hold shares, and so make no requests.
        self.has_callers = False
        self.admitted = self.refused = 0
        #: By resource: what was admitted, what has since been charged and refunded, and the sum of
        #: what was held times the seconds for which it was.
        self.amounts, self.charged, self.refunded, self.held = ([0.0] * resources for _ in range(4))
        self.refusals: Counter[Cause] = Counter()
        #: The admitted requests that shadow limits would have refused.
        self.shadowed: Counter[Cause] = Counter()
        #: As in `wire.Outcomes`.
        self.waits = [0] * len(WAIT_BOUNDS)
        self.waited = 0.0

    def add(self, counts: wire.Outcomes, refusals: Counter[Cause]) -> None:
        """Takes counts that have been checked."""
        self.admitted += counts.admitted
        self.refused += counts.refused
        self.waited += counts.waited
        for sums, amounts in (
            (self.amounts, counts.amounts),
            (self.charged, counts.charged),
            (self.refunded, counts.refunded),
        ):
            for index, amount in enumerate(amounts):
                sums[index] += amount
        for index, count in enumerate(counts.waits):
            self.waits[index] += count
        for cause, count in refusals.items():
            _count(self.refusals, cause, count)


def _count(counts: Counter[Cause], cause: Cause, count: int) -> None:
    # A limit that keeps changing must not add series without end.
    has_room = cause in counts or len(counts) < MOST_CAUSES
    counts[cause if has_room else (*cause[:2], "")] += count


@dataclass(slots=True)
class _Slice:
    began: float
    admitted: int = 0
    refused: int = 0
    waited: float = 0.0
    #: By resource name.
    spent: dict[str, float] = field(default_factory=dict)
    refusals: Counter[Cause] = field(default_factory=Counter)
    shadowed: Counter[Cause] = field(default_factory=Counter)


@dataclass(slots=True)
class _TenantOutcomes:
    #: Its own, or the one that the other tenants share.
    series: OutcomeSeries
    since: float
    held_until: float = -math.inf
    slices: deque[_Slice] = field(default_factory=lambda: deque(maxlen=int(_RECENT / _SLICE) + 1))

    def slice_at(self, now: float) -> _Slice:
        if not self.slices or now >= self.slices[-1].began + _SLICE:
            self.slices.append(_Slice(now))
        return self.slices[-1]


class PoolOutcomes:
    """A tenant keeps the label that it first gets, or counts would jump between series."""

    def __init__(self, resources: int) -> None:
        #: By label.
        self.series: dict[str, OutcomeSeries] = {}
        #: What each tenant's members on this replica hold, other than rates.
        self.holdings: dict[str, list[float]] = {}
        self._resources, self._held_at = resources, 0.0
        self._tenants: dict[str, _TenantOutcomes] = {}
        self._tidy_at = -math.inf

    def add(self, name: str, counts: wire.Outcomes, spec: PoolSpec, now: float) -> None:
        """Takes a member's counts, or raises ContractError."""
        _check(counts, self._resources)
        tenant = self._tenants.get(name) or self._open(name, name in spec.tenants, now)
        tenant.series.has_callers = True
        if not (counts.admitted or counts.refused or counts.charged or counts.refunded):
            return
        refusals = _refusals(counts, spec, name)
        tenant.series.add(counts, refusals)
        latest = tenant.slice_at(now)
        latest.admitted += counts.admitted
        latest.refused += counts.refused
        latest.waited += counts.waited
        if len(latest.refusals) < MOST_CAUSES:
            latest.refusals.update(refusals)
        for amounts, sign in ((counts.amounts, 1), (counts.charged, 1), (counts.refunded, -1)):
            for resource, amount in zip(spec.names, amounts, strict=False):
                latest.spent[resource] = latest.spent.get(resource, 0.0) + sign * amount

    def add_shadowed(self, name: str, cause: Cause, spec: PoolSpec, now: float) -> None:
        """A shadow limit would have refused one of a tenant's requests."""
        tenant = self._tenants.get(name) or self._open(name, name in spec.tenants, now)
        _count(tenant.series.shadowed, cause, 1)
        _count(tenant.slice_at(now).shadowed, cause, 1)

    def hold(self, holdings: dict[str, list[float]], listed: Collection[str], now: float) -> None:
        """Counts what tenants have held until now, and takes what they hold from now on."""
        seconds, self._held_at = max(now - self._held_at, 0.0), now
        for name, amounts in self.holdings.items():
            tenant = self._tenants.get(name) or self._open(name, name in listed, now)
            series, tenant.held_until = tenant.series, now
            series.held = [had + n * seconds for had, n in zip(series.held, amounts, strict=True)]
        self.holdings = holdings

    def inherit(self, earlier: "PoolOutcomes", listed: Collection[str]) -> None:
        """Takes the last five minutes of a pool that had other resources. Series start at zero."""
        for name, tenant in earlier._tenants.items():
            self._open(name, name in listed, tenant.since).slices.extend(tenant.slices)

    def recent(self, names: Sequence[str], now: float) -> Iterator[admin.TenantRequests]:
        """For each tenant that has had callers in the last five minutes."""
        for name, tenant in self._tenants.items():
            if not (slices := [each for each in tenant.slices if now < each.began + _RECENT]):
                continue
            requests = admin.TenantRequests(
                tenant=name,
                admitted=as_count(sum(each.admitted for each in slices)),
                refused=as_count(sum(each.refused for each in slices)),
                waited=sum(each.waited for each in slices),
                spent={n: sum(each.spent.get(n, 0.0) for each in slices) for n in names},
                seconds=min(now - tenant.since, _RECENT),
            )
            counts: Counter[Cause] = sum((each.refusals for each in slices), Counter())
            lately: Counter[Cause] = sum(
                (each.refusals for each in slices if now < each.began + _LATELY), Counter()
            )
            for cause in counts.keys() - {UNKNOWN}:
                entry = requests.refused_by.add(reason=cause[0], resource=cause[1], limit=cause[2])
                entry.count, entry.lately = as_count(counts[cause]), as_count(lately[cause])
            shadowed: Counter[Cause] = sum((each.shadowed for each in slices), Counter())
            for (reason, resource, limit), count in shadowed.items():
                requests.shadowed_by.add(reason=reason, resource=resource, limit=limit, count=count)
            yield requests

    def tidy(self, seated: Collection[str], now: float) -> None:
        """Forgets the tenants that have no seat, and have had no caller for a long time."""
        if now < self._tidy_at or not self._tenants:
            return
        self._tidy_at, kept = now + _TIDY_GAP, {*seated, OTHER_TENANTS}
        for name in self._tenants.keys() - kept:
            slices = self._tenants[name].slices
            held_until = self._tenants[name].held_until
            if now >= max(slices[-1].began if slices else -math.inf, held_until) + _LINGER:
                del self._tenants[name]
                self.series.pop(name, None)

    def _open(self, name: str, is_listed: bool, now: float) -> _TenantOutcomes:
        if len(self._tenants) >= limits.TENANTS_PER_POOL and not is_listed:
            name = OTHER_TENANTS
        # Tenants from the config may come late, so as many again can have their own series.
        label = name if len(self.series) < NAMED_TENANTS * (1 + is_listed) else OTHER_TENANTS
        series = self.series.setdefault(label, OutcomeSeries(self._resources))
        return self._tenants.setdefault(name, _TenantOutcomes(series, now))


def as_count(number: int) -> int:
    """A sum of counts, within what a message can hold."""
    return min(number, 2**64 - 1)


def _refusals(counts: wire.Outcomes, spec: PoolSpec, tenant: str) -> Counter[Cause]:
    """A member's texts become labels, so only those that the pool's rules could give are kept."""
    refusals: Counter[Cause] = Counter()
    for each in counts.refusals:
        cause = (each.reason, "", "") if each.reason in ("paused", "unavailable") else UNKNOWN
        if each.reason in ("rate", "max", "quota", "key") and each.resource in spec.names:
            limits_ = _limits(spec, tenant, each.reason, spec.names.index(each.resource))
            is_known = each.limit in limits_ or (each.reason == "key" and _OF_A_RULE(each.limit))
            # A limit of a key that is not in the file is an override's.
            only = limits_[0] if len(limits_) == 1 and each.reason != "key" else ""
            cause = (each.reason, each.resource, each.limit if is_known else only)
        refusals[cause] += each.count
    refusals[UNKNOWN] += counts.refused - refusals.total()
    return +refusals


def _limits(spec: PoolSpec, tenant: str, reason: str, index: int) -> list[str]:
    resource, own = spec.resources[index], spec.tenant(tenant)
    if reason in ("rate", "max"):
        rate = resource.capacity if reason == "rate" else own.max.get(resource.name)
        return [] if rate is None else [format_rate(rate, resource.period)]
    if reason == "key":
        return [*map(format_quota, spec.key_quotas[index]), format_max_keys(spec.max_keys)]
    return list(map(format_quota, (*resource.quotas, *own.quotas.get(resource.name, ()))))


def _check(counts: wire.Outcomes, resources: int) -> None:
    lists = (counts.amounts, counts.charged, counts.refunded)
    if {*map(len, lists)} - {0, resources} or len(counts.waits) not in (0, len(WAIT_BOUNDS)):
        raise ContractError("outcomes need an amount for each resource, and a count for each wait")
    if not all(0 <= number <= _LARGEST for number in (*chain(*lists), counts.waited)):
        raise ContractError("outcomes have a number that is negative, NaN or too large")
    if sum(counts.waits) > counts.admitted:
        raise ContractError("outcomes have more waits than admitted requests")
    if len(counts.refusals) > MOST_CAUSES or sum(r.count for r in counts.refusals) > counts.refused:
        raise ContractError(f"outcomes have over {MOST_CAUSES} causes, or more than their refusals")
    keys = counts.refused_keys
    if len(keys) > MOST_KEYS or sum(keys.values()) > counts.refused:
        raise ContractError(f"outcomes have over {MOST_KEYS} keys, or more than their refusals")
    for key in keys:
        read_key(key)
