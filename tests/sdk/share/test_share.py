"""`join` and `join_many` on a real broker."""

import math
import queue
import threading

import numpy as np
import pytest

from commonpool import ClosedError, CommonpoolError, CostError, UsageError, costs
from tests.live import eventually
from tests.sdk.scripts import stopped

POOLS = """
pools:
  cluster: {policy: level, round: 20ms, resources: {cpu: 12, memory: 24}}
  brief: {policy: level, round: 20ms, lease: 1s, window: all, resources: {cpu: 12}}
  daily: {policy: level, round: 1d, lease: 1h, resources: {cpu: 12}}
  paper: {policy: aimd, round: 10ms, resources: {cpu: 12}}
  slow: {policy: aimd, round: 1s, resources: {cpu: 12}}
  conns: {policy: level, round: 20ms, resources: {conn: 100}}
  urgent: {policy: level, round: 20ms, resources: {cpu: 12}}
  garage: {policy: binary, round: 20ms, resources: {charger: 30}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


def settles(share, **amounts):
    eventually(lambda: all(np.allclose(share.granted[r], x, rtol=2e-3) for r, x in amounts.items()))


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: 1.5 * x["cpu"] ** 2,
        costs.polynomial({"cpu": {2: 1.5}}),
        costs.exact(lambda x: {"cpu": 3 * x["cpu"]}),
        costs.weighted({"cpu": 1 / 3}),
        costs.utility({"cpu": lambda x: np.log(x) / 3}),
    ],
    ids=["function", "polynomial", "exact", "weighted", "utility"],
)
def test_a_cost_three_times_as_steep_gets_a_third_as_much(connect, cost):
    plain, steep = connect().join("cluster"), connect().join("cluster", cost=cost)
    settles(steep, cpu=3, memory=12)
    settles(plain, cpu=9, memory=12)


def test_wants_limit_the_grant_and_free_the_rest(connect):
    modest = connect().join("cluster", want={"cpu": 2})
    other = connect().join("cluster")
    settles(other, cpu=10, memory=12)
    modest.set_want({"memory": 1})
    assert modest.granted["memory"] <= 1
    settles(other, cpu=10, memory=23)
    modest.set_want({"cpu": None})
    settles(modest, cpu=6, memory=1)


def test_many_agents_split_their_members_grant(connect):
    weights = np.array([1.0, 2.0, 3.0])
    many = connect().join_many("cluster", 3, cost=costs.weighted(weights))
    settles(many, cpu=[2, 4, 6], memory=[4, 8, 12])
    many.set_want({"cpu": [9, 9, 0]})
    settles(many, cpu=[4, 8, 0])
    many.granted["cpu"][:] = 0
    settles(many, cpu=[4, 8, 0])
    assert many.average["cpu"].shape == (3,)


def test_binary_agents_hold_whole_slots_and_take_turns(connect):
    cars = connect().join_many("garage", agents=90)
    eventually(lambda: cars.granted["charger"].sum() == 30)
    assert set(cars.granted["charger"]) == {0, 1}
    eventually(lambda: 0.15 < cars.average["charger"].min() <= cars.average["charger"].max() < 0.5)


def test_an_aimd_agent_climbs_to_the_capacity(connect):
    share = connect().join("paper")
    first = share.round
    eventually(lambda: share.granted["cpu"] > 11)
    assert share.round > first
    eventually(lambda: 0 < share.average["cpu"] <= 12)


def test_wait_says_whether_anything_happened(connect):
    share = connect().join("daily", want={"cpu": 1})
    eventually(lambda: not share.wait(timeout=0.1))
    share.set_want({"cpu": 5})
    assert share.wait(timeout=30)
    settles(share, cpu=5)


def test_wait_goes_on_from_a_round_to_the_grant_that_answers_it(connect, monkeypatch):
    monkeypatch.setattr("commonpool._share.share._GRANT_FOLLOWS", 30.0)
    connect().join("slow", want={"cpu": 1})
    share = connect().join("slow", want={"cpu": 8})
    while not share.granted["cpu"]:
        assert share.wait(timeout=30)
        asked = share._group.claims()[0].ask
        assert share.granted["cpu"] or not asked


def test_leaving_frees_the_share_at_once(connect):
    staying = connect().join("daily")
    with connect().join("daily") as leaving:
        settles(staying, cpu=6)
    assert leaving.granted == {"cpu": 0}
    settles(staying, cpu=12)
    leaving.leave()
    for call in (lambda: leaving.set_want({"cpu": 1}), leaving.wait):
        with pytest.raises(ClosedError, match="has left 'daily'; join again"):
            call()


def test_a_callback_that_raises_is_logged_and_called_again(connect, caplog):
    share, seen = connect().join("daily", want={"cpu": 1}), queue.Queue()

    def resize(granted):
        seen.put(granted["cpu"])
        raise RuntimeError("no room")

    share.on_change(resize)
    eventually(lambda: seen.get(timeout=30) == 1)
    share.set_want({"cpu": 2})
    assert seen.get(timeout=30) == 2
    share.leave()
    assert seen.get(timeout=30) == 0
    assert "RuntimeError: no room" in caplog.text


def test_a_slow_callback_keeps_the_lease_and_skips_to_the_newest_grant(connect):
    share, seen, go = connect().join("brief", want={"cpu": 1}), [], threading.Event()
    settles(share, cpu=1)
    share.on_change(lambda granted: (seen.append(granted["cpu"]), go.wait(60)))
    eventually(lambda: seen)
    began = share.round
    for want in (2, 3):
        share.set_want({"cpu": want})
        settles(share, cpu=want)
    # Two leases' worth of rounds.
    eventually(lambda: share.round > began + 100 and share.granted["cpu"] == 3)
    go.set()
    eventually(lambda: seen[:2] == [1, 3])


def test_the_grant_ends_with_the_lease_and_averages_survive_the_reconnect(broker, connect):
    share, seen = connect().join("brief", want={"cpu": 8}), []
    share.on_change(seen.append)
    began = share.round
    eventually(lambda: share.round > began + 10 and share.average["cpu"] > 4)
    with stopped(broker.process):
        eventually(lambda: seen[-1] == share.granted == {"cpu": 0})
        share.set_want({"cpu": 0.001})
    settles(share, cpu=0.001)
    assert share.average["cpu"] > 0.01


def test_saved_averages_carry_over_to_a_new_client(connect):
    with connect().join_many("brief", 2, want={"cpu": [1, 3]}) as old:
        began = old.round
        eventually(lambda: old.round > began + 30)
    new = connect().join_many("brief", 2, want={"cpu": 0}, averages=old.save_averages())
    first, second = new.average["cpu"]
    assert 0.01 < first <= 1
    assert second == pytest.approx(3 * first, rel=0.1)


BAD_COSTS = [
    (lambda x: -x["cpu"], "decreasing at cpu=.*must rise"),
    (lambda x: x["cpu"] * math.nan, "gives NaN"),
    (lambda x: 1 / 0, "raised ZeroDivisionError"),
    (lambda x: x["gpu"], "KeyError: 'gpu'.*cpu, memory"),
]


@pytest.mark.parametrize(("cost", "message"), BAD_COSTS)
def test_a_bad_cost_fails_its_own_join_and_nobody_elses(connect, cost, message):
    client = connect()
    neighbour = client.join("cluster")
    with pytest.raises(CostError, match=message):
        client.join("cluster", cost=cost)
    settles(neighbour, cpu=12, memory=24)


@pytest.mark.parametrize(("cost", "message"), BAD_COSTS)
def test_a_cost_that_goes_bad_later_ends_only_its_member(connect, caplog, cost, message):
    client, in_use = connect(), [lambda x: x["cpu"] ** 2 / 2]
    neighbour = client.join("cluster")
    share = client.join("cluster", cost=lambda x: in_use[-1](x))
    settles(neighbour, cpu=6)
    in_use.append(cost)
    stranger = connect().join("cluster", want={"cpu": 2})
    settles(neighbour, cpu=10)
    settles(stranger, cpu=2)
    with pytest.raises(CostError, match=message):
        share.granted  # noqa: B018
    assert "a member has left pool 'cluster'" in caplog.text


def test_a_cost_that_exits_does_not_take_the_clients_thread_with_it(connect):
    def cost(_):
        raise SystemExit

    client = connect()
    with pytest.raises(CommonpoolError, match="failed with SystemExit"):
        client.join("cluster", cost=cost)
    settles(client.join("cluster"), cpu=12)


@pytest.mark.parametrize(
    ("want", "message"),
    [
        ({"cpu": -1}, "negative or NaN"),
        ({"cpu": math.nan}, "negative or NaN"),
        ({"cpu": "8"}, "must be a number"),
        ({"cpu": [1, 2]}, "must be a number"),
        ({"cpus": 1}, "did you mean 'cpu'"),
        (8, "maps resources to amounts"),
    ],
)
def test_a_bad_want_is_refused_and_changes_nothing(connect, want, message):
    client = connect()
    with pytest.raises(UsageError, match=message):
        client.join("cluster", want=want)
    share = client.join("cluster", want={"cpu": 3})
    with pytest.raises(UsageError, match=message):
        share.set_want(want)
    share.set_want({"memory": 5})
    settles(share, cpu=3, memory=5)


def test_a_pool_of_threads_keeps_its_connections_until_it_says_that_it_has_shrunk(connect):
    client = connect()
    with client.join("conns", manual_ack=True) as slow:
        settles(slow, conn=100)
        with client.join("conns") as other:
            settles(slow, conn=50)
            other.wait(0.2)
            assert other.granted == {"conn": 0}
            slow.ack(slow.granted)
            settles(other, conn=50)
            with pytest.raises(UsageError, match="join with manual_ack=True"):
                other.ack(other.granted)
    slow.ack({"conn": 0})


def test_a_new_cost_moves_the_split_and_a_bad_one_changes_nothing(connect):
    client = connect()
    with client.join("urgent") as car, client.join("urgent") as other:
        for cost, cpu in ((costs.weighted(3), 9), (costs.weighted(0.5), 4), (None, 6)):
            car.set_cost(cost)
            with pytest.raises(CostError, match="decreasing"):
                car.set_cost(lambda x: -x["cpu"])
            settles(car, cpu=cpu)
            settles(other, cpu=12 - cpu)
