"""All of one broker process's pools, sans-IO."""

import difflib
import random
from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

from commonpool._model.spec import PoolSpec
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import TenantCounts
from commonpool_broker.permits.peers.pulse import Pulsed
from commonpool_broker.replica.agreement import shape_of
from commonpool_broker.replica.counters import Counters
from commonpool_broker.replica.pool import Pool


def _raise(pool: Pool, error: Exception) -> None:
    raise error


class Replica:
    """`on_change` is called when a pool may be due sooner.

    `on_fault` is called when a pool's own code raises. It should `restart` that pool.
    `on_denied` is called with the reason whenever a pool's `allow` turns a tenant away.
    """

    def __init__(
        self,
        rng: random.Random,
        on_change: Callable[[Pool], object],
        on_fault: Callable[[Pool, Exception], object] = _raise,
        on_denied: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.pools: dict[str, Pool] = {}
        self.rng = rng
        self.on_change = on_change
        self.on_fault = on_fault
        self._on_denied = on_denied
        #: Connected members, and seats with or without one, in all pools.
        self.members = TenantCounts()
        self.seats = TenantCounts()
        #: Weak, since a pool that is restarted after a fault never ends its pulse.
        self.pulsed: Pulsed = WeakKeyDictionary()

    def define(self, specs: Mapping[str, PoolSpec], now: float) -> list[Pool]:
        """Makes the pools match `specs`, and gives those that are new.

        A pool that is removed or changes shape is closed. Keep driving it until it has finished.
        """
        earlier = dict(self.pools)
        for name, pool in earlier.items():
            try:
                self._redefine(pool, specs.get(name), now)
            except Exception as error:
                self.on_fault(pool, error)
        opened = [self._open(spec) for name, spec in specs.items() if name not in self.pools]
        for pool in opened:
            if old := earlier.get(pool.spec.name):
                pool.inherit(old, now)
                pool.counters.history.inherit(old.counters.history, old.spec.names, pool.spec.names)
                pool.counters.outcomes.inherit(old.counters.outcomes, pool.spec.tenants)
        return opened

    def restart(self, pool: Pool, now: float) -> Pool | None:
        """Abandons a pool that cannot be trusted, and gives its successor unless it was closed.

        To the books this is the death of a replica, which is safe: the pool's row stays until it
        expires, and its members join the successor with their tickets and keep their grants.
        """
        pool.finished = True
        while pool.roster.members:
            _, member = pool.roster.members.popitem()
            member.end(wire.REASON_REJOIN, "the pool has been restarted after a fault")
            member.dismiss()
        pool.ledger.seats.abandon()
        if self.pools.get(pool.spec.name) is not pool:
            return None
        successor = self._open(pool.spec, pool.counters)
        successor.counters.restarts += 1
        successor.inherit(pool, now)
        return successor

    def deny(self, spec: PoolSpec, tenant: str) -> str | None:
        """Why a tenant that tries to use a pool may not, if it may not. It reports each denial."""
        if denial := _why_disallowed(spec, tenant):
            self._on_denied(denial)
        return denial

    def _redefine(self, pool: Pool, spec: PoolSpec | None, now: float) -> None:
        if spec is None or shape_of(spec) != pool.shape:
            self.pools.pop(pool.spec.name).close(now)
        elif spec != pool.spec:
            pool.definition.redefine(spec, now)
            for member in list(pool.roster.members.values()):
                # Ending one member can send away another, from which it was moving.
                is_seated = member.seat in pool.roster.members
                if is_seated and (detail := self.deny(spec, member.seat.tenant)):
                    pool.roster.end(member, wire.REASON_DENIED, detail)
        self.on_change(pool)

    def _open(self, spec: PoolSpec, counters: Counters | None = None) -> Pool:
        name, secret = self.rng.getrandbits(63), f"{self.rng.getrandbits(128):032x}"
        pool = self.pools[spec.name] = Pool(
            spec, Ledger(name, len(spec.resources), secret, self.seats), counters
        )
        pool.limiters.pulsed = self.pulsed
        return pool


def _why_disallowed(spec: PoolSpec, tenant: str) -> str | None:
    if spec.allow is None or tenant in spec.allow:
        return None
    return f"pool {spec.name!r} does not allow tenant {tenant!r}; add it to the pool's `allow`"


def why_unknown(name: str, tenant: str, pools: Mapping[str, Pool]) -> str:
    """Says that there is no such pool, and suggests one of `pools`. That can take milliseconds."""
    known = sorted(n for n, pool in pools.items() if not _why_disallowed(pool.spec, tenant))
    if close := difflib.get_close_matches(name, known[:200], n=1):
        return f"the broker has no pool {name!r}; did you mean {close[0]!r}?"
    others = f", or use one of: {', '.join(known[:10])}" if known else ""
    return f"the broker has no pool {name!r}; add it to the broker's config{others}"
