"""No version goes around a quota. Release 923d987 does not know them, and so is refused."""

import contextlib
import subprocess

import pytest

from commonpool import Client, CommonpoolError, UnavailableError
from tests.compat.brokers import Broker, side_by_side
from tests.compat.releases import only, since
from tests.compat.spenders import Spender, start_together
from tests.compat.trees import CURRENT
from tests.live import command, eventually, metric
from tests.redis_servers import Server

PLAIN = "pools: {api: {policy: level, lease: 2s, resources: {n: 100/s}}}"
GUARDED = {
    "quotas": PLAIN.replace("100/s", "{capacity: 100/s, quotas: 50/h}"),
    "per_key": PLAIN.replace("100/s", "{capacity: 100/s, per_key: 5/h}"),
    "learn": PLAIN.replace("lease", "learn: true, lease"),
}


@only("923d987")
@pytest.mark.parametrize("key", GUARDED)
def test_a_released_sdk_is_told_to_upgrade(release, key):
    with Broker(CURRENT, GUARDED[key]) as broker:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        output, errors = release.start("spender.py", broker.address, "api", 1, **pipes).communicate(
            timeout=60
        )
    assert not output
    assert "too old to keep to; upgrade its SDK" in errors


@only("923d987")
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


@since("71a422c")
def test_limiters_and_replicas_of_both_versions_share_a_quota(release, stack, redis, tmp_path):
    pools = "pools: {api: {policy: level, resources: {n: {capacity: 100/s, quotas: 500/h}}}}"
    replicas = side_by_side(stack, redis, pools, release, CURRENT)
    limiters = [(tree, replica, 1) for tree in (release, CURRENT) for replica in replicas]
    spenders = start_together(stack, tmp_path, limiters)
    eventually(lambda: all(each.pool("api").quotas[0].spent >= 499 for each in replicas), 60, 0.2)
    totals = list(map(Spender.total, spenders))
    assert all(totals)
    # An allowance that a stall leaves unaccounted for counts as spent, so some may go unused.
    assert 250 < sum(totals) <= 500


def test_a_released_replica_does_not_go_around_the_tenant_that_stands_for_the_rest(release):
    pools = PLAIN.replace("lease", 'tenants: {"*": {max: {n: 1/s}}}, lease')
    with (
        Server() as redis,
        Broker(release, pools, "--redis", redis.url) as old,
        Broker(CURRENT, pools, "--redis", redis.url),
    ):
        eventually(lambda: any("format 3; upgrade" in str(each) for each in old.entries()))


KEYED = "pools: {api: {policy: level, resources: {n: {capacity: 100/s, per_key: 5/h}}}}"
WITH_PLANS = KEYED.replace("resources", "plans: {few: {n: 1/h}}, resources")


@only("71a422c")
@pytest.mark.parametrize("news", ["plans", "an override"])
def test_a_released_replica_does_not_go_around(release, news):
    with (
        Server() as redis,
        Broker(release, KEYED, "--redis", redis.url) as old,
        Broker(CURRENT, WITH_PLANS if news == "plans" else KEYED, "--redis", redis.url) as new,
    ):
        if news == "an override":
            words = ["key", "set", "api", "ann", "n=1/h", "--broker", new.address]
            eventually(lambda: command(*words).returncode == 0)
        eventually(lambda: any("format 3; upgrade" in str(each) for each in old.entries()))


@only("71a422c")
def test_a_call_that_a_released_replica_would_misread_is_refused(release):
    with Broker(release, KEYED) as old, Client(old.address, timeout=30) as client:
        limiter = client.limiter("api")
        limiter.acquire(key="ann", timeout=30)
        with pytest.raises(UnavailableError, match="too old for plans"):
            limiter.check(key="ann", plan="pro")
        with pytest.raises(UnavailableError, match="too old for priorities"):
            limiter.acquire(priority=1, timeout=30)
        with pytest.raises(UnavailableError, match="too old to tell usage"):
            limiter.usage(key="ann")
