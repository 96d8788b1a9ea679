"""The Dockerfile's and the compose file's own commands, run with no container engine."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

from commonpool import Client
from tests.deploy.chart import ROOT
from tests.deploy.processes import Container, replace, take_permit
from tests.live import eventually, tool
from tests.redis_servers import HOST, Server

pytestmark = pytest.mark.integration

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
STEPS = re.findall(r"^([A-Z]+) (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", ""), re.M)
#: The last of each instruction, which is the one that the image keeps.
IMAGE = dict(STEPS)
ENV = dict(
    pair.split("=") for pair in shlex.split(IMAGE["ENV"].replace(":$PATH", f":{os.defpath}"))
)
ENTRYPOINT = json.loads(IMAGE["ENTRYPOINT"])


def test_hadolint_passes():
    done = subprocess.run([tool("hadolint"), DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")
    assert int(IMAGE["USER"].partition(":")[0]) > 0


def build(folder, paths):
    """Runs the first stage. To need no network, it borrows this environment's libraries."""
    source, lent = folder / "src", folder / "lent"
    lent.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "commonpool" not in entry.name:
            (lent / entry.name).symlink_to(entry)
    env = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}", "PYTHONPATH": str(lent)}
    # Pip reads 0 here as "no isolation".
    env |= {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_CONFIG_FILE": os.devnull}
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    for word, rest in STEPS[: STEPS.index(("FROM", IMAGE["FROM"]))]:
        if word == "COPY":
            *names, target = rest.split()
            for name in names:
                assert name in admitted
                if (ROOT / name).is_dir():
                    ignore = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(ROOT / name, source / target, ignore=ignore)
                else:
                    (source / target).mkdir(parents=True, exist_ok=True)
                    shutil.copy(ROOT / name, source / target)
        elif word == "RUN":
            command = ["sh", "-c", replace(rest, paths)]
            done = subprocess.run(command, cwd=source, env=env, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
    shutil.rmtree(source)
    return lent


def test_the_install_and_start_commands(tmp_path):
    paths = {"/opt/commonpool": tmp_path / "opt", "/var/lib/commonpool": tmp_path / "data"}
    token = "t" * 20
    env = ENV | {"PYTHONPATH": str(build(tmp_path, paths)), "COMMONPOOL_TOKENS": f"shop={token}"}
    command = ENTRYPOINT + json.loads(IMAGE["CMD"])
    ports = map(int, IMAGE["EXPOSE"].split())
    health = json.loads(IMAGE["HEALTHCHECK"].partition(" CMD ")[2])
    container = Container(tmp_path / "run", command, env, paths, ports)
    where = container.run(["python", "-c", "import commonpool_broker as b; print(b.__file__)"])
    assert where.stdout.startswith(str(tmp_path / "opt"))
    assert container.run(health).returncode == 1
    with container:
        container.wait_for_page(7471, "/readyz")
        assert container.run(health).returncode == 0
        with Client(container.address(7470), token=token, timeout=30) as client:
            share = client.join("openai", want={"requests": 2, "tokens": 5})
            eventually(lambda: share.granted == pytest.approx({"requests": 2, "tokens": 5}))
        assert take_permit(container.address(7472), "openai") == 401
        assert take_permit(container.address(7472), "openai", token) == 200
        container.process.terminate()
        assert container.process.wait(30) == 0


def mounts_of(service):
    pairs = (volume.split(":")[:2] for volume in service["volumes"])
    return {target: DEPLOY / source for source, target in pairs if source.startswith(".")}


def test_only_the_default_command_asks_for_the_http_api():
    # A variable would open the port under the chart too, where service.httpPort decides.
    assert "COMMONPOOL_HTTP" not in ENV
    assert "--http=0.0.0.0:7472" in json.loads(IMAGE["CMD"])


@contextlib.contextmanager
def compose_broker(tmp_path, **shell):
    """`shell` has the variables that `docker compose` is run with."""
    broker = SERVICES["broker"]
    env = {
        name: re.sub(r"\$\{(\w+):-\}", lambda match: shell.get(match[1], ""), value)
        for name, value in broker["environment"].items()
    }
    ports = [int(port.rpartition(":")[2]) for port in broker["ports"]]
    env |= {name: value for name, value in ENV.items() if name != "PATH"}
    with Server() as books:
        command, peers = ENTRYPOINT + broker["command"], {"redis:6379": f"{HOST}:{books.port}"}
        paths = mounts_of(broker) | {"/var/lib/commonpool": tmp_path}
        with Container(tmp_path, command, env, paths, ports, peers) as container:
            container.wait_for_page(7471, "/readyz")
            yield container


def test_the_compose_broker_starts(tmp_path):
    with compose_broker(tmp_path) as container:
        with Client(container.address(7470), timeout=30) as client:
            assert client.join("api").granted.keys() == {"requests"}
        assert take_permit(container.address(7472), "api") == 200


def test_compose_passes_a_gateway_token_on(tmp_path):
    token = "g" * 20
    with compose_broker(tmp_path, COMMONPOOL_GATEWAY_TOKEN=token) as container:
        assert take_permit(container.address(7472), "api") == 401
        assert take_permit(container.address(7472), "api", token, tenant="checkout") == 200


def test_compose_mounts_what_its_services_read_and_publishes_only_on_loopback():
    for service in SERVICES.values():
        assert all(path.exists() for path in mounts_of(service).values())
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    prometheus, grafana = mounts_of(SERVICES["prometheus"]), mounts_of(SERVICES["grafana"])
    (rules,) = yaml.safe_load(prometheus["/etc/prometheus/prometheus.yml"].read_text())[
        "rule_files"
    ]
    assert prometheus[f"/etc/prometheus/{rules}"].samefile(DEPLOY / "prometheus/rules.yaml")
    (provider,) = yaml.safe_load((DEPLOY / "grafana/provider.yaml").read_text())["providers"]
    dashboard = grafana[f"{provider['options']['path']}/commonpool.json"]
    assert dashboard.samefile(DEPLOY / "grafana/dashboard.json")
