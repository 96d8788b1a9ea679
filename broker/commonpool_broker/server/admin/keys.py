"""Shows and changes one key's counts and override, for the admin RPCs and the HTTP API alike."""

import math
from collections.abc import Iterable

from commonpool._base.clock import monotonic
from commonpool._base.customers import Customer, checked_key, digest_of
from commonpool._base.errors import UnavailableError, UsageError
from commonpool._inputs import limits
from commonpool._inputs.text import quote, suggest
from commonpool._inputs.units import UNLIMITED, is_unlimited
from commonpool._model.key_limits import Override, keyed_resources
from commonpool._model.quota_text import format_quota, parse_limit, window_name
from commonpool._model.spec import Plan, PoolSpec
from commonpool._model.windows import lowest
from commonpool._protocol.member import REVISION
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.books.store import Store
from commonpool_broker.model.documents import KeyOverride
from commonpool_broker.model.keys import Action
from commonpool_broker.replica.key_overrides import NO_END
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.admin.changes import OUT_OF_TOUCH, Author, Changes
from commonpool_broker.server.envoy.items import item_for_key


class KeyDesk:
    """Every call may raise the SDK's errors or BooksError. The caller has checked who is asking."""

    def __init__(self, store: Store, changes: Changes) -> None:
        self._store, self.changes = store, changes

    async def show(self, pool: Pool, key: str, plan: str = "") -> admin.KeyStatus:
        """The key as a call with that plan would find it."""
        key = _counted(pool, key, plan)
        # A quiet replica's view of overrides and of held slots can be seconds old.
        if not pool.roster.members and not await self.changes.exchange(pool):
            raise UnavailableError("this replica cannot reach its books in Redis")
        return await self._status(pool, key, plan, Action.CHECK)

    async def reset(self, pool: Pool, key: str, author: Author) -> admin.KeyStatus:
        """Starts its counts from zero."""
        key = _counted(pool, key, "")
        if pool.rules.in_slots:
            raise UsageError(
                "a key's slots are free only when its holds end; `commonpool evict` ends a holder"
            )
        self.changes.check(pool)
        status = await self._status(pool, key, "", Action.RESET)
        what = f"counts of key {key!r} in pool {pool.spec.name!r} reset"
        author.log(what, {"pool": pool.spec.name, "key": key})
        return status

    async def set(
        self,
        pool: Pool,
        key: str,
        plan: str,
        texts: Iterable[tuple[str, str]],
        seconds: float,
        author: Author,
    ) -> admin.KeyStatus:
        """Overrides its limits for so many seconds, or at 0 for good. No plan or limit ends it."""
        key = _counted(pool, key, plan)
        given, overrides = Override(plan, _read(pool.rules.spec, texts)), pool.overrides
        if any(given):
            _check_some_rule_gives(pool.spec, key)
        if plan and given.quotas:
            raise UsageError("an override has a plan or limits, and not both; give one of them")
        if not 0 <= seconds < math.inf or (seconds and not any(given)):
            raise UsageError("an override's time needs a plan or limits, and must be above 0")
        self.changes.check(pool)
        # The change must rank above the key's latest override, which we may not have read.
        if not await self.changes.exchange(pool):
            raise UnavailableError(OUT_OF_TOUCH)
        now = monotonic()
        if overrides.of(digest_of(key), pool.books_time(now)) is None:
            if not any(given):
                return await self._status(pool, key, "", Action.CHECK)
            if len(overrides.in_force(now)) >= limits.OVERRIDES_PER_POOL:
                raise UsageError(
                    f"the pool is at its limit of {limits.OVERRIDES_PER_POOL:,} overrides; unset "
                    "some, and have the app name a plan for those keys"
                )
        overrides.set(key, given, (seconds or math.inf) if any(given) else 0.0, author.by, now)
        listed = [f"{each.resource}={each.limit}" for each in _limits(given.quotas)]
        to = f"set to plan {plan!r}" if plan else f"set to {listed}" if listed else "unset"
        until = f" for {seconds:g} s" if seconds else ""
        fields = {"plan": plan or None, "limits": listed, "seconds": seconds or None}
        author.log(
            f"override of key {key!r} in pool {pool.spec.name!r} {to}{until}",
            {"pool": pool.spec.name, "key": key, **fields},
        )
        await self.changes.confirm(pool, lambda: overrides.is_stored(key))
        return await self._status(pool, key, "", Action.CHECK)

    async def _status(self, pool: Pool, key: str, plan: str, action: Action) -> admin.KeyStatus:
        spec, now, digest = pool.rules.spec, monotonic(), digest_of(key)
        item, nothing = item_for_key(pool.spec, key), [0.0] * len(spec.names)
        own = (item.resource, item.limit.quota) if item and item.limit else None
        plan = plan or (item.plan if item else "")
        count = pool.overrides.count_of(key, plan, nothing, "", now, own)
        status = admin.KeyStatus(key=key, plan=plan)
        if override := pool.overrides.of(digest, pool.books_time(now)):
            status.override.CopyFrom(describe_override(override))
            status.plan = override.plan if override.plan in spec.plans else plan
        if pool.rules.in_slots:
            held, counts = pool.roster.waiters.keys.totals(), count.limits.counts
            usage = [(c, held.get((digest, spec.names[c.resource]), 0.0), 0.0) for c in counts]
        else:
            asked, time = [count._replace(action=action)], pool.books_time(now)
            usage = list((await self._store.count_keys(spec, asked, time))[0].usage())
        usage.sort(key=lambda each: (each[0].resource, each[0].quota.period))
        for (index, quota, applies), used, resets_in in usage:
            entry = status.usage.add(resource=spec.names[index], used=used, resets_in=resets_in)
            entry.window, entry.shadow = window_name(quota) if quota.period else "", quota.shadow
            if applies:
                entry.limit, entry.left = format_quota(quota), max(quota.amount - used, 0.0)
        return status


