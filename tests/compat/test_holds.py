"""Holds of several slots while a released replica still serves the pool."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from commonpool import Client, UnavailableError
from tests.compat.brokers import side_by_side
from tests.compat.releases import only, since
from tests.compat.trees import CURRENT

POOLS = "pools: {gpus: {policy: binary, resources: {gpu: 8}}}"


@only("923d987")
def test_a_replica_without_them_shares_the_pool_with_one_that_serves_them(release, stack, redis):
    old_broker, new_broker = side_by_side(stack, redis, POOLS, release, CURRENT)
    with (
        ThreadPoolExecutor() as threads,
        Client(old_broker.address, timeout=30) as old_client,
        Client(new_broker.address, timeout=30) as new_client,
    ):
        old, new = old_client.slots("gpus"), new_client.slots("gpus")
        with pytest.raises(UnavailableError, match="too old for holds of several slots"):
            old.hold({"gpu": 2})
        with old.hold({"gpu": 1}, timeout=30) as single:
            waiting = threads.submit(new.hold, {"gpu": 8}, timeout=30)
            # The released replica reads rows with a turn in them meanwhile.
            time.sleep(0.3)
            old.hold(timeout=30).release()
            assert not waiting.done()
        with waiting.result() as large:
            after = threads.submit(old.hold, timeout=30)
            assert large.recalled.wait(30)
            assert not after.done()
        assert single.token < large.token < after.result().token


@since("71a422c")
def test_each_version_recalls_slots_for_a_hold_that_waits_on_the_other(release, stack, redis):
    brokers = side_by_side(stack, redis, POOLS, release, CURRENT)
    threads = stack.enter_context(ThreadPoolExecutor())
    old, new = (stack.enter_context(Client(b.address, timeout=30)).slots("gpus") for b in brokers)
    held = old.hold({"gpu": 5}, timeout=30)
    for other in (new, old):
        waiting = threads.submit(other.hold, {"gpu": 5}, timeout=30)
        assert held.recalled.wait(30)
        assert not waiting.done()
        held.release()
        assert waiting.result().token > held.token
        held = waiting.result()
