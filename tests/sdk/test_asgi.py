"""The middleware, called as a server calls it. test_frameworks.py has it under a real one."""

import asyncio
import json
import re
import socket
import subprocess
import sys
from typing import NamedTuple

import pytest

from commonpool import UsageError, aio
from commonpool.asgi import RateLimitMiddleware
from commonpool.testing import AsyncFakeClient, Clock, FakeClient

ONE_EACH = {"rates": {"api": {"requests": 1000}}, "per_key": {"api": {"requests": "1/h"}}}


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes


async def hello(scope, receive, send):
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": b"hello"})


async def exchange(app, scope, incoming="http.request"):
    sent = []

    async def receive():
        return {"type": incoming}

    async def send(message):
        sent.append(message)

    await app(scope, receive, send)
    return sent


def get(app, host="192.0.2.1", **more):
    scope = {"type": "http", "path": "/", "client": host and (host, 5000), **more}
    start, body = asyncio.run(exchange(app, scope))
    assert (start["type"], body["type"]) == ("http.response.start", "http.response.body")
    headers = {name.decode("ascii"): value.decode("ascii") for name, value in start["headers"]}
    return Reply(start["status"], headers, body["body"])


@pytest.fixture(params=[FakeClient, AsyncFakeClient])
def limiter(request):
    return request.param(**ONE_EACH).limiter("api")


def test_each_address_has_its_own_count_and_a_refusal_says_when_to_come_back(limiter):
    app = RateLimitMiddleware(hello, limiter)
    one_of_one = {"ratelimit": '"requests";r=0;t=3600', "ratelimit-policy": '"requests";q=1;w=3600'}
    assert get(app) == get(app, "192.0.2.2") == (200, one_of_one, b"hello")
    status, headers, body = get(app)
    assert (status, headers["content-type"]) == (429, "application/problem+json")
    why = {"reason": "key", "resource": "requests", "limit": "1/h"}
    assert (
        json.loads(body)
        == {"type": "about:blank", "title": "Too Many Requests", "status": 429} | why
    )
    assert 3500 < int(headers["retry-after"]) < 3700
    assert headers["ratelimit"] == f'"requests";r=0;t={headers["retry-after"]}'
    assert int(headers["content-length"]) == len(body)


@pytest.mark.parametrize(
    ("first", "second", "status"),
    [
        ("2001:db8::1", "2001:db8::ffff:0:2", 429),
        ("2001:db8::1", "2001:db8:0:1::1", 200),
        ("fe80::1%eth0", "fe80::2%eth0", 429),
        ("::ffff:192.0.2.1", "192.0.2.1", 429),
        ("::ffff:192.0.2.1", "::ffff:192.0.2.2", 200),
        ("testclient", "unknown", 200),
        (None, None, 429),
    ],
)
def test_which_addresses_are_one_client(limiter, first, second, status):
    app = RateLimitMiddleware(hello, limiter)
    assert [get(app, first).status, get(app, second).status] == [200, status]


def test_any_text_or_bytes_is_a_key_of_its_own(limiter):
    keys = [
        "x" * 1024,
        "x" * 1025,
        "x" * 1026,
        "é" * 513,
        "y" * 10**6,
        "\0\r\n",
        "\ud800",
        "\ud801",
    ]
    keys += [b"\xff", b"\xfe", b"z" * 5000]
    app = RateLimitMiddleware(hello, limiter, key=lambda scope: scope["who"])
    for status in (200, 429):
        assert [get(app, who=key).status for key in keys] == [status] * len(keys)


def test_requests_with_no_key_share_a_count(limiter):
    app = RateLimitMiddleware(hello, limiter, key=lambda scope: scope["who"])
    assert [get(app, who=key).status for key in (None, "", b"", None)] == [200, 429, 429, 429]


@pytest.mark.parametrize("key", ["zoë", "zoë".encode(), "x" * 1024], ids=["text", "bytes", "long"])
def test_a_handler_can_refund_the_key_that_an_async_function_chose(limiter, key):
    async def choose(scope):
        return key

    app = RateLimitMiddleware(hello, limiter, key=choose)
    assert [get(app).status, get(app).status] == [200, 429]
    limiter.adjust(-1, key=key.decode() if isinstance(key, bytes) else key)
    assert get(app).status == 200


