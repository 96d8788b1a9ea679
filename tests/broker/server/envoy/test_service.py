"""Envoy's rules for descriptors, over gRPC. A pool earns too little in a test to count."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.descriptors import Descriptor, GatewayCall
from commonpool_broker.server.envoy.items import items_of
from tests.live import eventually, metric
from tests.streams import bearer

METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
OK, OVER = envoy.CODE_OK, envoy.CODE_OVER_LIMIT
GATEWAY, CHECKOUT, ADMIN = (f"sesame-{number}-0123456789" for number in range(3))
DAILY = "{policy: level, burst: 1d, resources: {n: 10/d, m: 100/d}}"
KEYED = "{policy: level, burst: 1d, resources: {n: {capacity: 10/d, per_key: 2/h}, m: 100/d}}"
CONFIG = "pools:\n" + "".join(
    [
        f"  {name}: {DAILY}\n"
        for name in ["hits", "stated", "huge", "check", "refund", "any", "all", "tenants"]
    ]
    + [f"  {name}: {KEYED}\n" for name in ["keys", "charged", "sdk"]]
    + ["  closed: {policy: level, allow: [checkout], resources: {n: 1/s}}\n"]
    + ["  crowd: {policy: level, burst: 7d, resources: {n: {capacity: 1000/7d, per_key: 20/h}}}\n"]
    + ["  odd: {policy: level, resources: {n: 30/10s}}\n"]
    + ["  slots: {policy: binary, resources: {bay: 1}}\n"]
)


@pytest.fixture(scope="module")
def broker(serve_for_module):
    env = {"COMMONPOOL_GATEWAY_TOKEN": GATEWAY, "COMMONPOOL_ADMIN_TOKEN": ADMIN}
    return serve_for_module(CONFIG, env=env | {"COMMONPOOL_TOKENS": f"checkout={CHECKOUT}"})


@pytest.fixture(scope="module")
def send(broker):
    with grpc.insecure_channel(broker.address) as channel:
        method = channel.unary_unary(METHOD, response_deserializer=envoy.Response.FromString)
        yield lambda data, token=GATEWAY: method(data, 60, bearer(token) if token else ())


@pytest.fixture(scope="module")
def ask(send):
    def ask(pool, *each, hits=0, token=GATEWAY):
        request = envoy.Request(domain=pool, descriptors=each, hits_addend=hits)
        response = send(request.SerializeToString(), token)
        codes = [status.code for status in response.statuses]
        assert (len(codes), response.overall_code) == (len(each), max(codes, default=OK))
        return response

    return ask


def on(resource="n", hits=None, **entries):
    entries |= {"resource": resource} if resource else {}
    return envoy.Descriptor(
        entries=[envoy.Entry(key=name, value=value) for name, value in entries.items()],
        hits_addend=None if hits is None else {"value": abs(hits)},
        is_negative_hits=bool(hits and hits < 0),
    )


def codes(response):
    return [status.code for status in response.statuses]


def left(ask, pool, resource="n", **entries):
    """A check takes nothing, and its reply says what is left."""
    return ask(pool, on(resource, 0, **entries)).statuses[0].limit_remaining


def test_a_plain_hit_takes_one_and_costs_nothing_when_it_is_refused(ask):
    replies = [ask("hits", on(), hits=number % 2) for number in range(30)]
    assert [reply.overall_code for reply in replies] == [OK] * 10 + [OVER] * 20
    assert [reply.statuses[0].limit_remaining for reply in replies[:11]] == [*range(9, -1, -1), 0]
    [status], [header] = replies[-1].statuses, replies[-1].response_headers_to_add
    assert status.current_limit == envoy.Limit(requests_per_unit=10, unit=envoy.UNIT_DAY)
    assert 8640 - 120 < status.duration_until_reset.seconds == int(header.value) <= 8641
    ask("hits", on(hits=-1))
    eventually(lambda: ask("hits", on()).overall_code == OK)


def test_a_stated_amount_counts_even_when_it_is_over(ask):
    assert codes(ask("stated", on(), on("m", 30), hits=7)) == [OK, OK]
    assert (left(ask, "stated"), left(ask, "stated", "m")) == (3, 70)
    assert codes(ask("stated", on(hits=5))) == [OVER]
    ask("stated", on(hits=-6))
    eventually(lambda: left(ask, "stated") == 10 - 7 - 5 + 6)


def test_so_does_one_that_the_pool_could_never_meet(ask):
    assert codes(ask("huge", on(hits=2**64 - 1))) == [OVER]
    assert codes(ask("huge", on())) == [OVER]


def test_zero_only_checks(ask):
    assert [left(ask, "check") for _ in range(20)] == [10] * 20
    assert codes(ask("check", on(hits=10))) == [OK]
    assert codes(ask("check", on(hits=0))) == [OVER]


def test_a_refund_gives_back_no_more_than_was_taken(ask):
    ask("refund", on(hits=6, tenant="first"))
    assert codes(ask("refund", on(hits=-6, tenant="second"))) == [OK]
    assert left(ask, "refund") == 4
    ask("refund", on(hits=-2, tenant="first"))
    eventually(lambda: left(ask, "refund") == 6)


def test_any_descriptor_over_refuses_the_request_and_the_others_take_nothing(ask):
    ask("any", on(hits=10))
    assert codes(ask("any", on("m"), on("n"))) == [OK, OVER]
    assert codes(ask("any", on("m", tenant="other"), on("n"))) == [OK, OVER]
    eventually(lambda: left(ask, "any", "m") == 100)


def test_a_descriptor_with_no_resource_is_for_every_rate(ask):
    [status] = ask("all", on(None, 4, generic_key="all")).statuses
    assert (status.limit_remaining, left(ask, "all", "m")) == (6, 96)


def test_a_request_counts_for_each_of_its_keys_and_once_for_the_pool(ask):
    def request(user, address):
        return codes(ask("keys", on(), on(user=user), on(address=address)))

    assert [request("ann", "one"), request("bob", "one")] == [[OK] * 3] * 2
    assert request("ann", "one") == [OK, OK, OVER]
    eventually(lambda: left(ask, "keys", user="ann") == 1)
    assert request("ann", "two") == [OK] * 3
    assert request("ann", "three") == [OK, OVER, OK]
    eventually(lambda: left(ask, "keys") == 7)
    assert left(ask, "keys", address="three") == 2


def test_a_charge_counts_for_its_key_and_for_the_pool(ask):
    assert codes(ask("charged", on(hits=1, user="ann"))) == [OK]
    assert codes(ask("charged", on(hits=2, user="ann"))) == [OVER]
    eventually(lambda: codes(ask("charged", on(hits=0, user="ann"))) == [OVER])
    # The key's quota is 2, and the third is its own debt.
    eventually(lambda: left(ask, "charged") == 8)


def test_an_entry_named_key_is_the_sdk_s_key(ask, broker):
    with Client(broker.address, token=CHECKOUT, timeout=30) as client:
        client.limiter("sdk").acquire({"n": 2}, key="a=b", timeout=30)
    assert codes(ask("sdk", on(key="a=b"))) == [OVER]
    assert codes(ask("sdk", on(key="é" * 5000))) == [OK]


def test_different_entries_never_make_one_key():
    entries = [{"a": "1", "b": "2"}, {"a": "1,b=2"}, {"a=1,b": "2"}, {"a": "1\\", "b": "2"}]
    entries += [{"a": "x" * 2000}, {"a": "x" * 2001}, {"key": ""}, {"a": ""}]
    entries += [{"a": "caf\udce9"}, {"a": "caf\\xe9"}, {"a": "café"}, {"key": "caf\udce9"}]
    call = GatewayCall("p", tuple(Descriptor(list(each.items())) for each in entries), 0)
    keys = [item.key for item in items_of(call, None, bool)]
    assert keys[0] == "a=1,b=2"
    assert len(set(keys)) == len(keys)
    assert all(0 < len(key) <= 1024 for key in keys)


def test_a_period_that_envoy_lacks_is_given_in_the_next_longer_one(ask):
    limit = ask("odd", on()).statuses[0].current_limit
    assert limit == envoy.Limit(requests_per_unit=180, unit=envoy.UNIT_MINUTE)


@pytest.mark.parametrize(
    ("pool", "descriptor", "token", "reason", "code"),
    [
        ("no\nsuch", on(), GATEWAY, "domain", OK),
        ("slots", on(), GATEWAY, "domain", OK),
        ("tenants", on("x"), GATEWAY, "resource", OK),
        ("closed", on(tenant="other"), GATEWAY, "tenant", OVER),
        ("hits", on("m", tenant="t" * 200), GATEWAY, "tenant", OVER),
        ("tenants", on(tenant="other"), CHECKOUT, "tenant", OVER),
    ],
)
def test_what_no_limiter_can_serve_is_counted_and_logged_once(
    ask, broker, pool, descriptor, token, reason, code
):
    before = metric(broker, "commonpool_envoy_unmatched_total", reason=reason), len(broker.log)
    assert [ask(pool, descriptor, token=token).overall_code for _ in range(3)] == [code] * 3
    assert metric(broker, "commonpool_envoy_unmatched_total", reason=reason) == before[0] + 3
    [line] = eventually(lambda: [line for line in broker.log[before[1] :] if "Envoy" in line])
    assert pool[:2] in line


@pytest.mark.parametrize(
    ("data", "token", "code"),
    [
        (b"", None, grpc.StatusCode.UNAUTHENTICATED),
        (b"", "sesame-wrong-0123456789", grpc.StatusCode.UNAUTHENTICATED),
        (b"", ADMIN, grpc.StatusCode.PERMISSION_DENIED),
        (b"\xff", GATEWAY, grpc.StatusCode.INVALID_ARGUMENT),
        (b"\x12\x00" * 65, GATEWAY, grpc.StatusCode.INVALID_ARGUMENT),
        (b"\x12\x00" * 600_000, GATEWAY, grpc.StatusCode.RESOURCE_EXHAUSTED),
    ],
    ids=["no token", "wrong token", "admin", "malformed", "many descriptors", "too large"],
)
def test_a_call_that_is_not_right_fails(send, data, token, code):
    with pytest.raises(grpc.RpcError) as raised:
        send(data, token)
    assert raised.value.code() == code


def test_a_crowd_of_keys_gets_exactly_their_limits(ask):
    left(ask, "crowd")
    with ThreadPoolExecutor(16) as threads:
        for _ in range(100):
            list(threads.map(lambda n: ask("crowd", on(key=f"k{n % 8}")), range(16)))
            if all(left(ask, "crowd", key=f"k{n}") == 0 for n in range(8)):
                break
    eventually(lambda: left(ask, "crowd") == 1000 - 8 * 20)
