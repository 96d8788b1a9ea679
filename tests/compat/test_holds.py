"""Holds of several slots while a released replica still serves the pool."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from commonpool import Client, UnavailableError
from tests.compat.brokers import Broker
from tests.compat.trees import CURRENT
from tests.redis_servers import Server

POOLS = "pools: {gpus: {policy: binary, lease: 3s, resources: {gpu: 8}}}"


def test_a_released_replica_refuses_them_and_shares_the_pool_with_one_that_serves_them(release):
    with (
        Server() as redis,
        Broker(release, POOLS, "--redis", redis.url) as old_broker,
        Broker(CURRENT, POOLS, "--redis", redis.url) as new_broker,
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
