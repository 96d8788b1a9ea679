"""Replicas of two versions share one Redis, through a rolling upgrade and its rollback."""

import itertools
import time

import pytest

from tests.compat.fleet import CONTESTED, POOLS, Fleet
from tests.compat.trees import CURRENT
from tests.live import metric

#: What one side holds when it has a pool to itself, and at least when it shares the pool.
MOST = {"level": 85, "aimd": 60, "binary": 4}
SOME = {"level": 30, "aimd": 15, "binary": 1}


def wait_for_grants(fleet, side, amounts):
    """Pools may get there at different times, since `aimd` and `binary` never stand still."""
    short = dict(amounts)

    def reached():
        for pool, held in fleet.holds(side).items():
            if held >= short.get(pool, 0):
                short.pop(pool, None)
        return not short

    try:
        fleet.wait(reached)
    except AssertionError as error:
        error.add_note(f"With {fleet}, the {side} side was waiting to hold {short}.")
        raise


def hand_over(fleet, giver, taker):
    """First the brokers must cut the giver's grants, and then it gives up the rest."""
    fleet.want(taker, units=100, slots=2)
    wait_for_grants(fleet, taker, SOME)
    fleet.want(giver, units=0, slots=0)
    wait_for_grants(fleet, taker, MOST)


def wait_for_override(fleet, capacity):
    def seen(replica):
        resource = replica.pool("overridden").resources[0]
        return (resource.capacity, resource.override.by) == (capacity, f"operator {capacity}")

    fleet.wait(lambda: all(map(seen, fleet.replicas.values())))


def override_on_each(fleet, capacities):
    for replica in fleet.replicas.values():
        capacity = next(capacities)
        replica.override("overridden", {"units": capacity}, by=f"operator {capacity}")
        wait_for_override(fleet, capacity)
    return capacity


def share_the_books(fleet):
    return all(
        metric(replica, "commonpool_replicas", pool=pool) == 2
        and metric(replica, "commonpool_recovering", pool=pool) == 0
        for replica in fleet.replicas.values()
        for pool in POOLS
    )


@pytest.mark.timeout(400)
def test_an_upgrade_and_its_rollback_keep_the_promise(release, tmp_path):
    capacities = itertools.count(1)
    with Fleet() as fleet:
        fleet.start(brokers=release, sdks=[release, CURRENT], folder=tmp_path)
        began = time.monotonic()
        hand_over(fleet, "right", "left")
        capacity = override_on_each(fleet, capacities)
        # The side that stays up holds the pools while the other is replaced, and then hands them
        # over. So capacity and the roaming clients both go from old to new, and from new to old.
        for stays, replaced, tree in [
            ("left", "right", CURRENT),
            ("right", "left", CURRENT),
            ("left", "right", release),
            ("right", "left", release),
        ]:
            fleet.replace(replaced, tree)
            wait_for_override(fleet, capacity)
            hand_over(fleet, stays, replaced)
            capacity = override_on_each(fleet, capacities)
            fleet.wait(lambda: share_the_books(fleet))
        checker = fleet.finish()

    assert checker.excesses() == []
    # Logs that never showed a full pool could not have shown an overfull one.
    for pool in CONTESTED:
        totals = checker.totals(pool, "units", began, time.monotonic())
        assert max(total for _, _, total in totals) >= MOST[pool], pool
