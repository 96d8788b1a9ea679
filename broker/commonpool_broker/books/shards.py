"""Which primary of a cluster has a key.

The library's cluster client is not used, because it cannot start while the first shard is silent.
"""

import asyncio
import logging
import math
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from redis.crc import key_slot

from commonpool._base.clock import monotonic
from commonpool_broker.books.faults import BooksError
from commonpool_broker.books.location import Address

_log = logging.getLogger(__name__)
# However many pools fail, the cluster is not asked more often than this.
_SHORTEST_GAP = 0.2


class Shards:
    """`ask(node)` gives that node's answer to CLUSTER SLOTS, or soon raises BooksError."""

    def __init__(self, seeds: Sequence[Address], ask: Callable[[Address], Awaitable[Any]]) -> None:
        self._seeds = set(seeds)
        self._nodes = set(seeds)
        self._ask = ask
        self._ranges: list[tuple[range, Address]] = []
        self._doubted: set[Address] = set()
        self._asking = asyncio.Lock()
        self._asked_at = -math.inf

    async def owner(self, key: str) -> Address:
        """Only a key whose shard is unknown or in doubt waits for the cluster to be asked."""
        slot = key_slot(key.encode())
        if (owner := self._find(slot)) is None or owner in self._doubted:
            async with self._asking:
                if monotonic() >= self._asked_at + _SHORTEST_GAP:
                    await self._learn()
        if (owner := self._find(slot)) is None:
            raise LookupError(f"no node of the cluster serves slot {slot}")
        return owner

    def last_owner(self, key: str) -> Address | None:
        """The owner when the cluster was last asked."""
        return self._find(key_slot(key.encode()))

    def doubt(self, node: Address) -> None:
        """A node has failed, or has sent us elsewhere."""
        self._doubted.add(node)

    def _find(self, slot: int) -> Address | None:
        return next((node for slots, node in self._ranges if slot in slots), None)

    async def _learn(self) -> None:
        *others, last = sorted(self._nodes, key=lambda n: (n in self._doubted, random.random()))
        for node in others:
            try:
                return self._take(node, await self._ask(node))
            except BooksError as error:
                _log.debug("a node of the cluster did not list its slots: %s", error)
                self.doubt(node)
        return self._take(last, await self._ask(last))

    def _take(self, asked: Address, answer: Any) -> None:
        ranges, nodes = [], set(self._seeds)
        for first, last, *servers in answer:
            # A node that does not know its own address leaves the host out.
            shard = [((host or b"").decode() or asked[0], port) for host, port, *_ in servers]
            ranges.append((range(first, last + 1), shard[0]))
            nodes.update(shard)
        self._ranges, self._nodes, self._doubted = ranges, nodes, set()
        self._asked_at = monotonic()
