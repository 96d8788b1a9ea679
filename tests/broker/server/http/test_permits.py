"""Permits over HTTP. The rates are so slow that what a pool earns during a test does not count."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from commonpool import Client
from tests.api import HTTP, Api, detail, waiting
from tests.live import eventually, metric
from tests.replicas import two_replicas

TEN_A_DAY = "{policy: level, burst: 1d, lease: 1h, resources: {n: 10/d}}"
NAMES = [
    "plain",
    "all",
    "refund",
    "charge",
    "twice",
    "away",
    "once",
    "racing",
    "hang",
    "sdk",
    "forged",
    "a/b",
]
CONFIG = (
    "pools:\n"
    + "".join(f"  {name}: {TEN_A_DAY}\n" for name in NAMES)
    + """
  two: {policy: level, burst: 1d, resources: {n: 10/d, "jetons é": 100/d}}
  quick: {policy: level, resources: {n: 2/s}}
  keyed: {policy: level, resources: {n: {capacity: 1000/s, per_key: 3/h}}}
  daily: {policy: level, resources: {n: {capacity: 1000/s, quotas: 2/h}}}
  closed: {policy: level, allow: [checkout], resources: {n: 1/s}}
  slots: {policy: binary, resources: {bay: 1}}
  amounts: {policy: level, resources: {cpu: 8}}
