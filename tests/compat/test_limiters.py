"""Limiters and replicas of two versions share a rate: all are served, and the bound holds."""

import pytest

from tests.compat.brokers import Broker, side_by_side
from tests.compat.releases import since
from tests.compat.spenders import Spender, start_together
from tests.compat.trees import CURRENT
from tests.live import eventually
from tests.sdk.limiter.central import burst_needed

RATE, BURST = 100, 1
POOLS = f"pools: {{api: {{policy: level, burst: {BURST}s, resources: {{n: {RATE}/s}}}}}}"
#: Calls of this size give a current limiter a rate of its own, and calls of that size are draws.
SMALL, LARGE = 1, 10
#: Two replicas with equal demand each have half of the reserve, so such a call needs a loan.
OVER_HALF = 80


@pytest.fixture
def contend(stack, tmp_path):
    """`contend((tree, broker, amount), …)` runs those limiters together, and checks them."""

    def run(*limiters):
        spenders = start_together(stack, tmp_path, limiters)
        # Each must go on being served once the burst is spent and the rates have settled.
        eventually(lambda: sum(map(Spender.total, spenders)) >= RATE * (BURST + 2), every=0.1)
        before = {spender: spender.total() for spender in spenders}

        def starved():
            return [s.name for s in spenders if s.total() < before[s] + 2 * RATE / len(spenders)]

        try:
            eventually(lambda: not starved(), 20, every=0.1)
        except AssertionError as error:
            error.add_note(f"Starved: {starved()}.")
            raise
        for spender in spenders:
            spender.finish()
        admitted = [call for spender in spenders for call in spender.admitted()]
        # Release 923d987 has no reserve, so a limiter may save up for one call beyond its own room.
        saved = sum(
            n for tree, broker, n in limiters if "923d987" in (tree.commit, broker.tree.commit)
        )
        assert burst_needed(admitted, RATE) <= RATE * BURST + saved + 1e-6

    return run


def test_a_released_limiter_works_beside_current_ones(release, stack, contend):
    broker = stack.enter_context(Broker(CURRENT, POOLS))
    contend((release, broker, SMALL), (CURRENT, broker, SMALL), (CURRENT, broker, LARGE))


def test_current_limiters_work_on_a_released_replica(release, stack, contend):
    broker = stack.enter_context(Broker(release, POOLS))
    contend((release, broker, SMALL), (CURRENT, broker, SMALL), (CURRENT, broker, LARGE))


def test_limiters_work_on_replicas_of_both_versions_at_once(release, stack, redis, contend):
    old, new = side_by_side(stack, redis, POOLS, release, CURRENT)
    contend(
        (release, old, SMALL),
        (CURRENT, old, SMALL),
        (release, new, SMALL),
        (CURRENT, new, SMALL),
        (CURRENT, new, LARGE),
    )


@since("71a422c")
def test_replicas_of_both_versions_borrow_from_each_other(release, stack, redis, contend):
    old, new = side_by_side(stack, redis, POOLS, release, CURRENT)
    contend((CURRENT, old, OVER_HALF), (release, new, OVER_HALF))
    assert old.complaints() + new.complaints() == []
