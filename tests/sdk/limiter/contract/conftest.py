"""What a limiter's caller sees. Every test runs on both fake clients and on both real ones.

Rates are either so slow that nothing is earned during a test, or so fast that only a quota limits
the pool. A bucket holds one second of its rate, so at "10/h" every request is a large one: it goes
if the pool owes nothing, and then the pool owes 360 s for each permit that it took.
"""

import asyncio
import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from commonpool import Client, aio
from commonpool.testing import AsyncFakeClient, FakeClient
from tests.sdk.limiter.contract.helpers import PATIENCE, Caller

FAKE, REAL = ["fake", "async fake"], ["real", "async real"]


def pytest_generate_tests(metafunc):
    metafunc.parametrize("kind", FAKE + REAL)


def written(test):
    return {"lease": "1h", "resources": test.resources, **(test.settings or {})}


@pytest.fixture(scope="module")
def real_pools(request, serve_for_module):
    """One broker with a pool for each real test that was selected, and each test's pool's name."""
    tests = [
        item
        for item in request.session.items
        if item.path == request.path and item.callspec.params["kind"] in REAL
    ]
    names = {item.nodeid: f"pool{number}" for number, item in enumerate(tests)}
    pools = {names[item.nodeid]: written(item.function) for item in tests}
    return serve_for_module(json.dumps({"pools": pools})), names


@pytest.fixture(scope="module")
def loop():
    """An event loop on a thread of its own, so that one test body can drive either kind."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join(PATIENCE)
    loop.close()


@pytest.fixture
def pool(request, kind):
    """The name of the test's pool."""
    return request.getfixturevalue("real_pools")[1][request.node.nodeid] if kind in REAL else "p"


@pytest.fixture
def new_client(request, kind, pool):
    if kind in REAL:
        broker, _ = request.getfixturevalue("real_pools")
        return lambda: (aio.Client if "async" in kind else Client)(broker.address, timeout=PATIENCE)

    def each(field):
        resources = request.function.resources.items()
        return {pool: {name: written[field] for name, written in resources if field in written}}

    fake = AsyncFakeClient if "async" in kind else FakeClient
    if request.function.settings is not None:
        pools = request.getfixturevalue("tmp_path") / "pools.json"
        pools.write_text(json.dumps({"pools": {pool: written(request.function)}}))
        return fake(pools).another
    return fake(rates=each("capacity"), quotas=each("quotas"), per_key=each("per_key")).another


@pytest.fixture
def join(new_client, pool, loop):
    """`join()` gives a `Caller` with a new client, as in another process."""
    with ThreadPoolExecutor(8) as threads, contextlib.ExitStack() as stack:

        def join():
            caller = Caller(new_client(), pool, loop, threads)
            stack.callback(caller.close)
            return caller

        yield join


@pytest.fixture
def limiter(join):
    return join()
