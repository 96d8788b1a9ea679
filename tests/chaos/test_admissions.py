"""The limiters' checker on worked examples, and on real replicas that break a rule."""

import itertools
import time

import pytest

from tests.chaos.admissions import Admissions, Overrun, Rate
from tests.chaos.rig import Rig
from tests.redis_servers import Server


def admissions_of(*calls):
    """Each call is a client, the times before and after, and an amount of 10/s with a 2 s burst."""
    admissions = Admissions({"p": Rate(10, 2)})
    for client, before, after, amount, *refused in calls:
        admissions.add(client, "p", before, after, amount, not refused)
    return admissions


@pytest.mark.parametrize(
    ("calls", "overruns"),
    [
        # The whole burst and then the rate, and the same with one permit more.
        ([("a", 0, 0, 20), ("b", 1, 1, 10)], []),
        ([("a", 0, 0, 20), ("b", 1, 1, 11)], [(0, 1, 31, 30)]),
        ([("a", 0, 0, 20), ("b", 1, 1, 11, "refused")], []),
        # A long rest earns no more than the burst.
        ([("a", 0, 0, 1), ("a", 60, 60, 20), ("b", 60, 60, 1)], [(60, 60, 21, 20)]),
        # A rate that is a tenth too high shows once it has used up the burst.
        ([("a", at, at, 11) for at in range(10)], []),
        ([("a", at, at, 11) for at in range(11)], [(0, 10, 121, 120)]),
        # A slow call may have been admitted at any instant between its readings.
        ([("a", 0, 2, 20), ("b", 2, 2, 20)], []),
        ([("a", 1, 2, 20), ("b", 2, 2, 20)], [(1, 2, 40, 30)]),
        # One request that is larger than the burst may pass the bound, but not two.
        ([("a", 0, 0, 50), ("b", 1, 1, 20)], []),
        ([("a", 0, 0, 50), ("b", 1, 1, 50)], [(0, 1, 100, 30)]),
    ],
)
def test_the_worst_stretch_above_the_bound_is_found(calls, overruns):
    assert admissions_of(*calls).overruns() == [Overrun("p", *each) for each in overruns]


def test_a_pool_that_nobody_remembers_starts_full_once():
    admissions = admissions_of(("a", 0, 0, 20), ("a", 1, 1, 20))
    assert admissions.burst_used(0, 9) == 1.5
    admissions.start_afresh(0.5)
    assert (admissions.overruns(), admissions.burst_used(0, 9)) == ([], 1)
    admissions.add("b", "p", 1, 1, 1, True)
    assert admissions.overruns() == [Overrun("p", 1, 1, 21, 20)]


def test_a_client_is_unserved_from_its_first_refusal_or_while_it_waits():
    refused = [("a", at, at, 1, "refused") for at in (2, 3, 9)]
    admissions = admissions_of(
        ("a", 1, 1, 1), *refused[:2], ("a", 5, 5, 1), refused[2], ("b", 4, 6, 1)
    )
    assert admissions.service("p", ["a", "b"], 0, 10) == (3, 5, 0.5)
    assert admissions.service("p", ["b"], 0, 10) == (2, 6, 1)
    assert admissions.service("p", ["a"], 0, 20) == (11, 20, 0.4)


@pytest.mark.integration
def test_replicas_whose_new_room_starts_full_are_caught():
    sides = itertools.cycle((0, 1))

    def caught():
        # When all clients leave a replica, its part of the reserve's rate follows them.
        side = next(sides)
        for app in rig.apps:
            app.links[1 - side].mend()
            app.links[side].cut()
        rig.wait(lambda: not rig.apps_on(rig.replicas[side]))
        time.sleep(0.5)
        return rig.breaches()

    with Rig(Server(), 1.5, 3, ["level", "pressed-rate"], without="empty-start") as rig:
        overrun = rig.wait(caught)[0]
    assert overrun.admitted > overrun.bound


def test_a_window_above_its_quota_is_found_unless_the_counts_were_lost():
    admissions = Admissions({"p": Rate(100, 1.0, quota=(10, 4.0))})
    for at, amount in ((0.0, 6), (4.5, 6), (8.0, 4)):
        admissions.add("c", "p", at, at + 0.1, amount, True)
    assert admissions.quota_overruns() == []
    admissions.add("d", "p", 8.2, 8.3, 1, True)
    assert admissions.quota_overruns() == [("p", 4.5, 8.5, 11, 10)]
    admissions.forget_counts(6.0, 7.0)
    assert admissions.quota_overruns() == []
