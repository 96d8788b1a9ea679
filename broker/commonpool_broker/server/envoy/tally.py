"""Takes what one request's descriptors ask of their keys and of the pool: all of it, or none.

The pool is charged once for each tenant, however many keys the request counts for.
"""

import asyncio
import math
from collections.abc import Iterable
from functools import partial

from commonpool._base.clock import monotonic
from commonpool._base.customers import NOBODY
from commonpool._model.key_limits import GatewayLimit
from commonpool._model.quota_text import format_max_keys, format_quota
from commonpool._protocol.outcomes import Cause
from commonpool_broker.model.amounts import Amounts
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.envoy.items import Item, Use
from commonpool_broker.server.local.keys import LocalKeys
from commonpool_broker.server.local.limiters import LocalLimiter, Verdict

#: By resource.
Uses = dict[str, Use]


class KeyPart:
    """What a request does to one key."""

    __slots__ = ("count", "is_optional", "item", "limiter", "own", "uses", "verdict")

    count: KeyCount
    verdict: KeyVerdict

    def __init__(self, limiter: LocalLimiter, item: Item, own: GatewayLimit | None) -> None:
        self.limiter, self.item, self.own = limiter, item, own
        self.uses: Uses = {}
        #: Whether its rule has `quota_mode`.
        self.is_optional = bool(item.path and item.path[-1].quota_mode)

    @property
    def decides(self) -> bool:
        """A charge or a refund is never refused."""
        return any(use.needs for use in self.uses.values())

    @property
    def is_over(self) -> bool:
        """Whether its own limits refuse it."""
        return self.verdict.retry_after > 0 and self.decides


