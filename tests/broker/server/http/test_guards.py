"""Who may call the API, and what it does with requests that are broken, large or slow."""

import contextlib
import ssl

import httpx
import pytest
from openapi_spec_validator import validate

from commonpool import Client
from commonpool_broker.server.http.api import ROUTES
from tests.api import DOCUMENT, HTTP, Api, answer, connect, detail, waiting
from tests.certificates import Authority
from tests.live import command, eventually, metric

CONFIG = """
pools:
  api: {policy: level, resources: {n: 1000/s}}
  garage: {policy: binary, lease: 1h, resources: {bay: 100}}
  shut: {policy: binary, resources: {bay: 0}}
"""
CHECKOUT, SEARCH, ADMIN, GATEWAY, VIEWER, WRONG = (f"sesame-{n}-0123456789" for n in range(6))
OPERATIONS = [
    (method.upper(), path.format(pool="api", id="x", key="k"))
    for path, methods in DOCUMENT["paths"].items()
    for method in methods.keys() - {"parameters"}
]
HEAD = f"POST /v1/pools/api/permits HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {CHECKOUT}\r\n"
JSON_HEAD = HEAD + "Content-Type: application/json\r\n"


@pytest.fixture(scope="module")
def broker(serve_for_module, tmp_path_factory):
    (gateway := tmp_path_factory.mktemp("tokens") / "gateway").write_text(GATEWAY)
    env = {
        "COMMONPOOL_TOKENS": f"checkout={CHECKOUT},search={SEARCH}",
        "COMMONPOOL_ADMIN_TOKEN": ADMIN,
        "COMMONPOOL_VIEWER_TOKEN": VIEWER,
    }
    flags = ("--gateway-token-file", gateway, "--log-level", "debug")
    return serve_for_module(CONFIG, *HTTP, *flags, env=env)


@pytest.fixture(autouse=True)
def _the_log_has_no_token_and_no_traceback(broker):
    yield
    assert [line for line in broker.log if "sesame" in line or "Traceback" in line] == []


@pytest.fixture
def as_(broker):
    with contextlib.ExitStack() as stack:
        yield lambda token: stack.enter_context(Api(broker, token))


def test_the_document_is_served_and_valid_and_has_every_route(as_):
    document = as_(CHECKOUT).get("/openapi.json").json()
    validate(document)
    described = {
        (path.format(pool="*", id="*", key="*"), method.upper()): sorted(
            operation.get("requestBody", {})
            .get("content", {})
            .get("application/json", {})
            .get("schema", {})
            .get("properties", ())
        )
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
        if method != "parameters"
    }
    assert described == {
        (path, method): sorted(route.fields)
        for path, methods in ROUTES.items()
        for method, route in methods.items()
        if method != "HEAD"
    }


@pytest.mark.parametrize(
    ("method", "path"), [*sorted(OPERATIONS), ("GET", "/unknown"), ("GET", "/metrics")]
)
def test_every_route_refuses_a_missing_or_wrong_token_and_the_admin_and_a_viewer(as_, method, path):
    for token in (None, WRONG):
        reply = as_(token).request(method, path)
        assert ("Commonpool-Token" if "gate" in path else "Authorization: Bearer") in detail(
            reply, 401
        )
        assert reply.headers["WWW-Authenticate"] == "Bearer"
    # They may use some routes of keys, as `test_keys.py` shows, and learn that a route is unknown.
    if path.endswith("/capacity"):
        assert as_(VIEWER).request(method, path).status_code == 403
        assert as_(CHECKOUT).request(method, path).status_code == 403
        return
    if "/keys/" in path or (method, path) not in OPERATIONS:
        return
    assert "admin token cannot" in detail(as_(ADMIN).request(method, path), 403)
    assert "viewer token cannot" in detail(as_(VIEWER).request(method, path), 403)


def test_a_tenant_acts_only_as_itself_and_a_gateway_as_any(as_, broker):
    assert as_(CHECKOUT).permits("api", tenant="checkout", wait=30).status_code == 200
    assert 'not "search"' in detail(as_(CHECKOUT).permits("api", tenant="search"), 403)
    assert 'not "search"' in detail(as_(CHECKOUT).hold("garage", tenant="search"), 403)
    assert as_(GATEWAY).hold("garage", tenant="anyone", wait=30).status_code == 201
    eventually(
        lambda: metric(broker, "commonpool_tenant_granted", pool="garage", tenant="anyone") == 1
    )


def test_a_gateway_can_use_the_sdk_and_cannot_administer(broker):
    with Client(broker.address, token=GATEWAY, tenant="other", timeout=30) as client:
        client.limiter("api").acquire(timeout=30)
    done = command("status", "--broker", broker.address, env={"COMMONPOOL_ADMIN_TOKEN": GATEWAY})
    assert (done.returncode, "needs the admin token" in done.stderr) == (1, True)


def test_another_tenant_cannot_use_an_id(as_):
    owner, other = as_(CHECKOUT), as_(SEARCH)
    hold, permit = owner.hold("garage", wait=30), owner.permits("api", wait=30)
    replies = other.renew(hold), other.release(hold), other.settle(permit, n=0)
    assert [reply.status_code for reply in replies] == [404] * 3
    assert owner.settle(permit, n=1).status_code == 204
    assert as_(GATEWAY).renew(hold).status_code == 200
    assert owner.release(hold).status_code == 204


