"""Operators' overrides of keys' limits. The books tell every replica of them."""

import math
from collections.abc import Mapping, Sequence

from commonpool._base.customers import digest_of
from commonpool._inputs.limits import RULES_PER_POOL
from commonpool._model.key_limits import GatewayLimit, KeyLimits, Override, limits_of
from commonpool._model.spec import PoolSpec
from commonpool_broker.model.documents import KEY, Document, KeyOverride
from commonpool_broker.model.keys import KeyCount
from commonpool_broker.replica.books_clock import BooksClock
from commonpool_broker.replica.kept import Kept

#: The end of an override that has none. The books cannot store infinity.
NO_END = 9e9
# A change is kept for at least this many seconds, for a replica that is out of touch meanwhile.
_LINGER = 3600.0


class KeyOverrides(Kept[KeyOverride]):
    """Gives each key's limits. Call `define` with the definition in force."""

    def __init__(self, spec: PoolSpec, clock: BooksClock) -> None:
        super().__init__(KeyOverride)
        self._clock = clock
        self._by_digest: dict[int, KeyOverride] = {}
        self.define(spec)

    def define(self, spec: PoolSpec) -> None:
        """Takes a new definition."""
        self._spec = spec
        # By plan, the digest of a key that has an override, and a gateway's limit.
        self._limits: dict[tuple[str, int, GatewayLimit | None], KeyLimits] = {}

    def of(self, digest: int, time: float) -> KeyOverride | None:
        """The override that applies to a key at that time by the books' clock, if one does."""
        override = self._by_digest.get(digest)
        return override if override and time < override.ends else None

    def has(self, key: str, now: float) -> bool:
        """Whether one applies to a key."""
        return bool(self._by_digest and self.of(digest_of(key), self._clock.time(now)))

    def in_force(self, now: float) -> list[KeyOverride]:
        """All that apply."""
        time = self._clock.time(now)
        return [each for each in self._by_digest.values() if time < each.ends]

    def limits(
        self, key: str | int, plan: str, time: float, own: GatewayLimit | None = None
    ) -> tuple[KeyLimits, bool]:
        """The limits of a key or its digest under a plan, and whether it has an override."""
        digest, override = 0, None
        if self._by_digest:
            digest = key if isinstance(key, int) else digest_of(key)
            override = self.of(digest, time)
        place = (plan if plan in self._spec.plans else "", digest if override else 0, own)
        if (limits := self._limits.get(place)) is None:
            given = override and Override(override.plan, override.quotas)
            if len(self._limits) > RULES_PER_POOL:
                # Descriptors can bring any number of limits.
                self._limits = {}
            limits = self._limits[place] = limits_of(self._spec, plan, given, own)
        return limits, override is not None

    def count_of(
        self,
        key: str,
        plan: str,
        amounts: Sequence[float],
        tenant: str,
        now: float,
        own: GatewayLimit | None = None,
    ) -> KeyCount:
        """What takes the amounts from a key."""
        limits, has_override = self.limits(key, plan, self._clock.time(now), own)
        return KeyCount(key, amounts, limits, tenant, is_exempt=has_override)

    def set(self, key: str, given: Override, seconds: float, by: str, now: float) -> None:
        """Replaces a key's override for that long. At 0 it only removes the earlier one."""
        name, time = _name_of(key), self._clock.time(now)
        earlier, ends = self.each.get(name), min(time + seconds, NO_END) if seconds else 0.0
        rank = max(math.ceil(time * 1e6), earlier.rank + 1 if earlier else 0)
        self.each[name] = KeyOverride(rank, max(ends, time + _LINGER), ends, key, by, *given)
        self._index()

    def is_stored(self, key: str) -> bool:
        """Whether the books have the key's latest override."""
        return self._stored.get(name := _name_of(key)) == self.each.get(name)

    def inherit(self, earlier: "KeyOverrides") -> None:
        """Takes what the pool that this one replaces knew."""
        self.each = dict(earlier.each)
        self._index()

    def read(self, documents: Mapping[str, Document], time: float) -> bool:
        """Takes the books' documents, and says whether any override has changed."""
        before = self.each
        super().read(documents, time)
        if is_news := self.each != before:
            self._index()
        return is_news

    def _index(self) -> None:
        self._by_digest = {int(name.removeprefix(KEY), 16): o for name, o in self.each.items()}
        self._limits = {}


def _name_of(key: str) -> str:
    return f"{KEY}{digest_of(key):016x}"
