"""However a proxy is set, both it and the limiter apply."""

import asyncio

import httpx
import httpx2
import pytest

from commonpool import UsageError
from commonpool._http import internals
from commonpool.httpx import AsyncTransport, Transport
from tests.sdk.http.accounts import Account


class Kit:
    """One library's classes, either all sync or all async."""

    def __init__(self, library, is_async):
        self.is_async = is_async
        self.ours = AsyncTransport if is_async else Transport
        self.plain = library.AsyncHTTPTransport if is_async else library.HTTPTransport
        self._client = library.AsyncClient if is_async else library.Client

    def get(self, url, **options):
        async def send():
            async with self._client(**options) as http:
                return await http.get(url, timeout=30)

        if self.is_async:
            return asyncio.run(send())
        with self._client(**options) as http:
            return http.get(url, timeout=30)


@pytest.fixture(
    params=[(x, y) for x in (httpx, httpx2) for y in (0, 1)],
    ids=lambda p: p[0].__name__ + "-async" * p[1],
)
def kit(request):
    return Kit(*request.param)


@pytest.fixture
def account():
    return Account("requests")


@pytest.fixture
def seen(account, origin, proxy):
    """The requests that the limiter, the proxy and the origin have each had."""
    return lambda: (account.spent()["requests"], len(proxy.calls), len(origin.calls))


def test_a_proxy_on_the_client(kit, account, origin, proxy, seen):
    kit.get(origin.url, transport=kit.ours(account.limiter), proxy=proxy.url)
    assert seen() == (1, 1, 0)
    assert proxy.calls[0][0] == origin.url + "/"


def test_a_proxy_on_the_inner_transport(kit, account, origin, proxy, seen):
    kit.get(origin.url, transport=kit.ours(account.limiter, transport=kit.plain(proxy=proxy.url)))
    assert seen() == (1, 1, 0)


@pytest.mark.parametrize(
    ("no_proxy", "expected"), [("localhost", (1, 1, 0)), ("localhost,127.0.0.1", (1, 0, 1))]
)
def test_a_proxy_in_the_environment(
    kit, account, origin, proxy, seen, monkeypatch, no_proxy, expected
):
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    monkeypatch.setenv("NO_PROXY", no_proxy)
    kit.get(origin.url, transport=kit.ours(account.limiter))
    assert seen() == expected


def test_an_inner_transport_outranks_the_environment(
    kit, account, origin, proxy, seen, monkeypatch
):
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    kit.get(origin.url, transport=kit.ours(account.limiter, transport=kit.plain()))
    assert seen() == (1, 0, 1)


def test_one_client_s_proxy_is_not_another_s(kit, account, origin, proxy, seen):
    shared = kit.ours(account.limiter)
    kit.get(origin.url, transport=shared, proxy=proxy.url)
    kit.get(origin.url, transport=shared)
    assert seen() == (2, 1, 1)


def test_nested_transports_all_apply(kit, account, origin, proxy, seen):
    nested = kit.ours(account.limiter, {"requests": 10}, transport=kit.ours(account.limiter))
    kit.get(origin.url, transport=nested, proxy=proxy.url)
    assert seen() == (11, 1, 0)


def test_covering_proxies_again_does_not_acquire_twice(kit, account, origin, proxy, seen):
    transport = kit.ours(account.limiter)
    internals.cover_proxies.__wrapped__()
    kit.get(origin.url, transport=transport, proxy=proxy.url)
    assert seen() == (1, 1, 0)


def test_other_clients_and_mounts_are_left_alone(kit, account, origin, proxy, seen):
    ours = kit.ours(account.limiter)
    kit.get(origin.url, proxy=proxy.url)
    kit.get(origin.url, transport=ours, mounts={"all://127.0.0.1": kit.plain()})
    assert seen() == (0, 1, 1)


def test_an_inner_transport_from_the_other_library_is_named(account, origin, seen):
    transport = Transport(account.limiter, transport=httpx.HTTPTransport())
    with pytest.raises(UsageError, match=r"pass httpx2\.HTTPTransport"):
        Kit(httpx2, False).get(origin.url, transport=transport)
    assert seen() == (0, 0, 0)
