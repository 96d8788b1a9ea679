"""The code in docs/guides/frameworks.md, with its own pools, real Starlette and real uvicorn."""

import re
from pathlib import Path

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect as open_websocket

from tests.live import eventually

pytestmark = pytest.mark.integration

PAGE = (Path(__file__).parents[2] / "docs/guides/frameworks.md").read_text("utf-8")
[POOLS] = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
LANGCHAIN, APP, BY_CUSTOMER = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
SERVE = """
import socket, uvicorn
from starlette.routing import WebSocketRoute

async def greet(websocket):
    await websocket.accept()
    await websocket.send_text("Hello")
    await websocket.close()

app.routes.append(WebSocketRoute("/", greet))
listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1])
# With lifespan on, uvicorn does not start unless the app gets that scope.
uvicorn.Server(uvicorn.Config({app}, lifespan="on", log_level="error")).run([listener])
"""


@pytest.fixture
def broker(serve):
    # No count expires during a test, however slow the machine is.
    return serve(POOLS.replace("10/min", "10/h"))


@pytest.fixture
def http():
    with httpx.Client(trust_env=False, timeout=60) as client:
        yield client


def start(script, app, plain=False):
    code = APP.replace("import aio", "import Client").replace("aio.", "") if plain else APP
    return script(code + BY_CUSTOMER + SERVE.format(app=app))


def is_settled(response):
    """A slow answer from the broker is a refusal too, but its wait is nothing like the key's."""
    assert response.status_code in (200, 429, 503)
    return response.status_code == 200 or int(response.headers["Retry-After"]) > 600


def get(http, url, headers=None):
    return eventually(lambda: is_settled(reply := http.get(url, headers=headers)) and reply)


def test_the_langchain_example(script):
    assert script(LANGCHAIN).finish() == ["Hello"]


def test_two_servers_with_either_kind_of_limiter_share_a_clients_count(script, http):
    servers = [start(script, "app"), start(script, "app", plain=True)]
    urls = [f"http://127.0.0.1:{server.read()}/" for server in servers]
    replies = [get(http, url) for url in urls * 6]
    assert [reply.status_code for reply in replies] == [200] * 10 + [429] * 2
    assert replies[0].text == "Hello"
    for reply in replies[10:]:
        assert 3300 < int(reply.headers["Retry-After"]) < 3700
        assert reply.headers["RateLimit"] == f'"requests";r=0;t={reply.headers["Retry-After"]}'
    # uvicorn trusts a proxy on this machine.
    assert get(http, urls[0], {"X-Forwarded-For": "192.0.2.7"}).status_code == 200


def test_odd_keys_are_counted_and_an_outage_is_not_a_429(script, http, broker):
    url = f"http://127.0.0.1:{start(script, 'by_customer').read()}/"
    for key in (b"ann", b"\xff\xfe{}", b"x" * 20_000, b""):
        statuses = [get(http, url, {b"X-Customer": key}).status_code for _ in range(11)]
        assert statuses == [200] * 10 + [429]
    assert get(http, url).status_code == 429
    broker.stop()
    eventually(lambda: http.get(url, headers={"X-Customer": "bob"}).status_code == 503)
    assert http.get(url + "healthz").status_code == 200


def test_a_websocket_counts_once_and_is_refused_with_a_429(script):
    url = f"ws://127.0.0.1:{start(script, 'app').read()}/"

    def greeting():
        try:
            with open_websocket(url, proxy=None, open_timeout=60) as websocket:
                return websocket.recv(60)
        except InvalidStatus as refusal:
            return is_settled(refusal.response) and refusal.response

    *greetings, refusal = [eventually(greeting) for _ in range(11)]
    assert greetings == ["Hello"] * 10
    assert refusal.status_code == 429
    assert refusal.headers["RateLimit"].startswith('"requests";r=0;t=3')
