"""Feeds a pool's counters with what its callers were told and what it has in use."""

from collections.abc import Iterable

from commonpool._model.quota_text import format_quota
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.seats import Seats
from commonpool_broker.model import columns as col
from commonpool_broker.model.keys import KeyCount, KeyVerdict
from commonpool_broker.policy.totals import Totals
from commonpool_broker.replica.counters import Counters
from commonpool_broker.replica.definition import Definition
from commonpool_broker.replica.limiters.pool_limiters import PoolLimiters


class Recorder:
    """It belongs to one `Pool`, while the counters outlive a restart of that pool."""

    def __init__(
        self, counters: Counters, seats: Seats, definition: Definition, limiters: PoolLimiters
    ) -> None:
        self._counters, self._seats = counters, seats
        self._definition, self._limiters = definition, limiters

    def count(self, tenant: str, counts: wire.Outcomes, now: float) -> None:
        """Takes what a member's callers were told, or raises ContractError."""
        self._counters.outcomes.tidy(self._seats.tenants, now)
        self._counters.outcomes.add(tenant, counts, self._definition.rules.spec, now)
        for key, refused in counts.refused_keys.items():
            self._counters.keys.at(now).refused.add(key, refused)

    def count_keys(
        self, admitted: Iterable[tuple[KeyCount, KeyVerdict]], stored: int | None, now: float
    ) -> None:
        """Takes the counts that the books admitted, and how many keys they have."""
        counters, spec = self._counters, self._definition.rules.spec
        span = counters.keys.at(now)
        if stored is not None:
            counters.keys.note_stored(stored, now)
        for count, verdict in admitted:
            if any(count.amounts):
                span.admitted.add(count.key)
            if shadow := verdict.limit:
                span.shadowed.add(count.key)
                cause = ("key", spec.names[shadow.resource], format_quota(shadow.quota))
                counters.outcomes.add_shadowed(count.tenant, cause, spec, now)

    def observe(self, totals: Totals, now: float) -> None:
        """Notes the books as they stand after a write."""
        self._counters.observe(self._definition.rules, self.with_spending(totals), now)
        rules, holdings = self._definition.rules, {}
        if not rules.is_rate.all():
            # An arriving seat is left out, since its old seat still counts the same.
            own = totals.by_replica[totals.own, :, col.HELD : col.PARKED + 1].sum(axis=1)
            each = zip(totals.tenants, (own * (1 - rules.is_rate)).tolist(), strict=True)
            holdings = {tenant: amounts for tenant, amounts in each if any(amounts)}
        self._counters.outcomes.hold(holdings, rules.spec.tenants, now)

    def with_spending(self, totals: Totals) -> Totals:
        """Adds what limiters do not spend, as of the latest write."""
        totals.unspent = self._limiters.unspent(totals)
        return totals