def test_with_no_key_function_all_clients_share_the_pool(caplog):
    limiter = FakeClient(rates={"api": {"requests": "1/h"}}).limiter("api")
    app = RateLimitMiddleware(hello, limiter, key=None)
    assert [get(app).status, get(app, "192.0.2.2").status] == [200, 429]
    assert not caplog.records


def test_the_header_has_an_item_for_each_resource_whatever_its_name():
    name = 'é "x"'
    client = FakeClient(
        rates={"api": {"requests": 1e17, name: 1000}}, per_key={"api": {name: "10/h"}}
    )
    app = RateLimitMiddleware(hello, client.limiter("api"), {"requests": 1, name: 7})
    assert get(app).status == 200
    items = dict(re.findall(r'"([^"]+)";r=(\d+);t=\d+(?:, |$)', get(app).headers["ratelimit"]))
    assert items == {"requests": "9" * 15, "%C3%A9%20%22x%22": "3"}


@pytest.mark.parametrize(("rate", "seconds"), [(0, "60"), ("1/h", "3600")])
def test_the_wait_is_whole_seconds_even_if_it_has_no_end(rate, seconds):
    app = RateLimitMiddleware(hello, FakeClient(rates={"p": {"r": rate}}).limiter("p"), key=None)
    get(app)
    assert int(get(app).headers["retry-after"]) == pytest.approx(int(seconds), rel=0.01)


def test_an_outage_is_a_503_except_for_requests_that_take_nothing():
    client = FakeClient(**ONE_EACH)
    app = RateLimitMiddleware(hello, client.limiter("api"), lambda s: int(s["path"] != "/up"))
    client.cut_off()
    status, headers, _ = get(app)
    assert (status, headers["retry-after"], "ratelimit" in headers) == (503, "1", False)
    assert get(app, path="/up").status == 200
    client.reconnect()
    assert [get(app).status, get(app).status] == [200, 429]


def test_offline_keeps_the_app_serving():
    client = FakeClient(**ONE_EACH)
    free = RateLimitMiddleware(hello, client.limiter("api", offline="allow"))
    slow = RateLimitMiddleware(hello, client.limiter("api", offline={"requests": 1e-3}))
    client.cut_off()
    assert [get(free).status, get(free).status] == [200, 200]
    assert [get(slow).status, get(slow).status] == [200, 503]


def test_a_broker_that_never_answered_is_a_503_that_is_logged_once_and_blocks_no_loop(caplog):
    async def main(address):
        async with aio.Client(address, timeout=0.1) as client:
            app = RateLimitMiddleware(hello, client.limiter("api"))
            requests = [asyncio.create_task(exchange(app, {"type": "http"})) for _ in range(2)]
            await asyncio.sleep(0)
            assert not any(request.done() for request in requests)
            return [(await request)[0]["status"] for request in requests]

    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert asyncio.run(main(address)) == [503, 503]
    [message] = [message for message in caplog.messages if "503" in message]
    assert address in message


PLANS = """
pools:
  api:
    resources:
      requests: {capacity: unlimited, per_key: 1/min}
      exports: {capacity: unlimited, per_key: 2/d}
    plans:
      pro: {requests: [3/min, 100/d]}
  logins:
    resources:
      tries: {capacity: unlimited, per_key: 2/h}
"""


@pytest.fixture(params=[FakeClient, AsyncFakeClient])
def with_plans(request, tmp_path):
    (pools := tmp_path / "pools.yaml").write_text(PLANS)
    return request.param(pools, clock=Clock())


def statuses(app, count, **more):
    return [get(app, **more).status for _ in range(count)]


