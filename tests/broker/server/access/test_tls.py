"""TLS and mutual TLS, on real brokers."""

import codecs
import json
import shutil

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from commonpool import TLS, Client, DeniedError, UnavailableError
from commonpool_broker.cli import main
from tests.certificates import Authority, Pair
from tests.live import command, eventually, metric
from tests.streams import PATIENCE

CONFIG = "pools: {p: {policy: level, lease: 1h, resources: {r: 100}}}"
TOKEN = "a-token-over-tls-0123"


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ours"))


@pytest.fixture(scope="module")
def another(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("another"))


@pytest.fixture(scope="module")
def one_way(serve_for_module, ours):
    cert, key = ours.issue("one-way")
    for file in (cert, key):
        file.write_bytes(codecs.BOM_UTF8 + file.read_bytes().replace(b"\n", b"\r\n"))
    env = {"COMMONPOOL_TOKENS": f"a={TOKEN}"}
    return serve_for_module(CONFIG, "--tls-cert", cert, "--tls-key", key, env=env)


@pytest.fixture(scope="module")
def mutual(serve_for_module, ours):
    return serve_mutual(serve_for_module, ours.issue("mutual"), ours.path)


def serve_mutual(serve, pair, client_ca):
    flags = ("--tls-cert", pair.cert, "--tls-key", pair.key, "--tls-client-ca", client_ca)
    return serve(CONFIG, *flags)


def granted(address, tls, token=None):
    with Client(address, tls=tls, token=token, timeout=PATIENCE) as client:
        share = client.join("p", want={"r": 3})
        return eventually(lambda: share.granted["r"])


def connects(address, ca=None, pair=(None, None)):
    """Whether even a health check gets through. With no `ca` it is sent in the clear."""
    ca, cert, key = (path and path.read_bytes() for path in (ca, *pair))
    options = [("grpc.use_local_subchannel_pool", 1)]
    with (
        grpc.secure_channel(address, grpc.ssl_channel_credentials(ca, key, cert), options)
        if ca
        else grpc.insecure_channel(address, options)
    ) as channel:
        ask = health_pb2.HealthCheckRequest()
        code = health_pb2_grpc.HealthStub(channel).Check.future(ask, PATIENCE).code()
    assert code in (grpc.StatusCode.OK, grpc.StatusCode.UNAVAILABLE)
    return code == grpc.StatusCode.OK


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_client_that_trusts_the_ca_is_served(one_way, ours, host):
    assert granted(one_way.address.replace("127.0.0.1", host), TLS(ours.path), TOKEN) == 3


def test_tls_does_not_stand_in_for_a_token(one_way, ours):
    with pytest.raises(DeniedError):
        granted(one_way.address, TLS(ours.path))


def test_nothing_passes_in_the_clear_or_under_another_ca(one_way, ours, another):
    tried = [connects(one_way.address, ca) for ca in (ours.path, another.path, None)]
    assert tried == [True, False, False]
    client = Client(one_way.address, tls=TLS(another.path), token=TOKEN, timeout=0.3)
    with client, pytest.raises(UnavailableError, match="TLS"):
        client.join("p")


def test_a_mistake_about_tls_is_named_and_not_a_missing_broker(one_way, mutual, ours, capsys):
    for broker, flags, words in (
        (one_way, [], "as a broker that needs TLS does"),
        (one_way, ["--tls"], "The TLS handshake failed"),
        (mutual, ["--ca", str(ours.path)], "Check --ca, --tls and --client-cert"),
    ):
        assert main(["status", "--broker", broker.address, *flags]) == 1
        said = capsys.readouterr().err
        assert (words in said, "Start one" in said) == (True, False), said


def test_mutual_tls_takes_only_certificates_from_its_ca(mutual, ours, another):
    pair = ours.issue("client")
    assert granted(mutual.address, TLS(ours.path, *pair)) == 3
    assert not connects(mutual.address, ours.path)
    assert not connects(mutual.address, ours.path, another.issue("client"))


