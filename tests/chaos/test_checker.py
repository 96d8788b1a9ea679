"""The checker on worked examples, and on real replicas that break a rule."""

import json

import pytest

from tests.chaos.checker import Checker, Dip, Excess
from tests.chaos.episode import Episode
from tests.chaos.faults import client_cut_off
from tests.chaos.rig import Rig
from tests.redis_servers import Server


def checker_of(*held):
    """Each record is a client, when it was made, when its lease ends, and the amount of 10."""
    checker = Checker({"p": {"r": 10}})
    for client, at, until, amount in held:
        checker.add(client, json.dumps(["held", "p", at, until, {"r": amount}]))
    return checker


@pytest.mark.parametrize(
    ("held", "excesses"),
    [
        ([("a", 0, 9, 6), ("b", 1, 9, 4)], []),
        # A hand-over in the right order, and one that is a microsecond early.
        ([("a", 0, 9, 10), ("a", 2, 9, 5), ("b", 2, 9, 5)], []),
        ([("a", 0, 9, 10), ("a", 2.000001, 9, 5), ("b", 2, 9, 5)], [(2, 2.000001, 15)]),
        # A client that logs no more counts until its lease ends.
        ([("a", 0, 5, 10), ("b", 5, 9, 10)], []),
        ([("a", 0, 5, 10), ("b", 4, 9, 1)], [(4, 5, 11)]),
    ],
)
def test_every_stretch_above_capacity_is_found(held, excesses):
    assert checker_of(*held).excesses() == [Excess("p", "r", *each, 10) for each in excesses]


def test_gaps_and_use():
    checker = checker_of(("a", 0, 4, 10), ("a", 6, 20, 5), ("b", 8, 20, 5))
    assert checker.gaps("p", "a", 0, 10) == [(4, 6)]
    assert checker.use(["p"], 0, 10) == (4 * 10 + 4 * 5 + 2 * 5) / 100
    assert checker.use(["p"], 0, 10, absent={"a": (0, 6)}) == (4 * 5 + 2 * 5) / 100


def test_a_dip_has_its_length_and_its_depth():
    checker = checker_of(("a", 0, 20, 10), ("a", 3, 20, 8), ("a", 4, 20, 6), ("a", 5, 20, 10))
    windows = [(at, at + 1) for at in range(10)]
    assert checker.dips(["p"], windows, 0.9) == [Dip("p", 2, 0.6)]
    assert checker.dips(["p"], windows, 0.5) == []


def test_a_read_of_more_than_was_held_is_found():
    checker = checker_of(("a", 0, 4, 6))
    for began, amount in ((1, 6), (2, 7), (5, 0), (6, 6)):
        checker.add("a", json.dumps(["read", "p", began, began + 0.1, {"r": amount}]))
    assert [began for _, _, _, began, *_ in checker.bad_reads] == [2, 6]


def test_replicas_that_take_a_broken_stream_for_a_leave_are_caught():
    def caught():
        client_cut_off(rig, Episode(rig, measured=False))
        return rig.breaches()

    with Rig(Server(), 1.5, 2, ["level"], without="acknowledgement") as rig:
        excess = rig.wait(caught)[0]
    assert (excess.pool, excess.total > excess.capacity) == ("level", True)
