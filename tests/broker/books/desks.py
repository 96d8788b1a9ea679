"""One way to write to the books, in memory or in Redis, from tests that are not async."""

import asyncio
import contextlib
import re
import time
from pathlib import Path

import numpy as np

from commonpool_broker.books.codec import key_of
from commonpool_broker.books.location import locate
from commonpool_broker.books.memory import MemoryBooks
from commonpool_broker.books.store import Store
from commonpool_broker.model import columns as col
from commonpool_broker.model.records import Refresh, Row, Write

FOREVER = float("inf")
PATIENCE = 30.0
_DOCS = (Path(__file__).parents[3] / "docs/reference/redis.md").read_text("utf-8")
#: The ACL rules that the docs give.
USUAL, WITHOUT_TIME, FOR_CLUSTER, FOR_SENTINEL = (
    rules.split() for rules in re.findall(r"ACL SETUSER commonpool (.*)", _DOCS)
)


def as_user(url):
    return url.replace("://", "://commonpool:PASSWORD@")


def row(replica, version, held=1.0, shape="level", tenants=("a",), resources=("cpu",)):
    sums = np.zeros((len(tenants), col.ROW_COLUMNS, len(resources)))
    sums[:, col.HELD], sums[:, col.SINCE] = held, FOREVER
    return Row(replica, version, 0, (), "{}", shape, resources, tenants, sums)


def write(replica, version, lifetime=600.0, **parts):
    return Write(row(replica, version), lifetime, **parts)


def plain(value):
    """Records as nested lists, so that they compare by content."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


class MemoryDesk:
    def __init__(self):
        self._books = {}
        self._heard = []

    def exchange(self, pool, write):
        reply, notice = self._books.setdefault(pool, MemoryBooks()).exchange(write, time.time())
        self._heard += [(pool, notice)] * (notice is not None)
        return reply

    refresh = exchange

    @contextlib.contextmanager
    def listening(self, *_):
        self._heard = []
        yield lambda count: self._heard

    def flush(self, pool):
        del self._books[pool]

    def move(self, pool):
        self._books[pool].intact = False


class RedisDesk:
    """`holder_of(key)` gives the server that has a key."""

    def __init__(self, url, holder_of=None, password_file=None):
        self.store = Store(locate(url, password_file))
        self._holder_of = holder_of
        self._runner = asyncio.Runner()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.run(self.store.close())
        self._runner.close()

    def run(self, coroutine):
        return self._runner.run(coroutine)

    def check(self):
        return self.run(self.store.check())

    def refresh(self, pool, refresh):
        return self.run(self.store.refresh([(pool, refresh)], PATIENCE))[0]

    def register(self, *pools, intact=False):
        return self.run(self.store.register(pools, intact=intact))

    def exchange(self, pool, write):
        return self.run(self.store.exchange(pool, write, PATIENCE))

    @contextlib.contextmanager
    def listening(self, *pools):
        """Gives a function that waits for that many notices, and returns all that have come.

        Name the pools in a cluster, where an earlier test's notices may still be on their way.
        """
        heard, started = [], []

        def hear(pool, notice):
            if not pools or pool in pools:
                heard.append((pool, notice))

        listen = self.store.listen(lambda: started.append(1), hear)
        task = self._runner.get_loop().create_task(listen)

        async def until(found, count):
            async with asyncio.timeout(PATIENCE):
                while len(found) < count:
                    if (await asyncio.wait([task], timeout=0.005))[0]:
                        task.result()
            return found

        try:
            self.run(until(started, 1))
            yield lambda count: self.run(until(heard, count))
        finally:
            task.cancel()
            self.run(asyncio.wait([task]))

    def flush(self, pool):
        key = key_of(pool)
        self._holder_of(key).call("DEL", key)

    def move(self, pool):
        """Leaves the books as a failover does: there, but last written by another server."""
        key = key_of(pool)
        self._holder_of(key).call("HSET", key, "server", "another", "process", "another")

    def use_everything(self, pool="pool"):
        """Makes Redis run every command that a broker ever sends it."""
        self.check()
        assert pool in self.register(pool).added
        with self.listening(pool) as heard:
            digest = self.exchange(pool, write(1, 1, resting=True)).digest
            assert self.refresh(pool, Refresh(1, 1, 600.0, digest)).now
            assert len(self.exchange(pool, write(2, 1, 0.0, notify=True)).others) == 1
            assert heard(1)[0][1].replica == 2
