"""When `serve` has an HTTP API, and the flags for gateways."""

import argparse
import socket

import pytest

from commonpool_broker.cli import serve as serve_command
from commonpool_broker.server.addresses import Address
from tests.api import HTTP, Api
from tests.live import command, eventually

CONFIG = "pools: {api: {policy: level, resources: {n: 100/s}}}"
FIRST, SECOND = "first-0123456789abcdef", "second-0123456789abcdef"


def options(*words):
    serve_command.add_arguments(parser := argparse.ArgumentParser())
    return parser.parse_args(words)


def test_the_default_port_is_used_only_without_listen_and_only_if_it_is_free(monkeypatch, caplog):
    assert str(serve_command._HTTP) == "127.0.0.1:7472"
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        monkeypatch.setattr(serve_command, "_HTTP", Address("127.0.0.1", port))
        assert serve_command._bind_http(options()) is None
    assert "the HTTP API is off" in caplog.text
    assert "in use" in caplog.text
    assert serve_command._bind_http(options("--listen", "127.0.0.1:0")) is None
    with serve_command._bind_http(options()) as bound:
        assert bound.getsockname() == ("127.0.0.1", port)


def test_a_port_that_was_asked_for_and_is_taken_is_a_failure(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        free = ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--data-dir", tmp_path]
        done = command("serve", *free, "--http", f"127.0.0.1:{other.getsockname()[1]}")
    assert (done.returncode, done.stderr.endswith("another address with --http\n")) == (1, True)


@pytest.mark.parametrize(
    ("flags", "env", "words"),
    [
        (["--http", "0.0.0.0:0"], {}, "--http 0.0.0.0:0 would let anyone"),
        (["--gateway-token-file", "missing"], {}, "missing"),
        ([], {"COMMONPOOL_GATEWAY_TOKEN": "short"}, "COMMONPOOL_GATEWAY_TOKEN"),
        ([], {"COMMONPOOL_GATEWAY_TOKEN": FIRST, "COMMONPOOL_ADMIN_TOKEN": FIRST}, "also"),
        (["--gateway-cert-name", "edge"], {}, "--gateway-cert-name needs --tenant-from-cert"),
    ],
)
def test_settings_that_are_unsafe_or_wrong_are_refused(tmp_path, flags, env, words):
    done = command("serve", "--data-dir", tmp_path, *flags, env=env, cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert FIRST not in done.stderr


def test_a_gateway_token_is_rotated_without_a_restart(serve, tmp_path):
    (path := tmp_path / "gateway").write_text(FIRST)
    broker = serve(CONFIG, *HTTP, "--gateway-token-file", path)
    with Api(broker, FIRST) as old, Api(broker, SECOND) as new:
        assert [api.permits("api", wait=30).status_code for api in (old, new)] == [200, 401]
        path.write_text(SECOND)
        eventually(lambda: new.permits("api", wait=30).status_code == 200, every=0.1)
        assert old.permits("api").status_code == 401
