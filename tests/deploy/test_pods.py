"""The rendered pods, run with their own arguments, environment, files and probes."""

import contextlib
import json

import pytest
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from commonpool import TLS, Client, DeniedError, UnavailableError
from tests.certificates import Authority
from tests.deploy.chart import NAME, contents, pod_of, render, secret
from tests.deploy.pods import Pod
from tests.live import eventually, tool
from tests.redis_servers import HOST, Server

pytestmark = pytest.mark.integration

# The short lease is the wait that a new Redis costs.
POOLS = """
pools:
  closed: {policy: level, allow: [staff], resources: {cpu: 1}}
  open: {policy: level, lease: 1s, resources: {cpu: 100}}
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
