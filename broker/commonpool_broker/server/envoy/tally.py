"""Takes what one request's descriptors ask of one tenant's limiter: all of it, or none."""

from collections.abc import Iterable, Mapping

from commonpool._base.customers import NOBODY, Customer
from commonpool._protocol.outcomes import Cause
from commonpool_broker.server.envoy.descriptors import Item, Use, add
from commonpool_broker.server.local.limiters import LocalLimiter, Verdict


class DescriptorTally:
    """Call `add` for each descriptor, then `take` unless the request is refused, then `settle`.

    The pool is charged once for a request, however many keys it counts for.
    """

    def __init__(self, limiter: LocalLimiter) -> None:
        self.limiter = limiter
        # By key. The empty key stands for the pool.
        self._uses: dict[str, dict[str, Use]] = {"": {}}
        self._verdicts: dict[str, Verdict] = {}

    def add(self, item: Item, resources: Iterable[str]) -> None:
        """Adds a descriptor, which is for those resources."""
        for name in resources:
            add(self._uses[""], name, item.use)
            if item.key and name in self.limiter.keyed:
                add(self._uses.setdefault(item.key, {}), name, item.use)

    async def take(self) -> bool:
        """Takes what is needed, up to the first refusal. Says whether there was none."""
        limiter, verdicts = self.limiter, self._verdicts
        whole = _needs(self._uses[""])
        if limiter.can_never_meet(whole):
            # The pool would save up for it, and the charge would then take as much again.
            verdicts[""] = limiter.refusal(whole)
            return False
        if len(self._uses) == 1:
            verdicts[""] = await limiter.take(whole, NOBODY, 0.0) if whole else limiter.glance()
            return verdicts[""].allowed
        # gRPC hands over one call at a time, so each would otherwise make a trip of its own.
        await limiter.gather()
        needs = {key: _needs(uses) for key, uses in self._uses.items() if key}
        # A key can go with the pool's permits in one step, if it needs the same amounts.
        keyed = {name: amount for name, amount in whole.items() if name in limiter.keyed}
        first = next((key for key, amounts in needs.items() if amounts == keyed and keyed), "")
        verdict = verdicts[""] = verdicts[first] = await limiter.take(whole, Customer(first), 0.0)
        for key, amounts in needs.items():
            if verdict.allowed and amounts and key != first:
                verdict = verdicts[key] = await limiter.count_key(amounts, key)
        return verdict.allowed

    def settle(self, allowed: bool) -> None:
        """Corrects what was taken to what the request counts for."""
        changes = {key: self._changes(key, allowed) for key in self._uses}
        of_pool, limiter = changes.pop(""), self.limiter
        # The pool counts as much of a charge as a key allows. One that refused is the tightest.
        keyed = {name: amount for name, amount in of_pool.items() if name in limiter.keyed}
        alike = [key for key, amounts in changes.items() if amounts == keyed]
        first = max(
            alike, key=lambda k: k in self._verdicts and self._verdicts[k].is_key_short, default=""
        )
        if of_pool:
            limiter.adjust(of_pool, first)
        for key, amounts in changes.items():
            if amounts and key != first:
                limiter.adjust_key(amounts, key)

    @property
    def cause(self) -> Cause | None:
        """Why it refused the request, if it did."""
        return next((each.cause for each in self._verdicts.values() if not each.allowed), None)

    def count(self, refused: Cause | None) -> None:
        """Counts the request for the metrics. One that was only a refund is no request."""
        uses, is_request = self._uses[""], any(use.needs for use in self._uses[""].values())
        counts = {name: _counts(use, refused is None) for name, use in uses.items()}
        if is_request:
            key = next((k for k, each in self._verdicts.items() if k and not each.allowed), "")
            self.limiter.count({name: max(n, 0.0) for name, n in counts.items()}, refused, key=key)
        if changes := {name: n for name, n in counts.items() if n < 0 or (n and refused)}:
            self.limiter.count_changes(changes)

    def outcome(self, item: Item, resource: str, allowed: bool) -> Verdict:
        """How one descriptor fared, and what is left of its resource after `settle`."""
        key = item.key if item.key and resource in self.limiter.keyed else ""
        of_pool = self._verdicts.get("") or self.limiter.glance()
        of_key = self._verdicts.get(key) if key else None
        left = of_pool.remaining.get(resource, 0.0)
        is_short = not of_pool.is_key_short and _is_short(of_pool, of_pool.remaining, resource)
        refusal = of_pool if is_short and item.use.needs else None
        key_left = {}
        if of_key and resource in of_key.key_remaining:
            had = of_key.key_remaining[resource]
            key_left[resource] = self._after(had, key, resource, of_key, allowed)
            if of_key.is_key_short and _is_short(of_key, of_key.key_remaining, resource):
                refusal = of_key if item.use.needs else None
        remaining = {resource: self._after(left, "", resource, of_pool, allowed)}
        usage = of_key.usage if of_key else ()
        if refusal is None:
            return Verdict(True, {}, 0.0, remaining, key_left, usage=usage)
        wait, cause = refusal.retry_after, refusal.cause
        return Verdict(False, {}, wait, remaining, key_left, cause, usage=usage)

    def _changes(self, key: str, allowed: bool) -> dict[str, float]:
        was_taken = key in self._verdicts and self._verdicts[key].allowed
        each = (
            (n, _counts(use, allowed) - use.needs * was_taken) for n, use in self._uses[key].items()
        )
        return {name: change for name, change in each if change}

    def _after(
        self, left: float, key: str, resource: str, verdict: Verdict, allowed: bool
    ) -> float:
        use = self._uses[key][resource]
        return max(left + use.needs * verdict.allowed - max(_counts(use, allowed), 0.0), 0.0)


def _needs(uses: dict[str, Use]) -> dict[str, float]:
    return {name: use.needs for name, use in uses.items() if use.needs}


def _counts(use: Use, allowed: bool) -> float:
    return use.if_allowed if allowed else use.if_refused


def _is_short(verdict: Verdict, left: Mapping[str, float], resource: str) -> bool:
    """Whether a refusal was for this resource. If none seems to be short, it was for all."""
    if verdict.allowed:
        return False
    short = [name for name, amount in verdict.amounts.items() if left.get(name, 0.0) < amount]
    return resource in (short or verdict.amounts)
