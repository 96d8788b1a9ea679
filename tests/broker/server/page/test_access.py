"""Who may see the page, and that a viewer can do nothing but read."""

import json
import ssl

import httpx
import pytest

from commonpool import Client, DeniedError
from commonpool_broker.server.page.routes import PATHS
from tests.api import HTTP
from tests.certificates import Authority
from tests.live import command

CONFIG = "pools: {api: {policy: level, resources: {n: {capacity: 10/s, quotas: 5/h}}}}"
TENANT, ADMIN, GATEWAY, VIEWER, WRONG = (f"sesame:{number}-0123456789" for number in range(5))


@pytest.fixture(scope="module")
def viewer_file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("tokens") / "viewer").write_text(f"# wall screen\n{VIEWER}\n")
    return path


@pytest.fixture(scope="module")
def broker(serve_for_module, viewer_file):
    tokens = {"TOKENS": f"shop={TENANT}", "ADMIN_TOKEN": ADMIN, "GATEWAY_TOKEN": GATEWAY}
    env = {f"COMMONPOOL_{name}": token for name, token in tokens.items()}
    return serve_for_module(CONFIG, *HTTP, "--viewer-token-file", viewer_file, env=env)


@pytest.fixture(scope="module")
def open_broker(serve_for_module):
    return serve_for_module(CONFIG, *HTTP)


def get(broker, path, method="GET", tls=None, **options):
    url = f"{'https' if tls else 'http'}://{broker.http}{path}"
    return httpx.request(method, url, trust_env=False, timeout=60, verify=tls or False, **options)


@pytest.mark.parametrize("path", sorted(PATHS))
def test_only_a_viewer_and_the_admin_see_the_page(broker, path):
    for token in (WRONG, TENANT, GATEWAY, VIEWER, ADMIN):
        for options in ({"auth": ("", token)}, {"headers": {"Authorization": f"Bearer {token}"}}):
            reply = get(broker, path, **options)
            assert reply.status_code == (200 if token in (VIEWER, ADMIN) else 401)
    for header in ("", "Basic", "Basic !", "Basic //86/w==", "Basic é".encode()):
        reply = get(broker, path, headers={"Authorization": header})
        scheme = "Bearer" if header and path.endswith(".json") else "Basic"
        assert (reply.status_code, reply.headers["WWW-Authenticate"].split()[0]) == (401, scheme)
    assert get(broker, path, "POST", auth=("", ADMIN)).status_code == 405
    assert [line for line in broker.log if "sesame" in line or "Traceback" in line] == []


def test_a_password_that_a_browser_remembers_does_not_open_the_api(broker):
    assert get(broker, "/v1/pools/api/permits", "POST", auth=("", TENANT)).status_code == 401


def test_a_viewer_reads_and_changes_nothing(broker, viewer_file):
    flags, env = ("--broker", broker.address), {"COMMONPOOL_VIEWER_TOKEN": VIEWER}
    with Client(broker.address, token=TENANT, timeout=30) as client:
        client.limiter("api")
        done = command("members", "api", "--json", "--viewer-token-file", viewer_file, *flags)
        [member] = json.loads(done.stdout)
        for words in (
            ["evict", "api", member["id"]],
            ["pool", "set-capacity", "api", "n=1/s"],
            ["pool", "reset", "api"],
            ["pool", "spent", "api", "n=5"],
        ):
            done = command(*words, *flags, env=env)
            assert (done.returncode, "needs the admin token" in done.stderr) == (1, True), words
        assert "1 member" in command("status", *flags, env=env).stdout
    assert command("members", "api", *flags, env={"COMMONPOOL_ADMIN_TOKEN": TENANT}).returncode == 1
    with (
        Client(broker.address, token=VIEWER, timeout=30) as client,
        pytest.raises(DeniedError, match="viewer token cannot join"),
    ):
        client.limiter("api")


def test_a_viewer_from_its_certificate(serve, tmp_path):
    authority = Authority(tmp_path / "ca")
    own, key = authority.issue("broker")
    flags = ["--tls-cert", own, "--tls-key", key, "--tls-client-ca", authority.path]
    broker = serve(CONFIG, *HTTP, *flags, "--tenant-from-cert", "cn", "--viewer-cert-name", "desk")
    for name, page, permits in (("desk", 200, 403), ("shop", 403, 200)):
        tls = ssl.create_default_context(cafile=authority.path)
        tls.load_cert_chain(*authority.issue(name, common_name=name))
        assert get(broker, "/", tls=tls).status_code == page
        reply = get(broker, "/v1/pools/api/permits", "POST", tls, json={"wait": 30})
        assert reply.status_code == permits


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:7472"}, 200),
        ({"Host": "[::1]:7472"}, 200),
        ({"Host": "elsewhere.example:7472"}, 403),
        ({"Host": "localhost.example"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
    ],
)
def test_with_no_tokens_another_site_cannot_read_it(open_broker, headers, status):
    assert get(open_broker, "/page/state.json", headers=headers).status_code == status


@pytest.mark.parametrize(
    "query", ["first=-1", "first=" + "9" * 5000, "search=" + "x" * 129, "pool=" + "x" * 129]
)
def test_a_bad_query_is_refused(open_broker, query):
    assert get(open_broker, f"/page/state.json?{query}").status_code == 400
