"""Counts, receipts and permits that a release stored are in force after it is replaced."""

import contextlib
import json
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from commonpool import Client
from tests.compat.brokers import Broker, intact_redis
from tests.compat.callers import Caller, ask_as_envoy, descriptor, expect, left_as_envoy
from tests.compat.releases import since
from tests.compat.trees import CURRENT
from tests.live import eventually

pytestmark = since("71a422c")

#: A zone in which no day ends during the test.
ZONE = "UTC" if 2 <= datetime.now(UTC).hour < 22 else "Asia/Tokyo"
# A slow rate earns too little in a test to count.
POOLS = """
pools:
  quotas:
    policy: level
    resources: {n: {capacity: 1000/s, quotas: [500/h, {amount: 900/d, resets: ZONE}]}}
    tenants: {web: {quotas: {n: 200/h}}}
  keys:
    policy: level
    resources: {n: {capacity: 1000/s, per_key: [50/h, {amount: 90/d, resets: ZONE}]}}
  daily-keys:
    policy: level
    resources: {n: {capacity: 1000/s, per_key: {amount: 90/d, resets: ZONE}}}
  learning: {policy: level, learn: true, resources: {n: 1000/s}}
  slow: {policy: level, burst: 1d, resources: {n: 100/d}}
  garage: {policy: binary, lease: 1h, resources: {bay: 3}}
""".replace("ZONE", ZONE)
#: Envoy's entries for each way in which they make a key.
ENTRIES = [{"key": "ann"}, {"user": "ann", "path": "/a=b,c\\"}, {"long": "x" * 2000}]
#: What those keys have left in each pool, once they have spent 11, 12 and 13.
LEFT = {"keys": [39, 38, 37], "daily-keys": [79, 78, 77]}


def spent(broker):
    return {(each.tenant, each.window[0]): each.spent for each in broker.pool("quotas").quotas}


def spend(broker, tenant, amount):
    """Takes permits, and waits until the broker has counted them."""
    before = spent(broker)["", "h"]
    with Caller(broker) as caller:
        caller.take("quotas", tenant=tenant, amounts={"n": amount})
    eventually(lambda: spent(broker)["", "h"] == before + amount, every=0.1)


def left_for_keys(broker):
    return {pool: [left_as_envoy(broker, pool, **each) for each in ENTRIES] for pool in LEFT}


def has_read_its_counts(broker):
    return all(quota.HasField("spent") for quota in broker.pool("quotas").quotas)


@pytest.fixture(scope="module", params=["a data directory", "Redis"])
def upgrade(request, release, tmp_path_factory):
    """This checkout's broker in the release's place, a caller, and what the release had said."""
    with contextlib.ExitStack() as stack:
        flags = ["--data-dir", tmp_path_factory.mktemp("data")]
        if request.param == "Redis":
            flags = ["--redis", stack.enter_context(intact_redis()).url]
        with Broker(release, POOLS, *flags) as old, Caller(old) as caller:
            stored = store_one_of_everything(old, caller)
        assert old.process.returncode == 0
        # A plan adds windows, and must leave a key's stored ones as they are.
        pools = POOLS.replace("\n  keys:\n", "\n  keys:\n    plans: {pro: {n: [9/min, 99/h]}}\n")
        new = stack.enter_context(Broker(CURRENT, pools, *flags))
        eventually(lambda: has_read_its_counts(new), every=0.1)
        yield new, stack.enter_context(Caller(new)), stored
        assert new.complaints() == []


