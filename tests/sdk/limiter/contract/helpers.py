"""What the contract's tests are written with."""

import asyncio
import contextlib
import inspect
import time

import pytest

from commonpool import WaitTimeoutError, aio
from tests.live import eventually

FAST = "1M/s"
HOUR = 3600
#: A call that should succeed may take this many seconds.
PATIENCE = 30
#: A timeout that every wait in these tests fits in, so that the caller has a place in the queue.
DAY = 24 * HOUR


def on(settings=None, /, **resources):
    """Gives a test a pool of its own with these resources, written as in a pools file."""

    def decorate(test):
        test.settings = settings
        test.resources = {
            name: {"capacity": written} if isinstance(written, str) else written
            for name, written in resources.items()
        }
        return test

    return decorate


def quota(*written):
    return {"capacity": FAST, "quotas": list(written)}


def per_key(*written):
    return {"capacity": FAST, "per_key": list(written)}


class Caller:
    """A client and its limiter. Whatever an asyncio limiter has awaited is awaited on the loop.

    The rest, such as `try_acquire`, is called on the test's thread. On an event loop the real
    `try_acquire` cannot ask the broker, so there it is no part of the contract.
    """

    def __init__(self, client, pool, loop, threads):
        self.client, self._loop, self._threads = client, loop, threads
        self.limiter = self.finish(client.limiter(pool))

    def __getattr__(self, name):
        method = getattr(self.limiter, name)
        return lambda *args, **more: self.finish(method(*args, **more))

    def finish(self, result):
        """The result of a call, awaited if it needs to be."""

        async def awaited():
            return await result

        if not inspect.isawaitable(result):
            return result
        return asyncio.run_coroutine_threadsafe(awaited(), self._loop).result(2 * PATIENCE)

    def take(self, *amounts, **key):
        """Acquires what the pool should have."""
        self.acquire(*amounts, timeout=PATIENCE, **key)

    def start(self, *amounts, timeout=DAY, **key):
        """Begins to acquire on a thread or in a task, and gives a future."""
        if isinstance(self.client, aio.Client):
            waiting = self.limiter.acquire(*amounts, timeout=timeout, **key)
            return asyncio.run_coroutine_threadsafe(waiting, self._loop)
        return self._threads.submit(self.limiter.acquire, *amounts, timeout=timeout, **key)

    def close(self):
        self.finish(self.client.close())


# A call that does not wait gives the broker 1 s to answer, and a loaded machine can miss that.
# So these helpers ask again. That hides nothing, since no test lasts long enough to earn a permit.


def admission(caller, *amounts, **key):
    """The decision that allows a request."""
    return eventually(lambda: caller.check(*amounts, **key), PATIENCE)


def refusal(caller, *amounts, retry_after, **key):
    """The decision that refuses a request for about that many seconds. None may allow it."""
    expected = pytest.approx(retry_after, rel=0.01, abs=PATIENCE)
    deadline = time.monotonic() + PATIENCE
    while True:
        decision = caller.check(*amounts, **key)
        assert not decision
        if decision.retry_after == expected or time.monotonic() > deadline:
            assert decision.retry_after == expected
            return decision
        time.sleep(0.01)


def times_out(caller, *amounts, match, **key):
    """Checks that a wait for a request ends in a WaitTimeoutError that gives this cause."""
    for timeout in (0.005, 0.5, 5):
        with pytest.raises(WaitTimeoutError) as raised:
            caller.acquire(*amounts, timeout=timeout, **key)
        with contextlib.suppress(AssertionError):
            raised.match(match)
            return
    raised.match(match)


def why(told):
    return told.reason, told.resource, told.limit


def timeout_of(caller, *amounts, **key):
    """The error of a short wait that the broker answered in time."""

    def error():
        with pytest.raises(WaitTimeoutError) as raised:
            caller.acquire(*amounts, timeout=0.05, **key)
        return raised.value.reason != "unavailable" and raised.value

    return eventually(error, PATIENCE)