class Tally:
    """Call `add` for each descriptor, then `take`, and then in any case `settle`."""

    def __init__(self, pool: Pool, keys: LocalKeys) -> None:
        #: What the pool said to each tenant that was asked about.
        self.verdicts: dict[LocalLimiter, Verdict] = {}
        self.of_pool: dict[LocalLimiter, Uses] = {}
        self._pool, self._keys = pool, keys
        self._parts: dict[tuple[LocalLimiter, str, str, GatewayLimit | None], KeyPart] = {}
        # The parts that have a verdict.
        self._counted: list[KeyPart] = []

    def add(self, limiter: LocalLimiter, item: Item, resources: Iterable[str]) -> KeyPart | None:
        """Adds a descriptor, which is for those resources. Gives its key's part, if it has one."""
        of_pool, spec, part = self.of_pool.setdefault(limiter, {}), self._pool.rules.spec, None
        for name in resources:
            _add(of_pool, name, item.use)
            has_own = item.limit is not None and part is None
            if not (item.key and (has_own or spec.has_descriptors or name in limiter.keyed)):
                continue
            if part is None:
                own = (name, item.limit.quota) if item.limit else None
                place = (limiter, item.key, item.plan, own)
                if (part := self._parts.get(place)) is None:
                    part = self._parts[place] = KeyPart(limiter, item, own)
            _add(part.uses, name, item.use)
        return part

    async def take(self, *, may_go: bool) -> bool:
        """Says whether the request goes. Without `may_go` it only finds out what is left."""
        # Keys come first, so that a spent key's flood never touches the pool. While the pool is
        # refusing they are only checked at first, so that its refusals never touch the keys.
        checks_first = not may_go or any(limiter.is_short for limiter in self.of_pool)
        if not (await self._count_keys(takes=not checks_first) and may_go):
            return False
        for limiter, uses in self.of_pool.items():
            limited = limiter.limited
            needs = {name: use.needs for name, use in uses.items() if use.needs and name in limited}
            if not needs:
                continue
            # The pool would save up for such a request, and its charge would take as much again.
            is_hopeless = limiter.can_never_meet(needs)
            verdict = (
                limiter.refusal(needs) if is_hopeless else await limiter.take(needs, NOBODY, 0)
            )
            self.verdicts[limiter] = verdict
            if not verdict.allowed:
                return False
        return not checks_first or await self._count_keys(takes=True)

    def settle(self, went: bool, *, is_decided: bool = True) -> None:
        """Gives back what the request does not keep, and makes its charges and refunds."""
        names = self._pool.spec.names
        for limiter, verdict in self.verdicts.items():
            uses = self.of_pool[limiter]
            back = {name: uses[name].takes * went - n for name, n in verdict.amounts.items()}
            if verdict.allowed and any(back.values()):
                limiter.adjust(back)
        for part in self._counted:
            count, uses = part.count, part.uses
            if went:
                part.limiter.note_admission(count.key)
                if all(use.takes == use.needs for use in uses.values()):
                    continue
                kept = (uses[name].takes if name in uses else 0.0 for name in names)
                count = count._replace(
                    amounts=[max(n - k, 0.0) for n, k in zip(count.amounts, kept, strict=True)]
                )
            self._keys.undo(self._pool, count, part.verdict, went=went)
        if is_decided:
            self._charge(went)

    def count(self, went: bool) -> None:
        """Counts the request for the metrics. One that was only a charge or a refund is none."""
        cause, key = (None, "") if went else self._cause()
        for limiter, uses in self.of_pool.items():
            if any(use.needs for use in uses.values()):
                limiter.count({name: use.takes for name, use in uses.items()}, cause, key=key)

    async def _count_keys(self, *, takes: bool) -> bool:
        if not self._parts:
            return True
        parts = list(self._parts.values())
        counts = [self._count_of(part, takes) for part in parts]
        if len(parts) > 1:
            required = [n for n, part in enumerate(parts) if part.decides and not part.is_optional]
            order = [*required, *(n for n in range(len(parts)) if n not in required)]
            parts, counts = [parts[n] for n in order], [counts[n] for n in order]
            counts[0] = counts[0]._replace(together=max(len(required), 1))
        verdicts = await self._keys.count(self._pool, counts)
        for part, count, verdict in zip(parts, counts, verdicts, strict=True):
            part.count, part.verdict = count, verdict
        self._counted = parts
        return not self._refusing()

    def _count_of(self, part: KeyPart, takes: bool) -> KeyCount:
        pool, item, uses = self._pool, part.item, part.uses
        # As in envoyproxy/ratelimit, a check against a rule's limit passes until that is exceeded.
        amounts = [
            (use.takes if part.own and part.own[0] == name else use.needs)
            if (use := uses.get(name))
            else 0.0
            for name in pool.spec.names
        ]
        tenant = part.limiter.tenant
        count = pool.overrides.count_of(item.key, item.plan, amounts, tenant, monotonic(), part.own)
        is_taken = takes and any(use.takes for use in uses.values())
        return count if is_taken else count._replace(action=Action.CHECK)

    def _refusing(self) -> list[KeyPart]:
        """Rules with `quota_mode` refuse only if all of them do."""
        if not (over := [part for part in self._counted if part.is_over]):
            return over
        has_choice = any(p.is_optional and p.decides and not p.is_over for p in self._counted)
        return [part for part in over if not (part.is_optional and has_choice)]

    def _cause(self) -> tuple[Cause, str]:
        """The limit that refuses for longest, and its key."""
        of_pool = next((each for each in self.verdicts.values() if not each.allowed), None)
        part = max(self._refusing(), key=lambda part: part.verdict.retry_after, default=None)
        if part is None:
            first = next((part.item.key for part in self._parts.values()), "")
            return (of_pool.cause if of_pool else ("", "", "")), first
        spec, limit = self._pool.rules.spec, part.verdict.limit
        if limit is None:
            return ("key", next(iter(part.uses)), format_max_keys(spec.max_keys)), part.item.key
        return ("key", spec.names[limit.resource], format_quota(limit.quota)), part.item.key

    def _charge(self, went: bool) -> None:
        """The key with the least left is charged first, and the pool only as far as that allowed.

        So are the other keys, for a cost that may belong to a request which never went. Otherwise
        one customer's refused flood would lock out all who share a limit with them.
        """
        if not any(
            u.always or (u.if_refused and not went)
            for uses in self.of_pool.values()
            for u in uses.values()
        ):
            return
        # A call in which a key has refused a plain hit is a request, and no charge.
        may_be_charge = not went and all(
            any(use.if_refused for use in part.uses.values()) for part in self._refusing()
        )
        charged = [(part, _costs(part.uses, may_be_charge)) for part in self._parts.values()]
        charged = [(part, costs) for part, costs in charged if costs]
        of_pool = {limiter: _costs(uses, may_be_charge) for limiter, uses in self.of_pool.items()}
        for limiter, costs in of_pool.items():
            limiter.count_changes(costs)
        if not charged:
            self._charge_the_rest(of_pool, [], 1.0)
            return
        first, costs = min(charged, key=lambda each: self._part_left(*each))
        rest = of_pool[first.limiter]
        rest.update({name: rest.get(name, 0.0) - cost for name, cost in costs.items()})
        others = [part for part, _ in charged if part is not first]

        def on_counted(counted: Amounts) -> None:
            place = self._pool.spec.names.index
            part = min(
                (counted[place(n)] / cost for n, cost in costs.items() if cost > 0), default=1
            )
            follow = partial(self._charge_the_rest, of_pool, others, part, part * may_be_charge)
            # The replica is in the middle of a step.
            asyncio.get_running_loop().call_soon(follow)

        details = {"plan": first.item.plan, "own": first.own, "on_counted": on_counted}
        first.limiter.correct(costs, first.item.key, **details)

    def _charge_the_rest(
        self,
        of_pool: dict[LocalLimiter, dict[str, float]],
        parts: list[KeyPart],
        for_pool: float,
        for_keys: float = 0.0,
    ) -> None:
        """The last two are the fractions that count: of a charge, and of what may be one."""
        for limiter, costs in of_pool.items():
            if changes := {name: min(n, n * for_pool) for name, n in costs.items() if n}:
                limiter.adjust(changes)
        for part in parts:
            if costs := _costs(part.uses, for_keys):
                details = {"plan": part.item.plan, "own": part.own, "key_only": True}
                part.limiter.correct(costs, part.item.key, **details)

    def _part_left(self, part: KeyPart, costs: dict[str, float]) -> float:
        """The fraction of the costs that a key had left."""
        left, place = part.verdict.remaining, self._pool.spec.names.index
        was_taken = part.verdict.allowed and part.count.action is Action.TAKE
        each = (left[place(name)] / cost + was_taken for name, cost in costs.items() if cost > 0)
        return min(each, default=math.inf)


def _add(uses: Uses, resource: str, use: Use) -> None:
    uses[resource] = uses[resource].beside(use) if resource in uses else use


def _costs(uses: Uses, of_refused: float) -> dict[str, float]:
    """Charges and refunds, with that fraction of the costs that count if a request is refused."""
    each = ((name, use.always + use.if_refused * of_refused) for name, use in uses.items())
    return {name: cost for name, cost in each if cost}
