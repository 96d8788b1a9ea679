"""The rendered pods, run with their own arguments, environment, files and probes."""

import contextlib
import json

import grpc
import httpx
import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from commonpool import TLS, Client, DeniedError, UnavailableError
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.certificates import Authority
from tests.deploy.chart import MESH, NAME, contents, pod_of, render, secret
from tests.deploy.pods import Pod
from tests.deploy.processes import get, take_permit
from tests.gateway import over_grpc
from tests.live import eventually, tool
from tests.redis_servers import HOST, Server

pytestmark = pytest.mark.integration

# The short lease is the wait that a new Redis costs.
POOLS = """
pools:
  closed: {policy: level, allow: [staff], resources: {cpu: 1}}
  open: {policy: level, lease: 1s, resources: {cpu: 100}}
"""
HTTP = """
pools:
  api: {policy: level, lease: 1s, allow: [shop], resources: {requests: 100/s}}
service: {httpPort: 8080}
"""


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(objects, kind, name, *running):
            pod = stack.enter_context(Pod(tmp_path, objects, kind, name, running))
            pod.wait_for_probes()
            return pod

        yield start


def start_redis(start, objects):
    tool("redis-server")
    return start(objects, "StatefulSet", f"{NAME}-redis")


def helm_test(tmp_path, objects, broker):
    return Pod(tmp_path, objects, "Pod", f"{NAME}-test", [broker]).run()


def token_of(objects, tenant):
    return contents(objects["Secret", f"{NAME}-tokens"])[tenant].decode()


def tls_secret(name, authority):
    cert, key = authority.issue(name, common_name=name)
    files = {"tls.crt": cert, "tls.key": key, "ca.crt": authority.path}
    return secret(name, {key: path.read_bytes() for key, path in files.items()})


def ask_as_envoy(address, token, domain, tenant):
    request = envoy.Request(domain=domain)
    request.descriptors.add().entries.add(key="tenant", value=tenant)
    with grpc.insecure_channel(address) as channel:
        call = channel.unary_unary("/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit")
        metadata = [("authorization", f"Bearer {token}")]
        reply = call(request.SerializeToString(), metadata=metadata, timeout=30)
    return envoy.Response.FromString(reply).overall_code


def test_the_default_install(start, tmp_path):
    objects = render()
    books = start_redis(start, objects)
    one, two = (start(objects, "Deployment", NAME, books) for _ in range(2))
    with Client(one.address(7470), token=token_of(objects, "default"), timeout=30) as client:
        share = client.join("example", want={"requests": 40})

        with Client(two.address(7470), timeout=30) as stranger, pytest.raises(DeniedError):
            stranger.join("example")
        no_password = redis.Redis(HOST, books.ports[6379], retry=Retry(NoBackoff(), 0))
        with no_password, pytest.raises(redis.AuthenticationError):
            no_password.ping()
        done = helm_test(tmp_path, objects, two)
        assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["joined 'example'"]), done
        # As under `kubectl exec`, with the default address moved like the port.
        done = two.run(["commonpool", "status", "--json", "--broker", "127.0.0.1:7470"])
        assert json.loads(done.stdout)["pools"][0]["replicas"] == 2

        eventually(lambda: share.granted == {"requests": pytest.approx(40)}, 60, every=0.1)

    books.process.kill()
    one.wait_for(lambda: not one.passes("readiness"))
    assert one.passes("liveness")
    assert one.passes("startup")
    two.process.terminate()
    pod = pod_of(objects["Deployment", NAME])["spec"]
    _, pause = two.spec["lifecycle"]["preStop"]["exec"]["command"]
    assert two.process.wait(pod["terminationGracePeriodSeconds"] - int(pause)) == 0
    for line in two.log.splitlines():
        assert json.loads(line).keys() >= {"time", "level", "message"}


def test_mutual_tls(start, tmp_path):
    servers, clients = Authority(tmp_path / "servers"), Authority(tmp_path / "clients")
    values = "tls: {secret: ours, clientCASecret: theirs}\ntests: {clientCertSecret: theirs}"
    objects = render(POOLS + values) | tls_secret("ours", servers) | tls_secret("theirs", clients)
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))
    address, token = broker.address(7470), token_of(objects, "default")

    tls = TLS(servers.path, *clients.issue("app"))
    with Client(address, token=token, tls=tls, timeout=30) as client:
        share = client.join("open")
        eventually(lambda: share.granted == {"cpu": pytest.approx(100)})
    for tls in (False, TLS(servers.path)):
        client = Client(address, token=token, tls=tls, timeout=0.3)
        with client, pytest.raises(UnavailableError):
            client.join("open")
    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["joined 'open'"]), done