def store_one_of_everything(old, caller):
    eventually(lambda: has_read_its_counts(old), every=0.1)
    old.set_spent("quotas", {"n": 300}, window="d")
    spend(old, "web", 120)
    spend(old, "batch", 30)
    for pool in LEFT:
        for amount, entries in enumerate(ENTRIES, 11):
            ask_as_envoy(old, pool, descriptor(amount, **entries))
    eventually(lambda: left_for_keys(old) == LEFT, every=0.1)
    with Client(old.address, timeout=30) as client:
        client.limiter("learning").throttled(300)
        eventually(lambda: old.pool("learning").paused_until, every=0.1)
    caller.take("slow", amounts={"n": 60})
    return SimpleNamespace(
        quotas=old.pool("quotas").quotas,
        learned=old.pool("learning"),
        permit=caller.take("keys", once="order-1", key="bob", amounts={"n": 20}),
        hold=expect(201, caller.hold("garage", "van-1", amounts={"bay": 2}, wait=30)),
    )


def test_quotas_keep_their_counts(upgrade):
    new, caller, stored = upgrade
    assert spent(new) == {("", "h"): 150, ("", "d"): 450, ("web", "h"): 120}
    ends = [quota.clears_at for quota in new.pool("quotas").quotas]
    assert ends == [quota.clears_at for quota in stored.quotas]
    expect(429, caller.permits("quotas", tenant="web", amounts={"n": 81}))
    caller.take("quotas", tenant="web", amounts={"n": 80})


def test_keys_keep_their_counts(upgrade):
    new, caller, _ = upgrade
    assert left_for_keys(new) == LEFT
    assert caller.left_for("keys", "ann") == 39


def test_a_pool_keeps_what_it_learned(upgrade):
    new, _, stored = upgrade
    after = new.pool("learning")
    assert after.paused_until == pytest.approx(stored.learned.paused_until, abs=5)
    assert after.resources[0].capacity == stored.learned.resources[0].capacity < 1000


def test_the_reserve_keeps_its_permits_and_gains_none(upgrade):
    _, caller, _ = upgrade
    caller.take("slow", amounts={"n": 39})
    expect(429, caller.permits("slow", amounts={"n": 5}))


def test_a_retry_gets_the_same_permit_and_takes_nothing(upgrade):
    _, caller, stored = upgrade
    retry = caller.take("keys", once="order-1", key="bob", amounts={"n": 20})
    assert retry.json()["id"] == stored.permit.json()["id"]
    expect(422, caller.permits("keys", "order-1", key="bob", amounts={"n": 21}))
    assert caller.left_for("keys", "bob") == 30


def test_a_hold_keeps_its_slots_and_is_renewed_and_released_by_its_id(upgrade):
    _, caller, stored = upgrade
    expect(429, caller.hold("garage", amounts={"bay": 2}, wait=0.5))
    retry = expect(201, caller.hold("garage", "van-1", amounts={"bay": 2}, wait=30))
    assert retry.json()["id"] == stored.hold.json()["id"]
    renewed = expect(200, caller.renew(stored.hold)).json()
    assert renewed["token"] == stored.hold.json()["token"]
    expect(204, caller.release(stored.hold))
    expect(404, caller.renew(stored.hold))
    later = expect(201, caller.hold("garage", amounts={"bay": 3}, wait=30))
    assert later.json()["token"] > renewed["token"]


def test_spending_that_has_moved_to_the_history_still_counts(release, redis):
    # The move would take one to two minutes.
    module = "commonpool_broker.permits.quotas.accounts"
    hurry = {"COMPAT_CONSTANTS": json.dumps({f"{module}._STEP": 0.1, f"{module}._SETTLED": 1})}

    def has_moved():
        # A replica tidies the books only when it writes them.
        old.override("quotas", {"n": 1000}, by="ada")
        history = redis.client.hget("commonpool:{quotas}:books", "kept/history")
        return history.count(b",120.0]") == 3

    with Broker(release, POOLS, "--redis", redis.url, variables=hurry) as old:
        eventually(lambda: has_read_its_counts(old), every=0.1)
        spend(old, "web", 120)
        eventually(has_moved, every=0.2)
    with Broker(CURRENT, POOLS, "--redis", redis.url) as new:
        eventually(lambda: has_read_its_counts(new), every=0.1)
        assert spent(new) == {("", "h"): 120, ("", "d"): 120, ("web", "h"): 120}
