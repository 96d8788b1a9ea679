"""The commands, in an environment with the oldest version of each library that we support.

The SDK alone has lower floors. `make sdk-floors` runs tests/sdk at those.
"""

import json
import os
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from commonpool import Client
from tests.live import command, eventually, metric
from tests.redis_servers import Cluster, Sentinels, Server
from tools import check_locks

pytestmark = pytest.mark.integration

ROOT = Path(__file__).parents[2]
FLOORS = ROOT / ".venv/floors"
CONFIG = "pools: {api: {policy: level, lease: 1s, resources: {calls: 40}}}"


@pytest.fixture(autouse=True)
def _at_the_floors(monkeypatch):
    """`command` and `serve` start `sys.executable`, so all that they run is at the floors."""
    if not (FLOORS / "stamp").exists():
        missing = "run `make floors`, with Python 3.11 or 3.12 on PATH"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    monkeypatch.setattr(sys, "executable", str(FLOORS / "bin/python"))


def python(*words):
    return output(subprocess.run([sys.executable, *words], capture_output=True, text=True))


def output(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_installed_versions_are_the_floors():
    listed = json.loads(python("-m", "pip", "list", "--format=json"))
    installed = {canonicalize_name(each["name"]): Version(each["version"]) for each in listed}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    floors = {
        canonicalize_name(requirement.name): check_locks.floor(requirement)
        for requirement in map(Requirement, project["dependencies"])
        if requirement.marker is None or requirement.marker.evaluate()
    }
    assert "prometheus-client" in floors
    assert {name: installed.get(name) for name in floors} == floors
    python("-m", "pip", "check")


def test_the_demo():
    assert "binary" in output(command("demo", "--duration", "1"))


def test_serve_with_its_metrics_and_the_admin_commands(serve):
    broker = serve(CONFIG)
    assert broker.process.args[0] == str(FLOORS / "bin/python")
    at = ("--broker", broker.address)
    assert "calls" in output(command("check", broker.config))
    with Client(broker.address, tenant="[bold]shop", timeout=60) as client:
        share = client.join("api", want={"calls": 30})
        eventually(lambda: share.granted == {"calls": 30})
        eventually(lambda: "[bold]shop" in output(command("status", *at)))
        assert "calls" in output(command("pool", "set-capacity", "api", "calls=20", *at))
        cut = pytest.approx(20)
        eventually(lambda: metric(broker, "commonpool_tenant_granted", tenant="[bold]shop") == cut)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{broker.metrics}/metrics", timeout=30) as page:
        assert page.headers["Content-Type"] == "text/plain; version=0.0.4; charset=utf-8"


@pytest.mark.parametrize("kind", [Server, Sentinels, Cluster])
def test_an_external_redis(serve, kind):
    with kind(password="p@ssword") as redis:
        broker = serve(CONFIG, "--redis", redis.url)
        with Client(broker.address, timeout=60) as client:
            share = client.join("api", want={"calls": 30})
            eventually(lambda: share.granted == {"calls": 30})
        assert broker.stop() == 0


@pytest.mark.parametrize(
    ("words", "picture", "start"),
    [
        ("simulate paper-divisible --rounds=50", "run.png", b"\x89PNG"),
        ("replay trace.csv --policy=level --capacity=cpu=10 --round=1s", "run.pdf", b"%PDF"),
        ("loadtest --clients=4 --duration=1 --round=50ms", "run.svg", b"<?xml"),
    ],
    ids=["simulate", "replay", "loadtest"],
)
def test_the_commands_that_draw(words, picture, start, tmp_path):
    (tmp_path / "trace.csv").write_text("time,agent,resource,demand\n0,a,cpu,20\n30,b,cpu,2\n")
    assert output(command(*words.split(), "--plot", picture, cwd=tmp_path))
    assert (tmp_path / picture).read_bytes().startswith(start)