"""
)


@pytest.fixture(scope="module")
def brokers():
    with two_replicas(CONFIG) as (_, brokers):
        yield brokers


@pytest.fixture(scope="module")
def api(brokers):
    with Api(brokers[0]) as api:
        yield api


@pytest.fixture(scope="module")
def other(brokers):
    with Api(brokers[1]) as api:
        yield api


def take(api, pool, n, **fields):
    """Waits, so that a slow machine cannot turn a loan between replicas into a refusal."""
    reply = api.permits(pool, amounts={"n": n}, wait=30, **fields)
    assert reply.status_code == 200, reply.text
    return reply


def assert_has_exactly(api, pool, n):
    if n:
        take(api, pool, n)
    assert api.permits(pool, wait=0.3).status_code == 429


def test_a_pool_admits_its_bucket_and_then_says_when_to_come_back(api):
    for _ in range(10):
        take(api, "plain", 1)
    refusal = api.post("/v1/pools/plain/permits")
    assert "too few permits" in detail(refusal, 429)
    seconds = int(refusal.headers["Retry-After"])
    # One permit takes a tenth of a day to earn.
    assert 8640 - 120 < refusal.json()["retry_after"] <= seconds <= 8641
    assert refusal.headers["RateLimit"] == f'"n";r=0;t={seconds}'
    assert refusal.headers["RateLimit-Policy"] == '"n";q=10;w=86400'


def test_an_admitted_call_is_told_when_the_next_permit_comes(serve):
    with Api(serve("pools: {p: {policy: level, burst: 1d, resources: {n: 24/d}}}", *HTTP)) as api:
        reply = api.permits("p", amounts={"n": 24}, wait=30)
    assert 3600 - 120 < int(reply.headers["RateLimit"].removeprefix('"n";r=0;t=')) <= 3600


def test_a_request_takes_all_of_its_amounts_or_none(api):
    reply = api.permits("two", amounts={"n": 4, "jetons é": 90}, wait=30)
    assert reply.headers["RateLimit-Policy"] == '"n";q=10;w=86400, "jetons%20%C3%A9";q=100;w=86400'
    assert api.permits("two", amounts={"n": 6, "jetons é": 20}).status_code == 429
    take(api, "two", 6)


def test_a_caller_may_wait_for_its_permit(api):
    assert [take(api, "quick", 1).status_code for _ in range(4)] == [200] * 4


def test_a_pool_s_name_may_have_a_slash(api):
    take(api, "a/b", 1)


def test_a_caller_that_hangs_up_while_it_waits_takes_nothing(api, brokers):
    estimate = take(api, "hang", 10)
    with waiting(brokers[0], "/v1/pools/hang/permits", amounts={"n": 1}, wait=600):
        eventually(lambda: metric(brokers[0], "commonpool_want", pool="hang"))
    api.permits("hang", wait=0.3)
    api.settle(estimate, n=9)
    assert_has_exactly(api, "hang", 1)


@pytest.mark.parametrize(("pool", "used"), [("refund", 2), ("charge", 9)])
def test_an_estimate_is_settled(api, pool, used):
    assert api.settle(take(api, pool, 7), n=used).status_code == 204
    assert_has_exactly(api, pool, 10 - used)


def test_another_replica_can_settle_it(api, other):
    permit = take(api, "away", 9)
    eventually(lambda: other.settle(permit, n=3).status_code == 204)
    assert_has_exactly(api, "away", 7)


def test_it_is_settled_only_once(api, other):
    take(api, "twice", 4)
    permit = take(api, "twice", 4)
    assert [each.settle(permit, n=2).status_code for each in (api, api, other)] == [204] * 3
    assert "already" in detail(other.settle(permit, n=0), 409)
    assert_has_exactly(api, "twice", 4)


def test_a_permit_that_was_never_issued_refunds_nothing(api):
    real = take(api, "forged", 10).json()["id"]
    altered = [
        real[:at] + "AB"[real[at] == "A"] + real[at + 1 :] for at in range(0, len(real) - 2, 3)
    ]
    for forged in [*altered, real[:-8], "x", "é", "W10", "A" * 4000]:
        assert "no such permit" in detail(
            api.put(f"/v1/permits/{forged}", json={"amounts": {"n": 0}}), 404
        )
    assert_has_exactly(api, "forged", 0)


def test_a_retry_with_an_idempotency_key_takes_nothing_more(api, other):
    first = take(api, "once", 4, once="k")
    assert take(other, "once", 4, once="k").json() == first.json()
    assert "another request" in detail(api.permits("once", "k", amounts={"n": 1}), 422)
    assert_has_exactly(api, "once", 6)


def test_retries_that_race_take_once(api, other):
    with ThreadPoolExecutor(8) as threads:
        replies = list(
            threads.map(
                lambda each: each.permits("racing", "k", amounts={"n": 3}, wait=30),
                [api, other] * 4,
            )
        )
    assert {reply.status_code for reply in replies} <= {200, 409}
    assert len({reply.json()["id"] for reply in replies if reply.is_success}) == 1
    assert_has_exactly(api, "racing", 7)


def test_a_key_has_a_limit_of_its_own_on_every_replica(api, other):
    left = [take(each, "keyed", 1, key="ann").json()["remaining"] for each in (api, other, api)]
    assert left == [{"n": 2}, {"n": 1}, {"n": 0}]
    refusal = other.permits("keyed", key="ann", wait=0.5)
    assert "key 'ann' has spent its limit of 3/h" in detail(refusal, 429)
    assert refusal.headers["RateLimit-Policy"] == '"n";q=3;w=3600'
    assert 3400 < int(refusal.headers["Retry-After"]) <= 3660
    permit = take(api, "keyed", 3, key="bob")
    other.settle(permit, n=1)
    take(api, "keyed", 2, key="bob")
    assert "never" in detail(api.permits("keyed", amounts={"n": 4}, key="cy", wait=30), 400)


def test_a_spent_quota_is_named(api):
    assert take(api, "daily", 2).headers["RateLimit-Policy"] == '"n";q=2;w=3600'
    refusal = api.permits("daily", wait=0.5)
    assert "quota" in detail(refusal, 429)
    assert 3400 < int(refusal.headers["Retry-After"]) <= 3660


def test_the_sdk_and_http_share_one_bucket(api, brokers):
    with Client(brokers[1].address, timeout=30) as client:
        client.limiter("sdk").acquire(6, timeout=30)
    assert_has_exactly(api, "sdk", 4)


@pytest.mark.parametrize(
    ("pool", "fields", "status", "words"),
    [
        ("plaim", {}, 404, "did you mean 'plain'"),
        ("x" * 200, {}, 404, "longer than 128"),
        ("closed", {}, 403, "does not allow tenant 'default'"),
        ("slots", {}, 400, "take a hold"),
        ("amounts", {}, 400, "has no rate"),
        ("all", {"amounts": {"m": 1}}, 400, "'m'"),
        ("all", {"amounts": {"n": -1}}, 400, "from 0"),
        ("all", {"amounts": {"n": "1"}}, 400, "from 0"),
        ("all", {"amounts": {"n": True}}, 400, "from 0"),
        ("all", {"amounts": {"n": 1e19}}, 400, "from 0"),
        ("all", {"amounts": {}}, 400, '"amounts" must'),
        ("all", {"amounts": 1}, 400, '"amounts" must'),
        ("all", {"amount": {"n": 1}}, 400, 'did you mean "amounts"'),
        ("all", {"wait": 601}, 400, "0 to 600"),
        ("all", {"wait": "1s"}, 400, "0 to 600"),
        ("all", {"key": ""}, 400, "1 to 1,024 bytes"),
        ("all", {"key": "é" * 513}, 400, "1 to 1,024 bytes"),
        ("all", {"key": 42}, 400, "give a string"),
        ("all", {"tenant": "a\nb"}, 400, "printable"),
        ("all", {"once": "k" * 257}, 400, "1 to 256"),
    ],
)
def test_a_bad_request_is_told_why(api, pool, fields, status, words):
    assert words in detail(api.permits(pool, **fields), status)
