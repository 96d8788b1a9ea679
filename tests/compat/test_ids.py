"""In a rolling upgrade, a replica of either version answers for the ids that the other gave."""

import contextlib

import pytest

from tests.compat.brokers import intact_redis, side_by_side
from tests.compat.callers import Caller, expect
from tests.compat.releases import since
from tests.compat.trees import CURRENT
from tests.live import eventually

pytestmark = since("71a422c")

POOLS = """
pools:
  api: {policy: level, resources: {n: {capacity: 1000/s, per_key: 50/h}}}
  größe/2: {policy: binary, lease: 1h, resources: {bay: 2}}
"""
GARAGE = "größe/2"
ORDERS = {"from the release": 1, "from this checkout": -1}


@pytest.fixture(scope="module")
def replicas(release):
    with contextlib.ExitStack() as stack:
        yield side_by_side(stack, stack.enter_context(intact_redis()), POOLS, release, CURRENT)


@pytest.fixture(params=ORDERS)
def callers(request, replicas, stack):
    """Callers of the replica that gives an id, and of the other."""
    return [stack.enter_context(Caller(each)) for each in replicas[:: ORDERS[request.param]]]


@pytest.fixture
def key(request):
    """A text that no other test uses."""
    return request.node.name


def answer(call):
    """A 503 asks for a retry, as while a hold moves."""
    [reply] = eventually(lambda: [each for each in [call()] if each.status_code != 503], every=0.1)
    return reply


def test_a_permit_is_settled_on_the_other(callers, key):
    giver, other = callers
    permit = giver.take("api", key=key, amounts={"n": 30})
    expect(204, other.settle(permit, n=10))
    eventually(lambda: giver.left_for("api", key) == 40, every=0.1)


def test_a_permit_is_settled_only_once(callers, key):
    giver, other = callers
    permit = giver.take("api", key=key, amounts={"n": 30})
    expect(204, giver.settle(permit, n=20))
    expect(204, other.settle(permit, n=20))
    expect(409, other.settle(permit, n=10))
    eventually(lambda: other.left_for("api", key) == 30, every=0.1)


def test_a_retry_on_the_other_takes_nothing_more(callers, key):
    first, retry = (each.take("api", once=key, key=key, amounts={"n": 20}) for each in callers)
    assert retry.json()["id"] == first.json()["id"]
    assert callers[1].left_for("api", key) == 30


def test_a_hold_is_renewed_and_released_on_the_other(callers):
    giver, other = callers
    hold = expect(201, giver.hold(GARAGE, amounts={"bay": 2}, wait=30))
    for caller in (other, giver):
        renewed = expect(200, answer(lambda caller=caller: caller.renew(hold)))
        assert renewed.json()["token"] == hold.json()["token"]
        expect(429, caller.hold(GARAGE))
    expect(204, answer(lambda: other.release(hold)))
    expect(404, answer(lambda: giver.renew(hold)))
    # The lease is an hour, so only the release can have freed the slots.
    expect(204, giver.release(expect(201, giver.hold(GARAGE, amounts={"bay": 2}, wait=30))))


def test_ids_outlive_the_released_replica_that_gave_them(release, stack, redis):
    old, new = side_by_side(stack, redis, POOLS, release, CURRENT)
    with Caller(old) as giver:
        permit = giver.take("api", key="ann", amounts={"n": 30})
        hold = expect(201, giver.hold(GARAGE, wait=30))
    assert old.stop() == 0
    with Caller(new) as other:
        expect(204, other.settle(permit, n=10))
        eventually(lambda: other.left_for("api", "ann") == 40, every=0.1)
        assert (
            expect(200, answer(lambda: other.renew(hold))).json()["token"] == hold.json()["token"]
        )
        expect(204, other.release(hold))
