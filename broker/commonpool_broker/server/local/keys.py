"""Has the books count keys for this process's callers, with no member in between."""

import asyncio
from collections.abc import Sequence
from functools import partial

from commonpool._base.clock import monotonic
from commonpool._base.errors import UnavailableError
from commonpool_broker.model.keys import Action, KeyCount, KeyVerdict
from commonpool_broker.permits.keys import undoing
from commonpool_broker.replica.pool import Pool
from commonpool_broker.replica.replica import Replica

# While keys come in a crowd, each waits up to this many seconds to share a trip to Redis.
_GATHER = 0.002
_NO_VERDICT = "the broker could not count the key in time; check its Redis"


class _Asked:
    """One caller's counts."""

    __slots__ = ("counts", "done", "verdicts")

    def __init__(self, counts: Sequence[KeyCount]) -> None:
        self.counts = counts
        self.verdicts: list[KeyVerdict | None] = []
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()


class LocalKeys:
    """Use it only on the event loop."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._gathered: dict[Pool, list[_Asked]] = {}

    async def count(self, pool: Pool, counts: Sequence[KeyCount]) -> list[KeyVerdict]:
        """Raises UnavailableError. A caller that gets no verdicts has taken nothing."""
        if pool.health.outage:
            raise UnavailableError(pool.roster.obstacle.detail or pool.health.outage)
        asked = _Asked(counts)
        if (gathered := self._gathered.get(pool)) is not None:
            gathered.append(asked)
        elif pool.keys.is_crowded:
            self._gathered[pool] = [asked]
            asked.done.get_loop().call_later(_GATHER, self._send_gathered, pool)
        else:
            self._send(pool, [asked])
        try:
            await asked.done
            verdicts = [verdict for verdict in asked.verdicts if verdict is not None]
            if len(verdicts) < len(counts):
                raise UnavailableError(_NO_VERDICT)
        except BaseException:
            if len(asked.verdicts) == len(counts):
                self._take_back(pool, asked)
            raise
        return verdicts

    def undo(self, pool: Pool, count: KeyCount, verdict: KeyVerdict, *, went: bool = False) -> None:
        """Takes back a count if the books made it, or a part of one whose request went."""
        if verdict.allowed and count.action is Action.TAKE:
            if not went:
                pool.counters.keys.at(monotonic()).admitted.take_back(count.key)
            pool.keys.correct(undoing(count, verdict.at))
            self._replica.on_change(pool)

    def _send_gathered(self, pool: Pool) -> None:
        self._send(pool, self._gathered.pop(pool))

    def _send(self, pool: Pool, each: list[_Asked]) -> None:
        for asked in each:
            hear = partial(self._hear, pool, asked)
            for count in asked.counts:
                if pool.finished:
                    hear(None, 0.0)
                else:
                    pool.keys.ask(count, hear)
        self._replica.on_change(pool)

    def _hear(self, pool: Pool, asked: _Asked, verdict: KeyVerdict | None, now: float) -> None:
        asked.verdicts.append(verdict)
        if len(asked.verdicts) < len(asked.counts):
            return
        if asked.done.cancelled():
            self._take_back(pool, asked)
        else:
            asked.done.set_result(None)

    def _take_back(self, pool: Pool, asked: _Asked) -> None:
        verdicts, asked.verdicts = asked.verdicts, []
        for count, verdict in zip(asked.counts, verdicts, strict=True):
            if verdict is not None:
                self.undo(pool, count, verdict)
