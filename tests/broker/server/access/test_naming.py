"""Tenants and admins that are known by their certificates, on real brokers."""

import json
import shutil

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from commonpool import TLS, Client, DeniedError
from commonpool.v1 import admin_pb2, broker_pb2
from commonpool_broker.cli import main
from tests.certificates import Authority
from tests.live import command, eventually, metric
from tests.streams import EXCHANGE, PATIENCE, bearer

CONFIG = """
pools:
  open: {policy: level, lease: 1h, resources: {r: 100}}
  private: {policy: level, lease: 1h, allow: [checkout], resources: {r: 100}}
  changed: {policy: level, lease: 1h, resources: {r: 100}}
"""
METHODS = [
    f"/{service.full_name}/{method.name}"
    for module in (broker_pb2, admin_pb2, reflection_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
]
LIST_POOLS = "/commonpool.v1.AdminService/ListPools"
UNAUTHENTICATED, DENIED = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED
# An empty request names no pool.
SERVED = (grpc.StatusCode.OK, grpc.StatusCode.NOT_FOUND)
JANE = 'Doe, Jane "%s"'


@pytest.fixture(scope="module")
def ca(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ca"))


@pytest.fixture(scope="module")
def own(ca):
    return ca.issue("broker", common_name="broker")


@pytest.fixture(scope="module")
def broker(serve_for_module, ca, own):
    admins = ("--admin-cert-name", "ops", "--admin-cert-name", JANE)
    return serve_for_module(CONFIG, *mutual(ca, own), "--tenant-from-cert", "cn", *admins)


def mutual(ca, pair):
    return [f"--tls-cert={pair.cert}", f"--tls-key={pair.key}", f"--tls-client-ca={ca.path}"]


def channel(broker, ca, pair):
    files = (path.read_bytes() for path in (ca.path, pair.key, pair.cert))
    return grpc.secure_channel(broker.address, grpc.ssl_channel_credentials(*files))


def ending(broker, ca, pair, method, metadata=()):
    """The status and the details of a call with one empty message."""
    with channel(broker, ca, pair) as opened:
        call = opened.stream_stream(method)(iter([b""]), PATIENCE, metadata)
        try:
            list(call)
        except grpc.RpcError as error:
            return error.code(), error.details()
    return grpc.StatusCode.OK, ""


def client(broker, ca, pair, **options):
    return Client(broker.address, tls=TLS(ca.path, *pair), timeout=PATIENCE, **options)


def assert_joins_as(tenant, broker, ca, pair, /, **options):
    with client(broker, ca, pair, **options) as member:
        share = member.join("open", want={"r": 7})
        eventually(lambda: share.granted == {"r": 7})
        assert metric(broker, "commonpool_tenant_granted", pool="open", tenant=tenant) >= 7


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("checkout", {}),
        ("search", {"tenant": "search"}),
        ("batch", {"token": "left-over-from-before"}),
        ('büro {a} "b"\\n', {}),
    ],
)
def test_a_certificate_acts_as_its_name(broker, ca, name, options):
    pair = ca.issue_named("a", cn=[name], dns=["ops", "other"])
    assert_joins_as(name, broker, ca, pair, **options)


@pytest.mark.parametrize("method", METHODS)
def test_every_rpc_takes_only_its_own_kind_of_certificate(broker, ca, method):
    for name in ("ops", JANE, "checkout", "OPS", "ops ", "ops.example", "Doe"):
        pair = ca.issue_named("a", cn=[name], dns=["ops"], uri=["ops"])
        code, _ = ending(broker, ca, pair, method, bearer("ops"))
        if (name in ("ops", JANE)) == (method == EXCHANGE):
            assert code == DENIED, name
        else:
            assert code in SERVED, name


def test_the_brokers_own_certificate_is_no_admin(broker, ca, own):
    assert {ending(broker, ca, own, m)[0] for m in METHODS if m != EXCHANGE} == {DENIED}