def test_tenants_and_admins_from_certificates(start, tmp_path):
    authority = Authority(tmp_path / "ca")
    values = """
auth: {enabled: false}
tls: {secret: ours, clientCASecret: ours, tenantFromCert: cn, adminCertNames: [sre, ops]}
tests: {clientCertSecret: shop, adminCertSecret: ops}
"""
    objects = render(POOLS + values)
    for name in ("ours", "shop", "ops", "staff"):
        objects |= tls_secret(name, authority)
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))

    def test_with(**swaps):
        swapped = {("Secret", name): objects["Secret", other] for name, other in swaps.items()}
        return helm_test(tmp_path, objects | swapped, broker)

    for tenant, pool in (("shop", "open"), ("staff", "closed")):
        done = test_with(shop=tenant)
        assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, [f"joined {pool!r}"]), done
    for done, complaint in (
        (test_with(ops="ours"), "needs an admin certificate"),
        (test_with(shop="ops"), "cannot join pools"),
    ):
        assert (done.returncode, complaint in done.stderr) == (1, True), done


def test_the_http_api_and_envoy_with_a_generated_gateway_token(start, tmp_path):
    objects = render(HTTP + "auth: {tenants: [other, shop], gateway: true}")
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))
    address = broker.address(broker.named_ports["http"])
    gateway = contents(objects["Secret", f"{NAME}-gateway"])["token"].decode()

    assert take_permit(address, "api", gateway, tenant="shop") == 200
    assert take_permit(address, "api", token_of(objects, "shop")) == 200
    assert take_permit(address, "api", token_of(objects, "other"), tenant="shop") == 403
    assert take_permit(address, "api", tenant="shop") == 401
    assert get(f"http://{address}/metrics")[0] == 401
    flags = ["--broker=127.0.0.1:7470", "--admin-token-file=/etc/commonpool/gateway/token"]
    assert "needs the admin token" in broker.run(["commonpool", "status", *flags]).stderr

    grpc_address = broker.address(7470)
    eventually(lambda: ask_as_envoy(grpc_address, gateway, "api", "shop") == envoy.CODE_OK)
    assert ask_as_envoy(grpc_address, gateway, "api", "other") == envoy.CODE_OVER_LIMIT
    # What the alert and its runbook entry go by.
    assert ask_as_envoy(grpc_address, gateway, "typo", "shop") == envoy.CODE_OK
    page = get(f"http://{broker.address(7471)}/metrics")[1]
    assert 'commonpool_envoy_unmatched_total{reason="domain"} 1.0' in page
    broker.wait_for(lambda: r"Envoy's calls for domain \"typo\" are not limited" in broker.log)

    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, "the HTTP API answers" in done.stdout) == (0, True), done
    objects["Service", NAME]["spec"]["ports"][1]["targetPort"] = "metrics"
    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, "answered 404" in done.stderr) == (1, True), done


def test_rule_files_and_a_gateway_with_no_token(start, tmp_path):
    rule = (
        "{domain: edge, descriptors: [{key: %s, rate_limit: {unit: year, requests_per_unit: 1}}]}"
    )
    files = {"kind": "ConfigMap", "data": {"a.yaml": rule % "user", "b.yaml": rule % "address"}}
    objects = render(MESH) | {("ConfigMap", "rules"): files}
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))
    with over_grpc(broker.address(7473)) as ask:
        codes = [ask(b"edge", [(key, b"x")]).overall_code for key in (b"user", b"address", b"user")]
    assert codes == [envoy.CODE_OK, envoy.CODE_OK, envoy.CODE_OVER_LIMIT]
    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, done.stdout.splitlines()) == (
        0,
        ["the broker has 1 pool(s)", "joined 'edge'"],
    ), done
    files["data"]["b.yaml"] = "domain: ["
    done = Pod(tmp_path, objects, "Job", f"{NAME}-check", []).run()
    assert (done.returncode, "b.yaml:1: not valid YAML" in done.stderr) == (2, True), done


def test_a_generated_viewer_token_opens_the_page_and_takes_nothing(start):
    objects = render(HTTP + "auth: {tenants: [shop], viewer: true}")
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))
    address = broker.address(broker.named_ports["http"])
    viewer = contents(objects["Secret", f"{NAME}-viewer"])["token"].decode()
    with httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=30) as browser:
        assert [browser.get("/", auth=a).status_code for a in (None, ("", viewer))] == [401, 200]
    assert take_permit(address, "api", viewer, tenant="shop") == 403


