"""Replicas with an HTTP API, on a Redis of their own."""

import asyncio
import contextlib

from commonpool_broker.books.location import locate
from commonpool_broker.books.store import Store
from commonpool_broker.cli.launch import LocalBroker
from tests.api import HTTP
from tests.redis_servers import Server


async def _vouch_for(url):
    store = Store(locate(url))
    await store.register([], intact=True)
    await store.close()


@contextlib.contextmanager
def replicas(count, config, *flags, env=None):
    """Gives the Redis and the brokers. No pool begins with a recovery, which would last a lease."""
    with Server() as redis, contextlib.ExitStack() as stack:
        asyncio.run(_vouch_for(redis.url))
        flags = [*HTTP, "--redis", redis.url, *flags]
        yield redis, [stack.enter_context(LocalBroker(config, flags, env)) for _ in range(count)]


def two_replicas(config, *flags, env=None):
    return replicas(2, config, *flags, env=env)
