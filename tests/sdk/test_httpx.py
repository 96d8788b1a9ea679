"""The transports under httpx and httpx2, sync and async, against a server on loopback."""

import asyncio
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx
import httpx2
import pytest

import commonpool
from commonpool import Client, UsageError, WaitTimeoutError
from commonpool._base.clock import monotonic
from commonpool.httpx import AsyncTransport, Transport
from commonpool.testing import FakeClient
from commonpool.v1 import broker_pb2 as wire
from tests.live import eventually


class Echo(BaseHTTPRequestHandler):
    """Answers with the status in the path and the headers in the query."""

    def do_GET(self):
        self.server.arrivals.append(time.monotonic())
        url = urlsplit(self.path)
        self.send_response_only(int(url.path[1:]))
        for name, value in parse_qsl(url.query):
            self.send_header(name, value)
        self.end_headers()


@pytest.fixture(scope="module")
def server():
    with HTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def limiter():
    with FakeClient(rates={"api": {"requests": 100}}) as client:
        yield client.limiter("api")


@pytest.fixture(params=[httpx, httpx2], ids=lambda library: library.__name__)
def library(request):
    return request.param


@pytest.fixture(params=["sync", "async"])
def get(request, server, limiter, library):
    """`get(status, headers, **settings)` sends one request through a new transport."""
    server.arrivals = []

    def get(status=200, headers=None, **settings):
        url = library.URL(f"http://127.0.0.1:{server.server_port}/{status}", params=headers)
        if request.param == "sync":
            transport = Transport(
                limiter, transport=library.HTTPTransport(verify=False), **settings
            )
            with library.Client(transport=transport) as http:
                return http.get(url, timeout=30)

        async def send():
            inner = library.AsyncHTTPTransport(verify=False)
            transport = AsyncTransport(limiter, transport=inner, **settings)
            async with library.AsyncClient(transport=transport) as http:
                return await http.get(url, timeout=30)

        return asyncio.run(send())

    return get


def test_each_request_acquires_first(get, server):
    start = time.monotonic()
    assert get(amounts=100).status_code == 200
    assert get(201, amounts=lambda request: int(request.url.path[1:]) / 10).status_code == 201
    assert server.arrivals[1] - start >= 0.2


def test_a_request_that_gets_no_permit_is_not_sent(get, server):
    with pytest.raises(WaitTimeoutError):
        get(amounts=1e6, timeout=0.01)
    assert server.arrivals == []


def test_a_429_reaches_the_caller_and_holds_back_the_next_request(get, server):
    assert get(429, {"Retry-After": "0.2"}).status_code == 429
    get()
    first, second = server.arrivals
    assert second - first >= 0.2


@pytest.mark.parametrize(
    ("headers", "pause"),
    [
        ({"Retry-After": "120"}, 120),
        ({"Retry-After": "0"}, 0),
        ({"retry-after-ms": "20000"}, 20),
        ({"Retry-After": "\xff\xb2", "RateLimit": '"\xff";r=0;t=30'}, 30),
        ({"X-RateLimit-Remaining-Tokens": "0", "X-RateLimit-Reset-Tokens": "6m0s"}, 300),
        ({"Retry-After": "9" * 400}, 300),
        ({"Retry-After": "Fri, 01 May 2020 10:01:30 GMT", "Date": "Fri May  1 10:00:00 2020"}, 90),
        ({"Retry-After": "Fri, 01 May 2020 10:01:30 GMT"}, 0),
        ({"Retry-After": "Fri, 31 Dec 9999 23:59:59 GMT"}, 300),
        ({"Retry-After": "-5"}, 1),
        ({"Retry-After": "nan"}, 1),
        ({}, 1),
    ],
)
def test_how_long_a_429_pauses(get, limiter, headers, pause):
    before = monotonic()
    get(429, headers)
    assert before + pause <= limiter._permits.paused_until <= monotonic() + pause


