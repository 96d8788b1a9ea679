"""An operator's calls while a released replica still serves the pool."""

import json

import pytest

from commonpool import Client
from tests.compat.brokers import side_by_side
from tests.compat.releases import only, since
from tests.compat.trees import CURRENT
from tests.live import command, eventually, metric

POOLS = "pools: {gpus: {policy: binary, lease: 6s, resources: {gpu: 2}}}"


@only("923d987")
def test_a_replica_that_cannot_answer_is_named_and_serves_on_beside_an_eviction(
    release, stack, redis
):
    old, new = side_by_side(stack, redis, POOLS, release, CURRENT)
    with (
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
        assert old.complaints() == []


@since("71a422c")
@pytest.mark.parametrize("order", [1, -1], ids=["asking the release", "asking this checkout"])
def test_an_operator_sees_and_evicts_a_member_of_the_other_version(release, stack, redis, order):
    asked, other = side_by_side(stack, redis, POOLS, release, CURRENT)[::order]
    client = stack.enter_context(Client(other.address, tenant="lab", name="trainer", timeout=30))
    slot = client.slots("gpus").hold(timeout=30)
    # A replica waits a second for the other's answer, so on a busy machine it may take a retry.
    [member] = eventually(lambda: asked.members("gpus"), every=0.1)
    assert (member.name, member.tenant, dict(member.holds)) == ("trainer", "lab", {"gpu": 1})
    [requests] = eventually(lambda: asked.pool("gpus").requests, every=0.1)
    assert (requests.tenant, requests.admitted) == ("lab", 1)
    assert not slot.lost
    asked.evict("gpus", member.id)
    assert slot.lost.wait(30)
    assert asked.complaints() + other.complaints() == []