def test_each_request_has_its_plan_and_its_reply_says_what_is_left(with_plans):
    async def plan_of(scope):
        return scope["plan"]

    app = RateLimitMiddleware(hello, with_plans.limiter("api"), {"requests": 1}, plan=plan_of)
    assert statuses(app, 2, plan=None) == [200, 429]
    replies = [get(app, plan="pro") for _ in range(3)]
    assert [reply.status for reply in replies] == [200, 200, 429]
    assert [reply.headers["ratelimit"][:14] for reply in replies] == [
        f'"requests";r={left}' for left in (1, 0, 0)
    ]
    assert {reply.headers["ratelimit-policy"] for reply in replies} == {'"requests";q=3;w=60'}
    assert ["retry-after" in reply.headers for reply in replies] == [False, False, True]
    with pytest.raises(UsageError, match='no plan "por"; did you mean "pro"'):
        get(app, plan="por")


def test_a_route_has_its_own_amounts_or_its_own_pool(with_plans):
    routes = {
        "POST /login": with_plans.limiter("logins"),
        "GET /items/{id}/export": {"exports": 1},
        "/static/*": 0,
    }
    limiter = with_plans.limiter("api")
    app = RateLimitMiddleware(hello, limiter, {"requests": 1}, plan="pro", routes=routes)
    assert statuses(app, 3, method="POST", path="/login") == [200, 200, 429]
    for path, root in (("/login/", ""), ("/login\n", ""), ("/v1/login", "/v1")):
        assert get(app, method="POST", path=path, root_path=root).status == 429
    assert statuses(app, 2, method="GET", path="/items/7/export") == [200, 200]
    assert get(app, method="HEAD", path="/items/8/export").status == 429
    assert statuses(app, 9, method="GET", path="/static/a/b.css") == [200] * 9
    # None of that came out of the three requests.
    assert statuses(app, 4, method="GET", path="/login") == [200, 200, 200, 429]


def test_a_preflight_is_free_and_any_other_options_request_is_not(limiter):
    app, origin = RateLimitMiddleware(hello, limiter), (b"origin", b"https://example.test")
    preflight = [origin, (b"access-control-request-method", b"PUT")]
    assert statuses(app, 3, method="OPTIONS", headers=preflight) == [200] * 3
    assert statuses(app, 2, method="OPTIONS", headers=[origin]) == [200, 429]
    assert get(app, method="PUT", headers=preflight).status == 429


def test_lifespan_takes_nothing(limiter):
    app = RateLimitMiddleware(hello, limiter)
    for _ in range(2):
        assert asyncio.run(exchange(app, {"type": "lifespan"}))[0]["status"] == 200


@pytest.mark.parametrize(
    ("incoming", "sent"),
    [("websocket.connect", [{"type": "websocket.close"}]), ("websocket.disconnect", [])],
)
def test_a_websocket_is_closed_where_the_server_cannot_send_a_response(limiter, incoming, sent):
    app = RateLimitMiddleware(hello, limiter)
    get(app, None)
    assert asyncio.run(exchange(app, {"type": "websocket"}, incoming)) == sent


def test_the_authors_mistakes_are_explained(limiter):
    with pytest.raises(UsageError, match=r"pass limiter=client\.limiter\(pool\)"):
        RateLimitMiddleware(hello, "api")
    with pytest.raises(UsageError, match="key is 'X-Customer'; give a function"):
        RateLimitMiddleware(hello, limiter, key="X-Customer")
    with pytest.raises(UsageError, match="gave int; return str, bytes or None"):
        get(RateLimitMiddleware(hello, limiter, key=lambda scope: 7))
    with pytest.raises(UsageError, match="the route is 'login'; write a path"):
        RateLimitMiddleware(hello, limiter, routes={"login": 1})
    with pytest.raises(UsageError, match="give the middleware a key too"):
        RateLimitMiddleware(hello, limiter, key=None, plan="pro")
    with pytest.raises(UsageError, match="tokens"):
        get(RateLimitMiddleware(hello, limiter, {"tokens": 1}))


@pytest.mark.integration
def test_it_needs_no_web_library():
    code = "import sys, commonpool.asgi; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert loaded & {"commonpool.asgi", "starlette", "anyio", "httpx"} == {"commonpool.asgi"}