def test_a_429_is_passed_to_throttled(get, limiter, monkeypatch):
    pauses = []
    monkeypatch.setattr(limiter, "throttled", pauses.append)
    get(429, {"Retry-After": "7"})
    assert pauses == [7]


def test_a_403_pauses_only_if_a_limit_is_spent(get, limiter, monkeypatch):
    pauses = []
    monkeypatch.setattr(limiter, "throttled", pauses.append)
    headers = {"Date": "Fri, 01 May 2020 10:00:00 GMT", "X-RateLimit-Reset": "1588327290"}
    get(403, headers | {"X-RateLimit-Remaining": "12"})
    get(403, headers | {"X-RateLimit-Remaining": "0"})
    assert pauses == [90]


def test_a_longest_pause_of_zero_means_no_pause(get, limiter):
    get(429, {"Retry-After": "120"}, longest_pause=0)
    assert limiter._permits.paused_until <= monotonic()
    assert get(timeout=30).status_code == 200


def test_a_429_for_a_call_from_before_the_pool_s_pause_pauses_only_this_process(
    limiter, monkeypatch
):
    def answer_after_a_pause(request):
        limiter._holder.hear(wire.Reserve(pause=1e-9), monotonic())
        eventually(limiter.try_acquire)
        return httpx.Response(429, headers={"Retry-After": "120"})

    pauses, inner = [], httpx.MockTransport(answer_after_a_pause)
    monkeypatch.setattr(limiter, "throttled", pauses.append)
    with httpx.Client(transport=Transport(limiter, transport=inner)) as http:
        http.get("http://127.0.0.1/")
    assert pauses == []
    assert limiter._permits.paused_until > monotonic() + 60


def test_a_429_pauses_a_whole_pool_that_learns(serve, server):
    broker = serve("pools: {api: {policy: level, learn: true, resources: {requests: 100/s}}}")
    server.arrivals, url = [], f"http://127.0.0.1:{server.server_port}/429?Retry-After=200"
    with Client(broker.address, timeout=30) as one, Client(broker.address, timeout=30) as other:
        neighbour = other.limiter("api")
        neighbour.acquire(timeout=30)
        with httpx.Client(transport=Transport(one.limiter("api"))) as http:
            assert http.get(url, timeout=30).status_code == 429
        eventually(lambda: neighbour.check().retry_after > 100)
        with pytest.raises(WaitTimeoutError, match="paused"):
            neighbour.acquire(timeout=0.01)


def test_other_answers_do_not_pause(get, limiter):
    get(503, {"Retry-After": "120"})
    assert limiter.try_acquire()


def test_with_no_settings_a_transport_sends_by_itself(server, limiter, library):
    server.arrivals, url = [], f"http://127.0.0.1:{server.server_port}/204"

    async def send():
        async with library.AsyncClient(transport=AsyncTransport(limiter)) as http:
            return await http.get(url, timeout=30)

    with library.Client(transport=Transport(limiter)) as http:
        assert http.get(url, timeout=30).status_code == asyncio.run(send()).status_code == 204


def test_by_default_the_wait_for_a_permit_outlasts_the_call_s_timeout(limiter, library):
    inner = library.MockTransport(lambda request: library.Response(204))
    limiter.pause(0.1)
    with library.Client(transport=Transport(limiter, transport=inner), timeout=0.001) as http:
        assert http.get("http://127.0.0.1/").status_code == 204


def test_a_transport_takes_a_limiter():
    with pytest.raises(UsageError, match=r"pass client\.limiter"):
        Transport(FakeClient())


@pytest.mark.parametrize(
    "limiter", [FakeClient(rates={"api": {"n": 99}}, per_key={"api": {"n": "1/h"}}).limiter("api")]
)
def test_a_scope_gives_each_request_its_key(get, request):
    with commonpool.scope(key=request.node.name):
        assert get().status_code == 200
        with pytest.raises(WaitTimeoutError, match="1/h"):
            get(timeout=0.01)
    assert get().status_code == 200