@pytest.mark.parametrize("method", ["POST", "OPTIONS"])
@pytest.mark.parametrize("origin", ["https://example.test", "null", "its own"])
def test_a_web_page_is_refused(as_, broker, method, origin):
    origin = origin.replace("its own", f"http://{broker.http}")
    reply = as_(CHECKOUT).request(method, "/v1/pools/api/permits", headers={"Origin": origin})
    assert "web page" in detail(reply, 403)
    assert not any(name.startswith("access-control") for name in reply.headers)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"{", "not JSON: Expecting"),
        (b"[]", "must be an object"),
        (b"\xff\xfe{\x00}\x00", "not JSON in UTF-8"),
        (b'{"wait": NaN}', "0 to 600"),
        (b'{"amounts": {"n": Infinity}}', "from 0"),
        (b'{"amounts": {"n": 1, "n": 2}}', "twice"),
        (b'{"amounts": {"\\ud800": 1}}', "printable"),
        (b'{"key": "\\ud800"}', "1 to 1,024 bytes"),
        (b'{"\\ud800\\u001b": 1}', "unknown field"),
        (b'{"wait": %b}' % (b"9" * 5000), "not JSON"),
        (b"[" * 60_000, "not JSON"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_body_that_is_not_right_is_told_why(as_, body, words):
    headers = {"Content-Type": "application/json; charset=utf-8"}
    reply = as_(CHECKOUT).post("/v1/pools/api/permits", content=body, headers=headers)
    assert words in detail(reply, 400)


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        ("nonsense\r\n\r\n", 400, "not HTTP"),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400, "gRPC has another port"),
        (HEAD + f"Authorization: {'sesame' * 2000}\r\n\r\n", 400, "8,190 bytes"),
        (HEAD + "Content-Length: -1\r\n\r\n", 400, "not HTTP"),
        (HEAD + "Content-Length: 2\r\n\r\n{}", 415, "application/json"),
        (JSON_HEAD + "Content-Encoding: gzip\r\nContent-Length: 2\r\n\r\n{}", 415, "compressed"),
        (JSON_HEAD + "Content-Length: 1000000000\r\n\r\n", 413, "65,536 bytes"),
        (
            JSON_HEAD + "Transfer-Encoding: chunked\r\n\r\n" + f"8000\r\n{' ' * 0x8000}\r\n" * 3,
            413,
            "65,536",
        ),
        (HEAD.replace("POST", "GET") + "\r\n", 405, "takes POST"),
        (HEAD.replace("permits", "permit") + "\r\n", 404, "no such route"),
        (HEAD.replace("permits", "permits?wait=1") + "\r\n", 400, "no query"),
    ],
    ids=lambda value: str(value)[-20:].strip(),
)
def test_a_request_that_is_broken_or_too_large_is_refused(broker, text, status, words):
    with connect(broker.http) as caller:
        caller.sendall(text.encode())
        got, said = answer(caller)
    assert (got, words in said) == (status, True), said


def test_a_proxy_may_put_the_host_in_the_path(broker):
    with connect(broker.http) as caller:
        head = JSON_HEAD.replace("/v1", "http://x:1/v1")
        caller.sendall(f'{head}Content-Length: 12\r\n\r\n{{"wait": 30}}'.encode())
        assert caller.recv(12) == b"HTTP/1.1 200"


def test_a_body_may_come_late_and_in_chunks(broker):
    with connect(broker.http) as caller:
        caller.sendall(
            f"{JSON_HEAD}Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n".encode()
        )
        assert caller.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        caller.sendall(b'5\r\n{"wai\r\n7\r\nt": 30}\r\n0\r\n\r\n')
        assert caller.recv(12) == b"HTTP/1.1 200"


@pytest.mark.integration
def test_slow_requests_are_refused_while_others_are_served(as_, broker):
    starts = ["", "POST /v1", HEAD, JSON_HEAD + "Content-Length: 9\r\n\r\n{"] * 50
    with contextlib.ExitStack() as stack:
        patient = stack.enter_context(
            waiting(broker, "/v1/pools/shut/holds", f"Authorization: Bearer {CHECKOUT}", wait=6)
        )
        used = stack.enter_context(connect(broker.http))
        used.sendall(f"{HEAD.replace('POST', 'GET')}\r\n".encode())
        assert answer(used)[0] == 405
        used.sendall(b"POST /v1")
        slow = [stack.enter_context(connect(broker.http)) for _ in starts]
        for caller, start in zip(slow, starts, strict=True):
            caller.sendall(start.encode())
        assert as_(CHECKOUT).permits("api", wait=30).status_code == 200
        assert {answer(caller) for caller in (used, *slow)} == {
            (408, "the request did not arrive within 5 s")
        }
        assert answer(patient)[0] == 429


def test_certificates_say_who_calls_and_are_reloaded(serve, tmp_path):
    authority = Authority(tmp_path)
    own = authority.issue("broker")
    broker = serve(
        CONFIG,
        *HTTP,
        *("--tls-cert", own.cert, "--tls-key", own.key, "--tls-client-ca", authority.path),
        *("--tenant-from-cert", "cn", "--admin-cert-name", "boss", "--gateway-cert-name", "edge"),
    )

    def call(name, signer=authority, trusted=authority, **fields):
        context = ssl.create_default_context(cafile=trusted.path)
        if name:
            context.load_cert_chain(*signer.issue_named(name, cn=[name]))
        with Api(broker, tls=context) as api, contextlib.suppress(httpx.TransportError):
            return api.permits("api", wait=30, **fields).status_code

    stranger = Authority(tmp_path / "other")
    assert [call("checkout"), call("checkout", tenant="search"), call("boss")] == [200, 403, 403]
    assert [call("edge", tenant="search"), call(None), call("checkout", stranger)] == [
        200,
        None,
        None,
    ]
    renewed = stranger.issue("broker")
    own.key.write_bytes(renewed.key.read_bytes())
    own.cert.write_bytes(renewed.cert.read_bytes())
    eventually(lambda: call("checkout", trusted=stranger) == 200, every=0.2)
