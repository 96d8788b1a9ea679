"""The books in Redis: writes, refreshes, counts for keys, the list of pools and notices."""

import asyncio
import json
import logging
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from commonpool_broker.books import codec, key_codec
from commonpool_broker.books.check import Findings, check
from commonpool_broker.books.faults import BooksError, damaged
from commonpool_broker.books.location import Location
from commonpool_broker.books.scripts import Scripts
from commonpool_broker.books.servers import TIMEOUT, Servers
from commonpool_broker.model.bulletin import Bulletin
from commonpool_broker.model.keys import KeyCount, KeyVerdict
from commonpool_broker.model.records import Notice, Refresh, Refreshed, Reply, Write
from commonpool_broker.model.spec import PoolSpec

_log = logging.getLogger(__name__)
# A subscription that has been quiet for this long is pinged, and after twice this it is dropped.
_QUIET = 1.0


class Registration(NamedTuple):
    """The list of pools that have ever run on this Redis."""

    now: float
    #: Since when the list has lost nothing.
    since: float
    #: The pools that were not on it.
    added: frozenset[str]


class Store:
    """Every call has a time limit, and raises BooksError for any fault."""

    def __init__(self, location: Location) -> None:
        self.location = location
        # Channels are shared by all of a server's databases.
        self._channel = f"commonpool:notices:{codec.FORMAT}:{location.db}"
        self._servers = Servers(location)
        self._scripts = Scripts()

    async def check(self) -> Findings:
        """Tries each command that is needed, and chooses the scripts that this server allows."""
        await self._servers.follow_primary()
        findings = await check(self._servers, self._channel)
        self._scripts = findings.scripts
        return findings

    async def exchange(self, pool: str, write: Write, seconds: float = TIMEOUT) -> Reply:
        """Applies a write to a pool's books."""
        key = codec.key_of(pool)
        words = (key, *codec.encode_write(pool, write, self._channel))
        raw = await self._servers.run(self._scripts.exchange, words, seconds)
        try:
            return codec.decode_reply(raw)
        except codec.DAMAGE as error:
            raise damaged(key, error) from None

    async def count_keys(
        self,
        spec: PoolSpec,
        counts: Sequence[KeyCount],
        books_time: float,
        seconds: float = TIMEOUT,
    ) -> list[KeyVerdict]:
        """Applies counts in order, in one trip. `books_time` is an estimate of Redis's clock."""
        if not counts:
            return []
        batch = key_codec.Batch(spec, counts, books_time)
        keys = [key_codec.prefix_of(spec.name) + "clock"]
        keys += [key_codec.redis_key(spec.name, count.key) for count in counts]
        words = (*keys, batch.encode())
        try:
            now, *answers = await self._servers.run(self._scripts.keys, words, seconds, len(keys))
        except BooksError as error:
            if not error.refused:
                raise
            # The check does not try these commands, since only pools with `per_key` need them.
            summary = "Redis refuses to count keys"
            message = f"{summary} ({error}); allow GET, SET and DEL, as docs/redis.md shows"
            raise BooksError(message, refused=True, summary=summary) from None
        if not answers:
            ahead = now / 1000 - books_time
            raise BooksError(f"Redis's clock is {ahead:.0f} s later than expected; try again")
        return [
            batch.verdict(now, int(wait), list(map(float, used)))
            for wait, *used in map(bytes.split, answers)
        ]

    async def publish(self, pool: str, news: Bulletin) -> None:
        """Sends a bulletin to every replica."""
        message = codec.encode_bulletin(pool, news)
        await self._servers.command(codec.key_of(pool), "PUBLISH", self._channel, message)

    def server_of(self, pool: str) -> Hashable:
        """Pools with the same answer can be refreshed in one call."""
        return self._servers.server_of(codec.key_of(pool))

    async def refresh(
        self, refreshes: Sequence[tuple[str, Refresh]], seconds: float = TIMEOUT
    ) -> list[Refreshed]:
        """Refreshes pools' rows in one trip. If one is refused, the write after it shows why."""
        calls = [codec.encode_refresh(pool, refresh) for pool, refresh in refreshes]
        replies = await self._servers.run_many(self._scripts.refresh, calls, seconds)
        return list(map(codec.decode_refreshed, replies))

    async def register(self, pools: Sequence[str], *, intact: bool = False) -> Registration:
        """Puts pools on the list, which also shows that the primary is there and takes writes."""
        await self._servers.follow_primary()
        words = (codec.REGISTRY_KEY, json.dumps(list(pools)), "1" if intact else "0")
        now, since, *added = await self._servers.run(self._scripts.register, words)
        return Registration(int(now) / 1e6, int(since) / 1e6, frozenset(map(bytes.decode, added)))

    async def listen(
        self, on_start: Callable[[], object], on_notice: Callable[[str, Notice | Bulletin], object]
    ) -> None:
        """Passes on notices until the subscription fails or the primary moves."""
        moves, pinged = self._servers.moves, False
        async with self._servers.subscription() as subscription:
            async with asyncio.timeout(TIMEOUT):
                await subscription.subscribe(self._channel)
            while moves == self._servers.moves:
                async with asyncio.timeout(_QUIET + TIMEOUT):
                    message = await subscription.get_message(timeout=_QUIET)
                    if message is None and pinged:
                        raise TimeoutError
                    if pinged := message is None:
                        await subscription.ping()
                    elif message["type"] == "subscribe":
                        on_start()
                    # An empty message is from another replica's check.
                    elif message["type"] == "message" and message["data"]:
                        _deliver(message["data"], on_notice)

    async def close(self) -> None:
        """Closes every connection."""
        await self._servers.close()


def _deliver(message: bytes, on_notice: Callable[[str, Notice | Bulletin], object]) -> None:
    try:
        pool, notice = codec.decode_notice(message)
    except codec.DAMAGE as error:
        _log.debug("ignoring a message in Redis that is not a notice: %r", error)
    else:
        on_notice(pool, notice)
