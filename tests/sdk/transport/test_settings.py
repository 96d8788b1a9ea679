"""Arguments and COMMONPOOL_* variables."""

import pickle
import socket

import pytest

from commonpool import TLS, Client, DeniedError, UnavailableError, UsageError
from commonpool._transport.settings import Settings

POOLS = "pools: {private: {policy: level, allow: [staff], resources: {cpu: 1}}}"


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@pytest.fixture
def environment(monkeypatch):
    def set_(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"COMMONPOOL_{name}", str(value))

    return set_


def token(settings):
    return dict(settings.metadata()).get("authorization")


def test_a_client_needs_only_variables_and_arguments_outrank_them(broker, environment):
    environment(BROKER=broker.address, TENANT="staff", TIMEOUT="30s", TOKEN="")
    with Client() as client:
        client.join("private")
    with Client(tenant="visitors") as client, pytest.raises(DeniedError):
        client.join("private")


def test_the_timeout_variable_bounds_a_join(environment):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        environment(BROKER=f"127.0.0.1:{silent.getsockname()[1]}", TIMEOUT=0.05)
        with Client() as client, pytest.raises(UnavailableError, match=r"within 0\.05 s"):
            client.join("private")


def test_a_proxy_in_the_shell_is_not_used_for_loopback(broker, monkeypatch):
    with socket.socket() as proxy:
        proxy.bind(("127.0.0.1", 0))
        monkeypatch.setenv("grpc_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for name in ("no_proxy", "no_grpc_proxy"):
            monkeypatch.delenv(name, raising=False)
        with Client(broker.address, tenant="staff", timeout=30) as client:
            assert "cpu" in client.join("private").granted


def test_the_defaults():
    settings = Settings(None, None, None)
    assert (settings.addresses, settings.metadata()) == (["127.0.0.1:7470"], ())


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"BROKER": "http://broker:7470"}, "not an address; write HOST:PORT"),
        ({"BROKER": "broker"}, "not an address"),
        ({"BROKER": "broker:99999"}, "not an address"),
        ({"TIMEOUT": "soon"}, "COMMONPOOL_TIMEOUT is 'soon'; set it to a number"),
        ({"TIMEOUT": "-1"}, "COMMONPOOL_TIMEOUT"),
        ({"TLS": "maybe"}, "COMMONPOOL_TLS is 'maybe'; set it to true or false"),
        ({"TENANT": "a\x1b[2J"}, r"the tenant is 'a\\x1b\[2J'"),
        ({"TOKEN": "two words"}, "one word of printable ASCII"),
        ({"TOKEN_FILE": "missing"}, "cannot read the token file 'missing'"),
        ({"TOKEN_FILE": "empty"}, "the token file 'empty' is empty"),
        ({"CA": "missing"}, "cannot read the CA file 'missing'"),
        ({"CA": "empty"}, "the CA file 'empty' is not PEM"),
        ({"CLIENT_CERT": "empty"}, "both the client's certificate and its key"),
    ],
)
def test_a_bad_setting_is_refused_at_once(environment, monkeypatch, tmp_path, variables, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").write_text("# nothing yet\n")
    environment(**variables)
    with pytest.raises(UsageError, match=message):
        Client()


@pytest.mark.parametrize(
    "settings", [{"broker": []}, {"broker": 7470}, {"tls": "ca.pem"}, {"tls": TLS(ca=3)}]
)
def test_an_argument_of_the_wrong_kind_is_refused(settings):
    with pytest.raises(UsageError):
        Client(**settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_token_file_is_read_as_the_broker_reads_it(tmp_path, encoding, newline):
    file = tmp_path / "token"
    file.write_bytes(newline.join(["# rotated in May", "", " first ", "second"]).encode(encoding))
    assert token(Settings(None, file, None)) == "Bearer first"


def test_where_the_token_comes_from(environment, tmp_path):
    file = tmp_path / "token"
    file.write_text("old")
    environment(TOKEN_FILE=file)
    settings = pickle.loads(pickle.dumps(Settings(None, None, None)))
    file.write_text("rotated")
    assert token(settings) == "Bearer rotated"
    environment(TOKEN="variable")
    assert token(Settings(None, None, None)) == "Bearer variable"
    assert token(Settings(None, "argument", None)) == "Bearer argument"
