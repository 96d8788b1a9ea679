"""The route for a proxy's forward authentication. tests/examples has it behind real proxies."""

import contextlib
import http.client

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import HTTP, Api, detail
from tests.certificates import Authority
from tests.gateway import over_grpc
from tests.live import eventually, metric

GATEWAY, CHECKOUT = "gateway-0123456789", "checkout-0123456789"
CONFIG = """
pools:
  api:
    burst: 1d
    resources: {requests: {capacity: 1000/d, per_key: 2/h}, tokens: 500/d}
    plans: {pro: {requests: 4/h}}
    tenants: {small: {quotas: {requests: 1/d}}}
"""
QUERY = "key=X-Customer&plan=X-Plan&tenant=X-Tenant&resource=requests"


@pytest.fixture(scope="module")
def broker(serve_for_module):
    env = {"COMMONPOOL_GATEWAY_TOKEN": GATEWAY, "COMMONPOOL_TOKENS": f"checkout={CHECKOUT}"}
    return serve_for_module(CONFIG, *HTTP, "--gateway-listen", "127.0.0.1:0", env=env)


@pytest.fixture
def gate(broker):
    with Api(broker) as api:

        def gate(query=QUERY, token=GATEWAY, **headers):
            headers = {f"X-{name}": value for name, value in headers.items()}
            headers |= {"Authorization": "Bearer the-caller-s", "Origin": "https://app.example"}
            headers |= {"Commonpool-Token": token} if token else {}
            return api.get(f"/v1/pools/api/gate?{query}", headers=headers)

        yield gate


def admitted(gate, calls, **headers):
    return [gate(**headers).status_code for _ in range(calls)].count(200)


def test_it_takes_a_permit_for_the_key_and_says_what_is_left(gate):
    replies = [gate(customer="ann") for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 429]
    assert replies[0].headers["RateLimit"] == '"requests";r=1;t=3600'
    assert replies[2].headers["RateLimit-Policy"] == '"requests";q=2;w=3600'
    assert 3500 < int(replies[2].headers["Retry-After"]) <= 3601
    assert (replies[2].json()["reason"], replies[2].json()["limit"]) == ("key", "2/h")
    for_nginx = gate(f"{QUERY}&status=403", customer="ann")
    assert (for_nginx.status_code, "Retry-After" in for_nginx.headers) == (403, True)


def test_headers_name_the_plan_and_the_tenant(gate, broker):
    assert admitted(gate, 6, customer="bob", plan="pro") == 4
    assert admitted(gate, 6, customer="cy", plan="made up") == 2
    assert metric(broker, "commonpool_envoy_unmatched_total", reason="plan") == 6
    assert admitted(gate, 3, customer="dee", tenant="small") == 1
    assert "acts as tenant" in detail(gate(token=CHECKOUT, customer="x", tenant="small"), 403)


def test_with_no_resource_it_takes_one_of_each_and_with_no_key_only_the_pool_counts(gate):
    replies = [gate("key=") for _ in range(3)]
    assert '"tokens";r=497' in replies[-1].headers["RateLimit"]


def test_no_header_is_a_way_around(gate, broker):
    assert admitted(gate, 4) + admitted(gate, 4, customer="") == 2
    assert admitted(gate, 4, customer=b"caf\xe9") == admitted(gate, 4, customer="x" * 5000) == 2
    with contextlib.closing(http.client.HTTPConnection(broker.http, timeout=60)) as caller:
        caller.putrequest("GET", f"/v1/pools/api/gate?{QUERY}")
        for name, value in (
            ("Commonpool-Token", GATEWAY),
            ("X-Customer", "a"),
            ("X-Customer", "b"),
        ):
            caller.putheader(name, value)
        caller.endheaders()
        assert caller.getresponse().status == 400


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("", "must name the header that has the key"),
        ("key=a&kye=b", 'did you mean "key"'),
        ("key=a&key=b", "twice"),
        ("key=a%20b", "the name of a header"),
        ("key=a&status=500", "use one of 429, 403, 401"),
        ("key=a&resource=request", "request"),
    ],
)
def test_a_wrong_query_is_named(gate, query, cause):
    assert cause in detail(gate(query), 400)


def test_it_needs_a_token(gate):
    assert [gate(token=token).status_code for token in (None, "wrong-0123456789")] == [401, 401]


def test_with_no_tokens_a_web_page_is_told_from_a_proxy(serve):
    with Api(serve(CONFIG, *HTTP)) as api:
        page, path = {"Sec-Fetch-Mode": "no-cors"}, "/v1/pools/api/gate?key="
        assert "a web page" in detail(api.get(path, headers=page), 403)
        assert api.get(path, headers=page | {"X-Forwarded-For": "192.0.2.1"}).status_code == 200


def test_a_gateway_with_no_token_has_a_port_that_serves_nothing_else(broker):
    descriptor = [(b"key", b"mesh"), (b"tenant", b"any"), (b"resource", b"requests")]
    with over_grpc(broker.gateway) as ask:
        codes = [ask(b"api", descriptor).overall_code for _ in range(3)]
    assert codes == [envoy.CODE_OK, envoy.CODE_OK, envoy.CODE_OVER_LIMIT]
    with grpc.insecure_channel(broker.gateway) as channel:
        health = health_pb2_grpc.HealthStub(channel)
        reply = health.Check(health_pb2.HealthCheckRequest(service="ratelimit"), 60)
        assert reply.status == reply.SERVING
        for method in ("AdminService/ListPools", "BrokerService/Exchange"):
            with pytest.raises(grpc.RpcError) as raised:
                channel.unary_unary(f"/commonpool.v1.{method}")(b"", 60)
            assert raised.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_on_the_main_port_it_is_refused_and_the_log_says_what_to_do(broker):
    with over_grpc(broker.address) as ask, pytest.raises(grpc.RpcError):
        ask(b"api", [(b"key", b"mesh")])
    eventually(lambda: any("--gateway-listen" in line for line in broker.log))


def test_a_wrong_token_names_the_proxy_s_header_and_is_logged(gate, broker):
    assert "header Commonpool-Token" in detail(gate(token="GATEWAY_TOKEN"), 401)
    eventually(lambda: any("refused at the gate" in line for line in broker.log))


def test_the_port_for_gateways_has_the_broker_s_tls(serve, tmp_path):
    authority = Authority(tmp_path)
    pair = authority.issue("broker")
    flags = ("--tls-cert", pair.cert, "--tls-key", pair.key, "--gateway-listen", "127.0.0.1:0")
    trust = grpc.ssl_channel_credentials(authority.path.read_bytes())
    with over_grpc(serve(CONFIG, *flags).gateway, credentials=trust) as ask:
        assert ask(b"api", [(b"key", b"ann")]).overall_code == envoy.CODE_OK
