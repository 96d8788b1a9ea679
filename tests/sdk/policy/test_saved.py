"""The stored form of averages. The pinned texts are what version 1 wrote: never change them."""

import json

import pytest

from commonpool import UsageError
from commonpool.testing import FakeClient

SHARE_V1 = (
    '{"version": 1, "kind": "share", "granted": {"cpu": {"value": [1.5, 2.5], "rounds": [40.0]}, '
    '"memory": {"value": [3.0, 0.0], "rounds": [40.0]}}, "steering": {"cpu": {"value": [1.25, '
    '2.5], "rounds": [10.0, 40.0]}, "memory": {"value": [3.0, 0.0], "rounds": [40.0]}}}'
)
SLOTS_V1 = (
    '{"version": 1, "kind": "slots", "agents": {"van \\u26a1": {"average": {"charger": 0.25}, '
    '"debt": {"charger": -1.5}, "rounds": 80.0}}}'
)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr("commonpool._slots.slots.monotonic", lambda: 0.0)
    shares = {"cluster": {"cpu": 8, "memory": 8}, "new": {"gpu": 1, "cpu": 8}, "disks": {"gb": 1}}
    return FakeClient(shares=shares, slots={"garage": {"charger": 1}, "port": {"berth": 1}})


def test_a_share_reads_version_1_and_writes_it_back(client):
    share = client.join_many("cluster", 2, averages=SHARE_V1)
    assert {name: row.tolist() for name, row in share.average.items()} == {
        "cpu": [1.5, 2.5],
        "memory": [3, 0],
    }
    assert share.save_averages() == SHARE_V1


def test_slots_read_version_1_and_write_it_back(client):
    slots = client.slots("garage", averages=SLOTS_V1)
    assert slots.average("van ⚡") == {"charger": 0.25}
    assert slots.save_averages() == SLOTS_V1


def test_resources_are_matched_by_name(client):
    average = client.join_many("new", 2, averages=SHARE_V1).average
    assert (average["cpu"].tolist(), average["gpu"].tolist()) == ([1.5, 2.5], [0, 0])


def test_averages_of_something_else_are_refused(client):
    with pytest.raises(UsageError, match="of 2 agents, not 1"):
        client.join("cluster", averages=SHARE_V1)
    with pytest.raises(UsageError, match="none of this pool's resources"):
        client.join_many("disks", 2, averages=SHARE_V1)
    with pytest.raises(UsageError, match="none of the resources of 'port'"):
        client.slots("port", averages=SLOTS_V1)
    with pytest.raises(UsageError, match="of kind 'share', not 'slots'"):
        client.slots("garage", averages=SHARE_V1)


def test_a_later_version_is_refused_with_the_way_out(client):
    with pytest.raises(UsageError, match=r"version 2, .*upgrade commonpool"):
        client.slots("garage", averages=json.dumps(json.loads(SLOTS_V1) | {"version": 2}))


@pytest.mark.parametrize("number", ["NaN", "-1", "1e999", "null", '"x"', "{}", "[1, [2]]"])
def test_a_number_that_is_damaged_is_refused(client, number):
    with pytest.raises(UsageError, match="damaged"):
        client.join_many("cluster", 2, averages=SHARE_V1.replace("1.5", number))
    with pytest.raises(UsageError, match="damaged"):
        client.slots("garage", averages=SLOTS_V1.replace("0.25", number))


@pytest.mark.parametrize("text", ["", "null", "[]", SLOTS_V1[:-1], "[" * 100_000, 7], ids=type)
def test_text_that_is_damaged_is_refused(client, text):
    with pytest.raises(UsageError, match=r"damaged; pass the text that save_averages\(\) gave"):
        client.slots("garage", averages=text)