def describe_override(override: KeyOverride) -> admin.KeyOverride:
    """As operators are shown it."""
    return admin.KeyOverride(
        key=override.key,
        plan=override.plan,
        limits=_limits(override.quotas),
        by=override.by,
        at=override.rank / 1e6,
        until=override.ends if override.ends < NO_END else None,
    )


def _limits(quotas: Plan) -> list[admin.KeyLimit]:
    return [
        admin.KeyLimit(resource=name, limit=limit)
        for name, own in quotas.items()
        for limit in [format_quota(quota) for quota in own] or [UNLIMITED]
    ]


def _counted(pool: Pool, key: str, plan: str) -> str:
    """Checks a key, and gives the one that the pool's rules count in its place."""
    spec = pool.rules.spec
    if not keyed_resources(spec):
        raise UsageError(f"pool {quote(spec.name)} counts no keys; give it `per_key` or `plans`")
    Customer(checked_key(key), plan).checked_for(spec.name, spec.plans, REVISION)
    item = item_for_key(pool.spec, key)
    return (item and item.key) or key


def _check_some_rule_gives(spec: PoolSpec, key: str) -> None:
    item = item_for_key(spec, key)
    if item and not item.key:
        raise UsageError(
            f"{quote(key)} names only a tenant or a plan, so it is no key; limit a tenant with its "
            "`max` or `quotas`"
        )
    if spec.is_only_for_rules and not item and not key.startswith("sha256:"):
        raise UsageError(
            f"no rule of pool {quote(spec.name)} matches {quote(key)}; write a descriptor's "
            "entries in order and with no spaces, as in org=acme,user=ann"
        )


def _read(spec: PoolSpec, texts: Iterable[tuple[str, str]]) -> Plan:
    keyed = keyed_resources(spec)
    given: dict[str, list[str]] = {}
    for name, text in texts:
        if name not in keyed:
            raise UsageError(
                f"pool {quote(spec.name)} counts no {quote(name)} for keys; {suggest(name, keyed)}"
            )
        given.setdefault(name, []).append(text)
    if sum(map(len, given.values())) > limits.KEY_COUNTS_PER_POOL:
        raise UsageError(f"an override may have {limits.KEY_COUNTS_PER_POOL} limits; give fewer")
    quotas, is_rate = {}, spec.policy != "binary"
    for name, own in given.items():
        try:
            quotas[name] = lowest(parse_limit(t, rate=is_rate) for t in own if not is_unlimited(t))
        except ValueError as error:
            raise UsageError(f"the limit of {quote(name)}: {error}") from None
        if len(own) > max(len(quotas[name]), 1):
            raise UsageError(f"{quote(name)} has two limits for one window; keep only one")
    return quotas
