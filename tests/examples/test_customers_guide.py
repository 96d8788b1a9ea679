"""The code in docs/guides/customers.md, with its own pools, real FastAPI and real uvicorn."""

import contextlib
import re
import shlex
import textwrap
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from commonpool import Client
from tests.live import command, eventually
from tests.sdk.scripts import Script

pytestmark = pytest.mark.integration

PAGE = (Path(__file__).parents[2] / "docs/guides/customers.md").read_text("utf-8")
POOLS, WITH_SHADOW = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
APP, USAGE, SCOPE, WEBHOOKS, SHADOWED = (
    # The machine may be busy.
    textwrap.dedent(code)
    .replace("timeout=5", "timeout=60")
    .replace(".usage(", ".usage(timeout=60, ")
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
)
SERVE = """
import socket, uvicorn
listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1])
uvicorn.Server(uvicorn.Config(app, log_level="error")).run([listener])
"""
DELIVER = """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(8) as threads:
    print(sum(threads.map(deliver, [{url!r}] * 8, range(8))))
"""


@pytest.fixture
def broker(serve):
    # No count expires during a test, however slow the machine is.
    return serve(POOLS.replace("/min", "/h"))


@pytest.fixture
def script(broker, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda code: stack.enter_context(Script(code, broker.address, tmp_path))


def test_each_customer_of_the_app_has_its_plan(script):
    url = f"http://127.0.0.1:{script(APP + SERVE).read()}"
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:

        def send(method, path, key):
            # On a busy machine the broker's answer can come too late.
            def decided():
                reply = http.request(method, path, headers={"X-API-Key": key})
                return reply.status_code < 500 and reply

            return eventually(decided)

        for key, statuses in (("key-1", [200, 200, 429]), ("key-2", [200, 200, 200])):
            assert [send("POST", "/exports", key).status_code for _ in range(3)] == statuses
        for key, left in (("key-1", [8, 0]), ("key-2", [597, 99_997, 47]), ("other", [10, 2])):
            assert [each["left"] for each in send("GET", "/usage", key).json()] == left


def test_usage_a_scope_and_the_commands(broker, script):
    assert "599 requests left of 600/h" in script(USAGE + SCOPE).finish()
    shown = []
    for line in re.findall(r"^\$ commonpool (.*)", PAGE, re.MULTILINE):
        done = command(*shlex.split(line), "--broker", broker.address)
        assert (done.returncode, done.stderr) == (0, "")
        shown.append(done.stdout)
    assert re.search(r"requests +600/h +2 +598", shown[0])
    assert "requests=2k/min" in shown[2]


def test_a_host_gets_four_deliveries_at_a_time_from_two_processes(script, monkeypatch):
    class Host(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            open_.append(self)
            seen.append(len(open_))
            eventually(lambda: max(seen) >= 4)
            time.sleep(0.1)
            open_.remove(self)
            self.send_response_only(204)
            self.end_headers()

    open_, seen = [], []
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Host) as host:
        threading.Thread(target=host.serve_forever, args=(0.05,), daemon=True).start()
        deliver = DELIVER.format(url=f"http://127.0.0.1:{host.server_port}/")
        senders = [script(f"from commonpool import Client\n{WEBHOOKS}{deliver}") for _ in range(2)]
        assert [sender.finish() for sender in senders] == [["8"], ["8"]]
        host.shutdown()
    assert max(seen) == 4


def test_a_limit_is_tried_and_then_enforced(broker, script):
    with Client(broker.address, timeout=30) as client:
        limiter = client.limiter("api")

        def check(key):
            return limiter.check({"requests": 1}, key=key, timeout=30)

        broker.config.write_text(WITH_SHADOW.replace("/min", "/h"))
        eventually(lambda: len(limiter.usage(key="any", timeout=30)) == 1, every=0.1)
        assert [check("customer-7").shadowed for _ in range(3)] == [False] * 3
        code = "from commonpool import Client\napi = Client().limiter('api')\n"
        patient = SHADOWED.replace("key=", "timeout=30, key=")
        assert script(code + patient).finish() == ["soon this will be refused by 3/h"]
        broker.config.write_text(re.sub(r"per_key: .*", "per_key: 3/h", WITH_SHADOW))
        eventually(lambda: limiter.usage(key="any", timeout=30)[0].limit == "3/h", every=0.1)
        assert check("customer-7").limit == "3/h"
