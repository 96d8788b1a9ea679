"""HTTP callers and Envoy get the answers that the release gave.

Each test runs on the release too, which shows that what it expects was released.
"""

import pytest

from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.compat.brokers import Broker
from tests.compat.callers import Caller, ask_as_envoy, descriptor, expect, left_as_envoy
from tests.compat.releases import since
from tests.compat.trees import CURRENT
from tests.live import eventually

pytestmark = since("71a422c")

OK, OVER = envoy.CODE_OK, envoy.CODE_OVER_LIMIT
# These rates earn too little in a test to count.
POOLS = """
pools:
  permits: &daily {policy: level, burst: 1d, resources: {n: 10/d, m: 100/d}}
  hits: *daily
  stated: *daily
  refunds: *daily
  several: *daily
  every: *daily
  keys: {policy: level, burst: 1d, resources: {n: {capacity: 100/d, per_key: 5/h}}}
  closed: {policy: level, allow: [staff], burst: 1d, resources: {n: 10/d}}
  garage: {policy: binary, lease: 1h, resources: {bay: 1}}
"""


@pytest.fixture(scope="module", params=["the release", "this checkout"])
def broker(request, release):
    with Broker(release if request.param == "the release" else CURRENT, POOLS) as broker:
        yield broker


@pytest.fixture
def caller(broker):
    with Caller(broker) as caller:
        yield caller


@pytest.fixture
def codes(broker):
    """`codes(domain, *descriptors)` gives the answer for each descriptor."""

    def ask(*call, **options):
        response = ask_as_envoy(broker, *call, **options)
        each = [status.code for status in response.statuses]
        assert response.overall_code == max(each)
        return each

    return ask


def wait_until_left(broker, pool, **amounts):
    def left():
        return {name: left_as_envoy(broker, pool, resource=name) for name in amounts}

    eventually(lambda: left() == amounts, every=0.1)


def test_permits_are_taken_refused_and_settled(caller):
    assert caller.take("permits").json()["remaining"] == {"n": 9, "m": 99}
    permit = caller.take("permits", amounts={"n": 9})
    assert permit.headers["RateLimit-Policy"] == '"n";q=10;w=86400'
    assert permit.headers["RateLimit"].startswith('"n";r=0;t=')
    refusal = expect(429, caller.permits("permits", amounts={"n": 1}))
    assert refusal.headers["Content-Type"] == "application/problem+json"
    assert 8000 < refusal.json()["retry_after"] <= int(refusal.headers["Retry-After"]) <= 8641
    expect(204, caller.settle(permit, n=4))
    caller.take("permits", amounts={"n": 5})


def test_a_hold_is_taken_renewed_and_released(caller):
    hold = expect(201, caller.hold("garage", agent="van", wait=30))
    assert hold.headers["Location"] == f"/v1/holds/{hold.json()['id']}"
    assert 3000 < hold.json()["expires_in"] <= 3600
    assert hold.json()["recalled"] is False
    expect(429, caller.hold("garage"))
    assert expect(200, caller.renew(hold)).json()["token"] == hold.json()["token"]
    expect(204, caller.release(hold))
    expect(404, caller.release(hold))


def test_mistakes_keep_their_statuses(caller):
    expect(400, caller.permits("closed", tenant="staff", amounts={"x": 1}))
    expect(400, caller.permits("closed", tenant="staff", colour="red"))
    expect(403, caller.permits("closed", tenant="guest"))
    expect(404, caller.permits("nowhere"))
    expect(404, caller.put("/v1/permits/none", json={"amounts": {"n": 1}}))
    expect(415, caller.post("/v1/pools/closed/permits", data={"n": 1}))


def test_a_plain_hit_takes_one_and_nothing_if_it_is_refused(broker, codes):
    hit = descriptor(resource="n")
    assert [codes("hits", hit) for _ in range(13)] == [[OK]] * 10 + [[OVER]] * 3
    refusal = ask_as_envoy(broker, "hits", hit)
    limit = envoy.Limit(requests_per_unit=10, unit=envoy.UNIT_DAY)
    assert refusal.statuses[0].current_limit == limit
    assert [header.key for header in refusal.response_headers_to_add] == ["retry-after"]
    codes("hits", descriptor(-2, resource="n"))
    wait_until_left(broker, "hits", n=2, m=100)


def test_a_stated_amount_counts_even_if_it_is_refused(broker, codes):
    assert codes("stated", descriptor(resource="n"), hits=7) == [OK]
    assert codes("stated", descriptor(5, resource="n")) == [OVER]
    assert codes("stated", descriptor(0, resource="n")) == [OVER]
    codes("stated", descriptor(-6, resource="n"))
    wait_until_left(broker, "stated", n=10 - 7 - 5 + 6)


def test_a_tenant_is_refunded_no_more_than_it_took(broker, codes):
    codes("refunds", descriptor(6, resource="n", tenant="first"))
    codes("refunds", descriptor(-6, resource="n", tenant="second"))
    codes("refunds", descriptor(-2, resource="n", tenant="first"))
    wait_until_left(broker, "refunds", n=6)


def test_the_largest_of_several_descriptors_counts_and_any_may_refuse(broker, codes):
    assert codes("several", descriptor(4, resource="n"), descriptor(10, resource="n")) == [OK, OK]
    assert codes("several", descriptor(resource="m"), descriptor(resource="n")) == [OK, OVER]
    wait_until_left(broker, "several", n=0, m=100)


def test_a_descriptor_with_no_resource_is_for_every_rate(broker, codes):
    assert codes("every", descriptor(4, generic_key="all")) == [OK]
    wait_until_left(broker, "every", n=6, m=96)


@pytest.mark.parametrize(
    ("entries", "key"),
    [
        ({"key": "a=b"}, "a=b"),
        ({"user": "ann", "tenant": "web", "resource": "n", "path": "/"}, "user=ann,path=/"),
        ({"a,b": "c=d\\"}, r"a\,b=c\=d\\"),
    ],
)
def test_other_entries_make_the_key_that_other_callers_can_name(broker, caller, entries, key):
    caller.take("keys", key=key, amounts={"n": 3})
    assert left_as_envoy(broker, "keys", **entries) == 2


def test_what_names_no_rate_is_let_through_and_a_wrong_tenant_is_not(codes):
    assert codes("nowhere", descriptor()) == codes("garage", descriptor()) == [OK]
    assert codes("closed", descriptor(resource="x", tenant="staff")) == [OK]
    assert codes("closed", descriptor(tenant="staff")) == [OK]
    assert codes("closed", descriptor(tenant="guest")) == [OVER]
