"""What an operator is told of mistakes in who may do what."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from commonpool import Client, DeniedError
from commonpool_broker.cli import main
from commonpool_broker.server.access.tokens import Identity, doubts
from tests.live import eventually, metric, tool
from tests.redis_servers import free_port

CONFIG = """
pools:
  open: {policy: level, resources: {r: 1}}
  shut: {policy: level, resources: {r: 1/s}, allow: [staff]}
"""
TOKEN, ADMIN = "t" * 20, "a" * 20


@pytest.fixture(scope="module")
def tokens(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    (folder / "checkout.txt").write_text(TOKEN)
    return folder


@pytest.fixture(scope="module")
def broker(serve_for_module, tokens):
    return serve_for_module(CONFIG, "--token-dir", tokens, env={"COMMONPOOL_ADMIN_TOKEN": ADMIN})


@pytest.fixture
def status(broker, capsys, monkeypatch):
    def status(*words):
        assert main(["status", *words, "--broker", broker.address]) == 0
        return capsys.readouterr().out

    monkeypatch.setenv("COMMONPOOL_ADMIN_TOKEN", ADMIN)
    return status


def warnings(broker, words):
    entries = [json.loads(line) for line in broker.log if words in line]
    return [entry["message"] for entry in entries if entry["level"] == "warning"]


def test_a_token_file_with_an_extension_is_warned_of(broker):
    assert 'if they are for "checkout"' in warnings(broker, "a tenant named")[0]


@pytest.mark.parametrize(
    ("name", "meant"),
    [("a.TXT", ["a"]), ("a.b.token.bak", ["a.b"]), ("checkout.shop.svc", []), ("txt", [])],
)
def test_only_a_common_extension_is_doubted(name, meant):
    assert re.findall(r'are for "(.*)"', "".join(doubts({b"": Identity(name)}))) == meant


def test_status_says_that_a_token_file_is_broken(status, tokens):
    assert "broken" not in status()
    (tokens / "other").write_text("short")
    eventually(lambda: "A token file is broken" in status())
    assert json.loads(status("--json"))["pools"][0]["broken_files"] == ["tokens"]
    (tokens / "other").unlink()
    eventually(lambda: "broken" not in status())


def test_status_takes_a_pool_s_name(status):
    assert re.findall(r"^\w+", status("shut"), re.MULTILINE) == ["shut"]


def test_each_join_that_allow_refuses_is_counted_and_the_first_is_logged(broker):
    with Client(broker.address, token=TOKEN, timeout=30) as client:
        for _ in range(3):
            with pytest.raises(DeniedError):
                client.join("shut")
        client.join("open")
    assert metric(broker, "commonpool_refused_streams_total", reason="denied") == 3
    (logged,) = eventually(lambda: warnings(broker, "does not allow"))
    assert "pool 'shut' does not allow tenant 'checkout.txt'" in logged


@pytest.mark.integration
def test_the_first_example_of_the_security_page(tmp_path):
    page = (Path(__file__).parents[4] / "docs/guides/security.md").read_text("utf-8")
    shell, python = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    # Only the addresses differ from what is printed, so that nothing listens beyond loopback.
    port = free_port()
    shell = re.sub(r"(?m)^\$ ", "", shell).replace(" :7470", f" 127.0.0.1:{port}")
    path = [str(Path(tool(name)).parent) for name in ("commonpool", "openssl")]
    env = os.environ | {
        "PATH": os.pathsep.join([*path, os.environ["PATH"]]),
        "COMMONPOOL_METRICS": "127.0.0.1:0",
        "COMMONPOOL_DATA_DIR": str(tmp_path / "data"),
    }
    script = ["sh", "-ec", shell.replace("commonpool serve", "exec commonpool serve")]
    with subprocess.Popen(script, cwd=tmp_path, env=env, stdout=subprocess.PIPE) as serving:
        try:
            assert serving.stdout.readline().startswith(b"No config was given")
            program = [sys.executable, "-c", python.replace("7470", str(port))]
            ran = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        finally:
            serving.terminate()
    assert (ran.stdout, ran.returncode) == ("admitted\n", 0), ran.stderr
