"""A release that knows nothing of quotas, keys or learning is refused where a pool has them."""

import contextlib
import subprocess

import pytest

from commonpool import Client, CommonpoolError
from tests.compat.brokers import Broker
from tests.compat.trees import CURRENT
from tests.live import eventually, metric
from tests.redis_servers import Server

PLAIN = "pools: {api: {policy: level, lease: 2s, resources: {n: 100/s}}}"
GUARDED = {
    "quotas": PLAIN.replace("100/s", "{capacity: 100/s, quotas: 50/h}"),
    "per_key": PLAIN.replace("100/s", "{capacity: 100/s, per_key: 5/h}"),
    "learn": PLAIN.replace("lease", "learn: true, lease"),
}


@pytest.mark.parametrize("key", GUARDED)
def test_a_released_sdk_is_told_to_upgrade(release, key):
    with Broker(CURRENT, GUARDED[key]) as broker:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        output, errors = release.start("spender.py", broker.address, "api", 1, **pipes).communicate(
            timeout=60
        )
    assert not output
    assert "too old to keep to; upgrade its SDK" in errors


def test_a_released_replica_stops_serving_a_pool_while_it_has_quotas(release):
    def serves(broker):
        with contextlib.suppress(CommonpoolError), Client(broker.address, timeout=1) as client:
            client.limiter("api").acquire(timeout=1)
            return True
        return False

    with Server() as redis, Broker(release, PLAIN, "--redis", redis.url) as old:
        eventually(lambda: serves(old))
        with Broker(CURRENT, GUARDED["quotas"], "--redis", redis.url) as new:
            eventually(lambda: any("upgrade the broker" in str(each) for each in old.entries()))
            eventually(lambda: metric(new, "commonpool_recovering", pool="api") == 0, every=0.2)
            eventually(lambda: serves(new))
            assert not serves(old)
            new.config.write_text(PLAIN)
            eventually(lambda: serves(old))
