"""An operator's calls while a released replica still serves the pool."""

import json

from commonpool import Client
from tests.compat.brokers import Broker
from tests.compat.trees import CURRENT
from tests.live import command, eventually, metric
from tests.redis_servers import Server

POOLS = "pools: {gpus: {policy: binary, lease: 3s, resources: {gpu: 2}}}"


def test_a_released_replica_is_named_as_silent_and_serves_on_beside_an_eviction(release):
    with (
        Server() as redis,
        Broker(release, POOLS, "--redis", redis.url) as old,
        Broker(CURRENT, POOLS, "--redis", redis.url) as new,
        Client(old.address, timeout=30) as old_client,
        Client(new.address, timeout=30) as new_client,
    ):
        kept, evicted = (c.slots("gpus").hold(timeout=30) for c in (old_client, new_client))
        eventually(lambda: metric(new, "commonpool_members") == 2)
        done = command("members", "gpus", "--json", "--broker", new.address)
        [member] = json.loads(done.stdout)
        assert "1 replica did not answer" in done.stderr
        assert "upgrade it" in command("members", "gpus", "--broker", old.address).stderr
        assert command("evict", "gpus", member["id"], "--broker", new.address).returncode == 0
        assert evicted.lost.wait(30)
        assert old_client.slots("gpus").hold(timeout=30).token > evicted.token
        assert not kept.lost
        assert [entry for entry in old.entries() if entry["level"] == "error"] == []