def test_an_unknown_method_is_for_admins(broker, ca):
    for name, code in (("checkout", DENIED), ("ops", grpc.StatusCode.UNIMPLEMENTED)):
        pair = ca.issue_named("a", cn=[name])
        assert ending(broker, ca, pair, "/commonpool.v2.Later/Call")[0] == code


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"dns": ["ops"]}, "has no common name"),
        ({"cn": ["ops", "checkout"]}, 'has 2 common names, such as "ops", "checkout"'),
        ({"cn": ["checkout", "ops"]}, "has 2 common names"),
        ({"cn": ["ops\0x"]}, r'"ops\x00x" has a character that cannot be printed'),
        ({"cn": ["ops\n"]}, r'"ops\n" has a character that cannot be printed'),
    ],
)
def test_without_one_usable_name_only_health_answers(broker, ca, names, cause):
    pair = ca.issue_named("a", **names)
    for method in METHODS:
        code, detail = ending(broker, ca, pair, method)
        assert (code, cause in detail) == (UNAUTHENTICATED, True), (method, detail)
    with channel(broker, ca, pair) as opened:
        check, ask = health_pb2_grpc.HealthStub(opened).Check, health_pb2.HealthCheckRequest()
        eventually(lambda: check(ask).status == health_pb2.HealthCheckResponse.SERVING)


def test_an_admin_gets_answers_from_reflection(broker, ca):
    with channel(broker, ca, ca.issue_named("a", cn=["ops"])) as opened:
        ask = reflection_pb2.ServerReflectionRequest(list_services="")
        stub = reflection_pb2_grpc.ServerReflectionStub(opened)
        (answer,) = stub.ServerReflectionInfo(iter([ask]))
    assert "commonpool.v1.AdminService" in {s.name for s in answer.list_services_response.service}


@pytest.mark.parametrize(
    ("names", "tenant", "pool", "cause"),
    [
        ([], "checkout", "open", "certificate has no common name"),
        (["ops"], None, "open", 'admin certificate "ops" cannot join'),
        (["search"], "checkout", "open", "acts as tenant 'search', not 'checkout'"),
        (["search"], "checkout", "private", "acts as tenant 'search', not 'checkout'"),
        (["search"], None, "private", "does not allow tenant 'search'"),
    ],
)
def test_a_client_is_told_why_it_is_denied(broker, ca, names, tenant, pool, cause):
    member = client(broker, ca, ca.issue_named("a", cn=names, dns=["a"]), tenant=tenant)
    with member, pytest.raises(DeniedError, match=cause) as denial:
        member.join(pool)
    assert "token" not in str(denial.value)


def test_the_command_needs_an_admin_and_the_log_names_its_certificate(broker, ca):
    def run(name, *words):
        cert, key = ca.issue_named("a", cn=[name])
        flags = ("--broker", broker.address, "--ca", ca.path, "--client-cert", cert)
        return command("pool", *words, "--by", "someone", *flags, "--client-key", key)

    refused = run("checkout", "set-capacity", "changed", "r=1")
    assert (refused.returncode, "--admin-cert-name" in refused.stderr) == (1, True)
    assert run(JANE, "set-capacity", "changed", "r=2").returncode == 0
    (line,) = eventually(lambda: [line for line in broker.log if "capacity of" in line])
    entry = json.loads(line)
    assert (entry["capacity"], entry["by"], entry["certificate"]) == (2, "someone", JANE)
    assert entry["message"].endswith(f"with certificate {JANE!r}")


def test_it_logs_its_admins_and_no_warning(broker):
    assert any("common name; admins: " in line and "'ops'" in line for line in broker.log)
    assert not any("--tenant-from-cert" in line for line in broker.log)


