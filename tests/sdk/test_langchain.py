"""The rate limiter in real chat models, on a real broker. Each test has a pool of its own."""

import asyncio
import contextlib
import copy
import itertools
import socket

import pytest
from langchain_core.language_models import FakeListChatModel

import commonpool
from commonpool import Client, UsageError, WaitTimeoutError, aio
from commonpool.langchain import RateLimiter
from commonpool.testing import FakeClient
from tests.live import eventually

pytestmark = pytest.mark.integration

# A pool starts with three requests, and earns no other during a test.
POOL = "{policy: level, burst: 3h, resources: {requests: 1/h}}"
POOLS = "pools:\n" + "".join(f"  p{number}: {POOL}\n" for number in range(30))
NUMBERS = itertools.count()


async def collect(chunks):
    return "".join([chunk.content async for chunk in chunks])


CALLS = {
    "invoke": lambda model: model.invoke("Hi").content,
    "stream": lambda model: "".join(chunk.content for chunk in model.stream("Hi")),
    "batch": lambda model: model.batch(["Hi"])[0].content,
    "ainvoke": lambda model: asyncio.run(model.ainvoke("Hi")).content,
    "astream": lambda model: asyncio.run(collect(model.astream("Hi"))),
}


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@contextlib.contextmanager
def closing(client):
    try:
        yield client
    finally:
        asyncio.run(client.close()) if isinstance(client, aio.Client) else client.close()


@pytest.fixture(params=[Client, aio.Client], ids=["plain", "aio"])
def limiter(request, broker):
    with closing(request.param(broker.address, timeout=30)) as client:
        yield client.limiter(f"p{next(NUMBERS)}")


def chat(rate_limiter):
    return FakeListChatModel(responses=list("abcde"), rate_limiter=rate_limiter)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_model_is_called_only_with_a_permit(limiter, call):
    model = chat(RateLimiter(limiter, timeout=30))
    assert [call(model) for _ in range(3)] == ["a", "b", "c"]
    model.rate_limiter = RateLimiter(limiter, timeout=0.05)
    with pytest.raises(WaitTimeoutError, match="no permit from pool 'p"):
        call(model)
    assert model.i == 3


@pytest.mark.parametrize(
    "attempt",
    [
        lambda limit: limit.acquire(blocking=False),
        lambda limit: asyncio.run(limit.aacquire(blocking=False)),
    ],
    ids=["acquire", "aacquire"],
)
def test_without_blocking_it_takes_the_amounts_if_they_are_there(limiter, attempt):
    two, one = RateLimiter(limiter, {"requests": 2}), RateLimiter(limiter)
    # A slow answer counts as a refusal.
    assert eventually(lambda: attempt(two)) is True
    assert eventually(lambda: attempt(one)) is True
    assert attempt(one) is False


def test_a_wait_leaves_the_loop_free_until_it_is_cancelled(limiter):
    async def main():
        assert await RateLimiter(limiter, 3).aacquire() is True
        wait = asyncio.create_task(RateLimiter(limiter, timeout=30).aacquire())
        await asyncio.sleep(0.1)
        assert not wait.done()
        wait.cancel()
        with pytest.raises(asyncio.CancelledError):
            await wait

    asyncio.run(main())


def test_with_no_broker_an_attempt_is_false():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with closing(aio.Client(address, timeout=0.05)) as client:
            limit = RateLimiter(client.limiter("p"))
            assert limit.acquire(blocking=False) is False
            assert asyncio.run(limit.aacquire(blocking=False)) is False


def test_a_deep_copy_of_a_model_spends_the_same_permits():
    model = chat(RateLimiter(FakeClient(rates={"p": {"requests": "1/h"}}).limiter("p"), timeout=0))
    assert copy.deepcopy(model).invoke("Hi").content == "a"
    with pytest.raises(WaitTimeoutError):
        model.invoke("Hi")


def test_bad_arguments_are_explained():
    client = FakeClient(rates={"p": {"requests": 1}})
    with pytest.raises(UsageError, match=r"pass client\.limiter\(pool\)"):
        RateLimiter(client)
    with pytest.raises(UsageError, match="the timeout is -1"):
        RateLimiter(client.limiter("p"), timeout=-1)
    with pytest.raises(UsageError, match="give fixed amounts"):
        RateLimiter(client.limiter("p"), len)
    with pytest.raises(UsageError, match="tokens"):
        chat(RateLimiter(client.limiter("p"), {"tokens": 1})).invoke("Hi")


def test_without_langchain_the_import_names_the_extra(script):
    program = script("""
        import sys

        sys.modules["langchain_core"] = None
        try:
            import commonpool.langchain
        except ImportError as error:
            print(error)
    """)
    assert program.finish() == [
        "commonpool.langchain needs langchain-core; install the [langchain] extra"
    ]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_scope_gives_each_call_its_key(call):
    limiter = FakeClient(rates={"p": {"n": 99}}, per_key={"p": {"n": "1/h"}}).limiter("p")
    model = chat(RateLimiter(limiter, timeout=0.05))
    with commonpool.scope(key="ann"):
        assert call(model) == "a"
        with pytest.raises(WaitTimeoutError, match="1/h"):
            call(model)
    assert call(model) == "b"
