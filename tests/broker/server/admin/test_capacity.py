"""Ending a recovery, and setting a capacity over HTTP, with two real replicas."""

import pytest

from commonpool import Client
from tests.api import Api, detail
from tests.live import command, eventually, metric
from tests.replicas import two_replicas

pytestmark = pytest.mark.integration

CONFIG = """
pools:
  garage: {policy: binary, lease: 1h, resources: {bay: 3}}
  api: {lease: 1h, resources: {n: 60/min}}
  site: {resources: {feed: 200}}
"""


@pytest.fixture(scope="module")
def brokers():
    with two_replicas(CONFIG) as (_, brokers):
        yield brokers


def test_an_operator_can_end_one_recovery_on_every_replica():
    def end(pool):
        return command("pool", "end-recovery", pool, "--by", "ops", "--broker", brokers[0].address)

    def lose_the_books():
        redis.call("FLUSHALL")
        for api in (first, second):
            # A change makes the replica write, and so find the loss.
            for pool, capacities in (("garage", {"bay": None}), ("api", {"n": None})):
                set_capacity(api, pool, **capacities)
            assert "in a recovery" in detail(api.hold("garage"), 429)

    with (
        two_replicas(CONFIG) as (redis, brokers),
        Api(brokers[0]) as first,
        Api(brokers[1]) as second,
    ):
        assert "is not in a recovery" in end("garage").stderr
        lose_the_books()
        assert "has a rate" in end("api").stderr
        done = end("garage")
        assert (done.returncode, "can be over capacity" in done.stderr) == (0, True)
        assert [api.hold("garage", wait=30).status_code for api in (first, second)] == [201, 201]
        eventually(lambda: any("recovery of pool 'garage' ended" in x for x in brokers[0].log))
        lose_the_books()


def test_in_a_recovery_a_slot_that_was_given_back_needs_no_wait():
    with (
        two_replicas(CONFIG) as (redis, brokers),
        Api(brokers[0]) as api,
        Client(brokers[0].address, timeout=30) as client,
    ):
        client.slots("garage").hold(timeout=30)
        redis.call("FLUSHALL")
        set_capacity(api, "garage", bay=None)
        assert "in a recovery" in detail(api.hold("garage"), 429)
        client.close()
        eventually(lambda: api.hold("garage").status_code == 201)


def set_capacity(api, pool, **capacities):
    return api.put(f"/v1/pools/{pool}/capacity", json={"capacities": capacities})


def test_a_meter_sets_the_capacity_and_shares_on_another_replica_follow(brokers):
    with Api(brokers[0]) as meter, Client(brokers[1].address, timeout=30) as client:
        share = client.join("site")
        for given, amount in ((120.5, 120.5), ("1k", 1000), (0, 0), (None, 200)):
            assert set_capacity(meter, "site", feed=given).json()["capacities"] == {"feed": amount}
            eventually(lambda amount=amount: share.granted["feed"] == pytest.approx(amount))
        assert set_capacity(meter, "api", n="120/min").json()["capacities"] == {"n": 2}
        eventually(lambda: metric(brokers[1], "commonpool_capacity", pool="api") == 2)


@pytest.mark.parametrize(
    ("pool", "capacities", "cause"),
    [
        ("site", {}, "name a resource"),
        ("site", {"fed": 1}, "did you mean 'feed'"),
        ("site", {"feed": -1}, "a capacity"),
        ("site", {"feed": True}, "a capacity"),
        ("site", {"feed": "lots"}, "is not a number"),
        ("site", {"feed": "5/s"}, "is not a rate"),
        ("api", {"n": 5}, "as in '60/min'"),
        ("garage", {"bay": 1.5}, "give a whole number"),
    ],
)
def test_a_wrong_capacity_is_named(brokers, pool, capacities, cause):
    with Api(brokers[0]) as api:
        assert cause in detail(set_capacity(api, pool, **capacities), 400)