@pytest.mark.parametrize(
    ("kind", "prefix"), [("dns", "team."), ("uri", "spiffe://example.org/ns/shop/sa/")]
)
def test_names_with_no_common_name_and_settings_from_variables(serve, ca, own, kind, prefix):
    def named(*names):
        return ca.issue_named("a", **{kind: [prefix + name for name in names]})

    env = {
        "COMMONPOOL_TENANT_FROM_CERT": kind,
        "COMMONPOOL_ADMIN_CERT_NAME": f"{prefix}ops\r\n{prefix}sre\n",
    }
    broker = serve(CONFIG, *mutual(ca, own), env=env)
    for names, code in (
        (["ops"], grpc.StatusCode.OK),
        (["sre"], grpc.StatusCode.OK),
        (["shop"], DENIED),
        (["ops", "sre"], UNAUTHENTICATED),
        (["ops\0x"], UNAUTHENTICATED),
        (["o" * 128], UNAUTHENTICATED),
    ):
        assert ending(broker, ca, named(*names), LIST_POOLS)[0] == code, names
    only_cn = ca.issue_named("a", cn=[f"{prefix}ops"])
    assert ending(broker, ca, only_cn, LIST_POOLS)[0] == UNAUTHENTICATED
    assert_joins_as(f"{prefix}shop", broker, ca, named("shop"))
    counts = [
        metric(broker, "commonpool_refused_streams_total", reason=reason)
        for reason in ("unauthenticated", "denied")
    ]
    assert counts == [4, 1]


def test_with_no_admin_name_nobody_administers_and_allow_shuts_a_tenant_out(serve, ca, own):
    broker = serve(CONFIG, *mutual(ca, own), "--tenant-from-cert=cn")
    pair = ca.issue_named("a", cn=["checkout"])
    assert ending(broker, ca, pair, LIST_POOLS)[0] == DENIED
    with client(broker, ca, pair) as member:
        share = member.join("private", want={"r": 1})
        eventually(lambda: share.granted == {"r": 1})
        broker.config.write_text(CONFIG.replace("[checkout]", "[search]"))
        with pytest.raises(DeniedError, match="does not allow tenant 'checkout'"):
            eventually(lambda: not share.granted)


def test_a_new_certificate_for_the_broker_may_not_have_an_admins_name(serve, ca):
    files = ca.issue("rotated")
    broker = serve(CONFIG, *mutual(ca, files), "--tenant-from-cert=cn", "--admin-cert-name=ops")
    for source, target in zip(ca.issue("next", common_name="ops"), files, strict=True):
        shutil.copy(source, target)
    eventually(lambda: any("the broker's own certificate" in line for line in broker.log))
    eventually(lambda: metric(broker, "commonpool_config_valid", source="certificate") == 0)


def test_flags_that_disagree_are_refused_before_anything_starts(ca, own, tmp_path):
    tls, cn = mutual(ca, own), "--tenant-from-cert=cn"
    local = ("--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", f"--data-dir={tmp_path}")
    for flags, env, cause in (
        ([*tls[:2], cn], {}, "add --tls-client-ca"),
        ([*tls, "--admin-cert-name=ops"], {}, "needs --tenant-from-cert"),
        ([*tls, cn, f"--token-dir={tmp_path}"], {}, "both say who a caller is"),
        ([*tls, cn], {"COMMONPOOL_ADMIN_TOKEN": "a" * 20}, "both say who a caller is"),
        ([*tls, cn, "--admin-cert-name=broker"], {}, "the broker's own certificate"),
        ([*tls, "--tenant-from-cert=dns", "--admin-cert-name=localhost"], {}, "broker's own"),
    ):
        done = command("serve", *local, *flags, env=env, timeout=30)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--tenant-from-cert=true", "choose from"),
        ("--admin-cert-name=", "is empty"),
        ("--admin-cert-name=" + "a" * 129, "longer than 128"),
    ],
)
def test_bad_values_are_explained(flag, cause, capsys):
    with pytest.raises(SystemExit):
        main(["serve", flag])
    assert cause in capsys.readouterr().err
