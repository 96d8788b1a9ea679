"""Takes charges and refunds to a key, to the quotas and to the rate, in that order.

Each passes on only the part of a charge that it allows. The rest is the key's or the tenant's debt.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from commonpool._inputs.text import quote
from commonpool._model.key_limits import GatewayLimit
from commonpool._model.spec import PoolSpec
from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.model.gossip import Credit
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict
from commonpool_broker.permits.keys import KeyQueue, undoing
from commonpool_broker.permits.quotas.takings import FRONT_ENDS
from commonpool_broker.permits.reserve import Reserve
from commonpool_broker.replica.key_overrides import KeyOverrides


class Correction(NamedTuple):
    """Amounts below zero are refunds."""

    tenant: str
    #: As for `Takings`.
    taker: str
    amounts: Amounts
    key: str = ""
    #: When its request was admitted, by the books' clock, if that is known.
    at: float | None = None
    #: Whether it leaves the pool alone.
    key_only: bool = False
    #: Whether a permit's id shows that the tenant took this much then, and has not refunded it.
    is_proven: bool = False
    plan: str = ""
    #: The limit that a gateway's rule gives its key.
    own: GatewayLimit | None = None
    #: Is told how much of each amount the key's and the tenant's limits allowed.
    on_counted: Callable[[Amounts], object] | None = None


class Corrector:
    """Keep `spec` the definition in force, and `peers` the other replicas that serve the pool."""

    def __init__(
        self,
        reserve: Reserve,
        keys: KeyQueue,
        overrides: KeyOverrides,
        spec: PoolSpec,
        warnings: dict[str, str],
    ) -> None:
        self.keys, self.overrides, self.spec = keys, overrides, spec
        self.peers: Sequence[int] = ()
        self._reserve, self._allotment, self._warnings = reserve, reserve.allotment, warnings
        # By tenant, the charges that are on their way to their keys, and in how many corrections.
        self._pending: dict[str, tuple[Amounts, int]] = {}

    def to_rate(self, tenant: str, amounts: Amounts, now: float) -> None:
        """Corrects the reserve. Call it before the quotas have counted the same charge."""
        left = at_least_zero(self._own_left(tenant, now))
        self._reserve.adjust(tenant, list(map(min, amounts, left)), now)

    def to_counts(self, correction: Correction, now: float) -> None:
        """As `Correction` in the protocol describes."""
        if not (correction.key and (self.spec.has_keys or correction.taker == FRONT_ENDS)):
            self._to_quotas(correction, now)
            return
        # Tenants share a key. So it is not charged what is beyond the tenant's own quotas, and is
        # not refunded that either.
        tenant = correction.tenant
        pending, number = self._pending.get(tenant, (self._reserve.nothing, 0))
        pairs = zip(correction.amounts, minus(self._own_left(tenant, now), pending), strict=True)
        sent = [
            min(n, max(left, 0.0)) if n > 0 else min(n - min(left, 0.0), 0.0) for n, left in pairs
        ]
        count = self.overrides.count_of(
            correction.key, correction.plan, sent, tenant, now, correction.own
        )
        count = count._replace(action=Action.CORRECT, spent_at=correction.at)
        most = (self._allotment.largest_charge((tenant, n)) for n in range(len(sent)))
        charged = at_least_zero(map(min, correction.amounts, most))
        self._pending[tenant] = (plus(pending, charged), number + 1)
        if not self.keys.correct(count, partial(self._hear, correction, count, charged)):
            self._hear(correction, count, charged, None, now)

    def credit(self, credit: Credit, now: float) -> None:
        """Refunds what this replica handed out, and asks the next one for the rest."""
        takings, time = self._allotment.takings, self._allotment.earliest(now)
        rest = [
            takings.refund((credit.tenant, resource), credit.taker, amount, credit.at, time)
            if amount > 0 and self._allotment.counting((credit.tenant, resource))
            else 0.0
            for resource, amount in enumerate(credit.amounts)
        ]
        if any(rest) and credit.route[1:]:
            self._reserve.gossip.pass_on(credit._replace(route=credit.route[1:], amounts=rest), now)

    def _own_left(self, tenant: str, now: float) -> Amounts:
        return [self._allotment.own_left(tenant, n, now) for n in range(len(self.spec.resources))]

    def _hear(
        self,
        correction: Correction,
        sent: KeyCount,
        charged: Amounts,
        verdict: KeyVerdict | None,
        now: float,
    ) -> None:
        """The key has counted what was sent, unless there is no verdict."""
        tenant, taker, amounts = correction[:3]
        pending, number = self._pending.pop(tenant)
        if number > 1:
            self._pending[tenant] = (minus(pending, charged), number - 1)
        # What both the key and the tenant count, and what is beyond the tenant's quotas.
        counted, beyond, for_rate = [], [], []
        for index, quotas in enumerate(sent.limits.quotas):
            amount = amounts[index] if amounts[index] < 0 else sent.amounts[index]
            if verdict is None:
                debt = max([0.0, *(amount - quota.amount for quota in quotas if not quota.shadow)])
            else:
                debt = max(verdict.debt[index], 0.0) if verdict.debt else 0.0
            counted.append(amount - debt)
            beyond.append(0.0 if debt else amounts[index] - amount)
            is_own = correction.own and correction.own[0] == self.spec.names[index]
            for_rate.append(max(counted[-1], 0.0) * bool(self.spec.key_quotas[index] or is_own))
            if debt:
                self._warn("a key of tenant", tenant, index, debt)
            if debt and not correction.key_only:
                self._allotment.note_key_debt(
                    (tenant, index), taker, amounts[index] - counted[-1], now
                )
        if correction.on_counted:
            correction.on_counted(counted)
        if correction.key_only:
            return
        if any(for_rate):
            self.to_rate(tenant, for_rate, now)
        # The key keeps only what the tenant's quotas allow, which others may be charging too.
        debts = at_least_zero(minus(list(sent.amounts), counted))
        take_back = partial(self._take_back, sent, verdict.at, debts) if verdict else None
        self._to_quotas(correction._replace(amounts=counted), now, take_back)
        if any(beyond):
            self._to_quotas(correction._replace(amounts=beyond), now)

    def _take_back(
        self, sent: KeyCount, at: float, debts: list[float], resource: int, amount: float
    ) -> None:
        """What was beyond the key's own limit is beyond the tenant's too, and goes with the cut."""
        amount, debts[resource] = amount + debts[resource], 0.0
        amounts = [amount * (n == resource) for n in range(len(sent.amounts))]
        self.keys.correct(undoing(sent._replace(amounts=amounts), at))

    def _to_quotas(
        self,
        correction: Correction,
        now: float,
        on_cut: Callable[[int, float], object] | None = None,
    ) -> None:
        allotment, (tenant, taker, amounts, _, at, key_only, is_proven, *_) = (
            self._allotment,
            correction,
        )
        if key_only or not allotment.of(tenant):
            return
        for resource, amount in enumerate(amounts):
            if amount > 0:
                if (debt := amount - max(allotment.own_left(tenant, resource, now), 0.0)) > 0:
                    self._warn("tenant", tenant, resource, debt)
                cut = on_cut and partial(on_cut, resource)
                allotment.charge((tenant, resource), taker, amount, now, cut)
            elif amount < 0 and is_proven and at is not None:
                allotment.cancel((tenant, resource), -amount, at)
        if min(amounts) < 0 and not is_proven:
            route = [self._reserve.replica, *self.peers]
            self.credit(Credit(route, tenant, taker, at_least_zero(-n for n in amounts), at), now)

    def _warn(self, who: str, tenant: str, resource: int, debt: float) -> None:
        # A key may be a secret, so it is not named.
        who = f"{who} {quote(tenant)}"
        self._warnings[who] = (
            f"{who} was charged {debt:,.6g} of {quote(self.spec.names[resource])} beyond its "
            "quota; that is its own debt, and the pool does not count it"
        )