def test_https_with_your_own_gateway_token(start, tmp_path):
    authority = Authority(tmp_path / "ca")
    values = "auth: {tokenSecret: tokens, gatewaySecret: edge}\ntls: {secret: ours}"
    objects = render(HTTP + values) | tls_secret("ours", authority)
    objects |= secret("tokens", {"shop": b"# new, then old\n" + b"n" * 20 + b"\n" + b"o" * 20})
    objects |= secret("edge", {"token": b"g" * 20})
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))

    def status(token):
        return take_permit(broker.address(7472), "api", token, [authority.path], tenant="shop")

    assert (status("g" * 20), status("h" * 20)) == (200, 401)
    (broker.mounts["/etc/commonpool/gateway"] / "token").write_text("h" * 20)
    broker.wait_for(lambda: (status("g" * 20), status("h" * 20)) == (401, 200))
    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, "the HTTP API answers" in done.stdout) == (0, True), done


def test_a_gateway_from_its_certificate(start, tmp_path):
    authority = Authority(tmp_path / "ca")
    values = """
auth: {enabled: false}
tls:
  secret: ours
  clientCASecret: ours
  tenantFromCert: cn
  adminCertNames: [ops]
  gatewayCertNames: [edge, mesh]
  viewerCertNames: [shop-desk]
tests: {clientCertSecret: shop, adminCertSecret: ops}
"""
    objects = render(HTTP + values)
    for name in ("ours", "shop", "ops"):
        objects |= tls_secret(name, authority)
    broker = start(objects, "Deployment", NAME, start_redis(start, objects))
    for name, status in {"edge": 200, "mesh": 200, "other": 403, "ops": 403}.items():
        tls = [authority.path, *authority.issue(name, common_name=name)]
        assert take_permit(broker.address(7472), "api", tls=tls, tenant="shop") == status, name
    assert "--viewer-cert-name=shop-desk" in str(objects["Deployment", NAME])
    done = helm_test(tmp_path, objects, broker)
    assert (done.returncode, "the HTTP API answers" in done.stdout) == (0, True), done


def test_tls_with_your_own_secrets_and_redis(start, tmp_path):
    authority = Authority(tmp_path / "ca")
    values = """
        auth: {tokenSecret: tokens, adminSecret: admin}
        tls: {secret: ours}
        redis: {urlSecret: books, passwordSecret: books, passwordKey: word, tlsSecret: ours}
    """
    with Server(binary=tool("redis-server"), password="p@ss word", tls=authority) as books:
        url = f"rediss://{HOST}:{books.port}?ssl_ca_certs=/etc/commonpool/redis-tls/ca.crt"
        objects = render(values) | tls_secret("ours", authority)
        objects |= secret("books", {"url": url.encode(), "word": b"p@ss word\n"})
        objects |= secret("tokens", {"shop": b"t" * 20}) | secret("admin", {"token": b"a" * 20})
        broker = start(objects, "Deployment", NAME)
        done = helm_test(tmp_path, objects, broker)
        assert done.returncode == 0, done
        for wrong, complaint in (
            (secret("tokens", {"shop": b"x" * 20}), "no tenant could join"),
            (secret("admin", {"token": b"x" * 20}), "needs the admin token"),
        ):
            done = helm_test(tmp_path, objects | wrong, broker)
            assert done.returncode == 1
            assert complaint in done.stderr


def test_with_no_authentication(start, tmp_path):
    with Server() as books:
        objects = render(f"auth: {{enabled: false}}\nredis: {{url: '{books.url}'}}")
        broker = start(objects, "Deployment", NAME)
        # On loopback it would start without the flag, and in a pod it would not.
        assert "--insecure" in broker.spec["args"]
        assert helm_test(tmp_path, objects, broker).returncode == 0


def test_the_bundled_redis_asks_for_a_restart_when_its_password_changes(start):
    objects = render("redis: {passwordSecret: mine}") | secret("mine", {"password": b"a '$b\n"})
    books = start_redis(start, objects)
    with redis.Redis(HOST, books.ports[6379], password="a '$b") as client:
        assert client.config_get("bind") == {"bind": HOST}
    (books.mounts["/etc/commonpool/redis"] / "password").write_text("another")
    assert not books.passes("liveness")


@pytest.mark.parametrize(("amount", "status"), [("90k/min", 0), ("90k/minut", 2)])
def test_the_check_before_an_upgrade(tmp_path, amount, status):
    objects = render(f"pools: {{api: {{policy: level, resources: {{tokens: {amount}}}}}}}")
    done = Pod(tmp_path, objects, "Job", f"{NAME}-check").run()
    assert done.returncode == status, done
    assert "tokens" in done.stdout + done.stderr