def test_mutual_tls_alone_lets_a_client_do_anything_and_warns_of_it(mutual, one_way, ours):
    cert, key = ours.issue("anyone", common_name="anyone")
    tls = TLS(ours.path, cert, key)
    with Client(mutual.address, tls=tls, tenant="another", timeout=PATIENCE) as client:
        share = client.join("p", want={"r": 2})
        eventually(lambda: share.granted == {"r": 2})
    flags = ("--broker", mutual.address, "--ca", ours.path, "--client-cert", cert)
    assert command("pool", "reset", "p", *flags, "--client-key", key).returncode == 0
    (warning,) = (json.loads(line) for line in mutual.log if "--tenant-from-cert" in line)
    assert warning["level"] == "warning"
    assert "--token-dir" in warning["message"]
    assert not any("--tenant-from-cert" in line for line in one_way.log)


def test_with_tokens_a_certificates_name_says_nothing(serve, ours):
    (cert, key), client = ours.issue("both"), ours.issue("named", common_name="b")
    flags = ("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", ours.path)
    broker = serve(CONFIG, *flags, env={"COMMONPOOL_TOKENS": f"a={TOKEN}"})
    assert granted(broker.address, TLS(ours.path, *client), TOKEN) == 3
    with pytest.raises(DeniedError, match="token"):
        granted(broker.address, TLS(ours.path, *client))
    assert not any("--tenant-from-cert" in line for line in broker.log)


def test_the_command_shows_its_certificate(mutual, ours):
    cert, key = ours.issue("operator")
    flags = ("--ca", ours.path, "--client-cert", cert, "--client-key", key)
    assert command("pool", "list", "--broker", mutual.address, *flags).returncode == 0


def test_the_certificate_and_the_ca_are_rotated_under_a_running_client(
    serve, ours, another, tmp_path
):
    def valid():
        return metric(broker, "commonpool_config_valid", source="certificate")

    files, ca = Pair(tmp_path / "cert", tmp_path / "key"), tmp_path / "ca"
    old, new = ours.issue("rotated"), another.issue("rotated")
    for source, target in zip((*old, ours.path), (*files, ca), strict=True):
        shutil.copy(source, target)
    broker = serve_mutual(serve, files, ca)
    with Client(broker.address, tls=TLS(ours.path, *old), timeout=PATIENCE) as client:
        share = client.join("p", want={"r": 1})
        shutil.copy(new.cert, files.cert)
        eventually(lambda: valid() == 0)
        assert connects(broker.address, ours.path, old)
        shutil.copy(new.key, files.key)
        eventually(lambda: connects(broker.address, another.path, old), every=0.1)
        shutil.copy(another.path, ca)
        eventually(lambda: connects(broker.address, another.path, new), every=0.1)
        assert not connects(broker.address, another.path, old)
        assert not connects(broker.address, ours.path, new)
        share.set_want({"r": 2})
        eventually(lambda: share.granted == {"r": 2} and valid() == 1)


def test_bad_files_are_named_before_anything_starts(ours, another, tmp_path, capsys):
    (cert, key), (_, other_key) = ours.issue("bad"), another.issue("bad")
    for flags, cause in (
        ({"cert": cert}, "needs both --tls-cert and --tls-key"),
        ({"client-ca": ours.path}, "needs both --tls-cert and --tls-key"),
        ({"cert": cert, "key": other_key}, "not a PEM certificate and its own key"),
        ({"cert": key, "key": cert}, "not a PEM certificate and its own key"),
        ({"cert": cert, "key": tmp_path / "missing"}, "missing: cannot be read"),
        ({"cert": cert, "key": key, "client-ca": key}, "has no PEM certificate"),
    ):
        assert main(["serve", *(f"--tls-{name}={path}" for name, path in flags.items())]) == 2
        assert cause in capsys.readouterr().err
