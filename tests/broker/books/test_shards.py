"""Finding a key's primary in a real cluster, as the ACL user of the docs."""

import asyncio
import contextlib

import pytest
from redis.crc import key_slot

from commonpool_broker.books.codec import key_of
from commonpool_broker.books.faults import BooksError
from tests.broker.books.desks import FOR_CLUSTER, PATIENCE, USUAL, RedisDesk, as_user, write
from tests.chaos.rig import paused
from tests.live import eventually
from tests.redis_servers import HOST, Cluster


@pytest.fixture(scope="module")
def cluster():
    with Cluster(shards=2, down_after=600) as cluster:
        for server in cluster.servers:
            server.call("ACL SETUSER", "commonpool", *USUAL, *FOR_CLUSTER)
        yield cluster


@pytest.fixture
def desk(cluster):
    with RedisDesk(as_user(cluster.url)) as desk:
        yield desk


def pools_on(shard, stem):
    names = (f"{stem}-{number}" for number in range(100))
    return [name for name in names if key_slot(key_of(name).encode()) // 8192 == shard]


def test_the_documented_acl_is_enough_on_every_shard(cluster, desk):
    for shard, server in enumerate(cluster.servers):
        pool = pools_on(shard, "acl")[0]
        desk.use_everything(pool)
        assert cluster.owner(key_of(pool)) is server
        assert server.call("ACL", "LOG") == []


@pytest.mark.parametrize("silent", [0, 1])
def test_a_silent_node_does_not_keep_a_new_broker_from_the_other_shards(cluster, desk, silent):
    def written():
        with RedisDesk(cluster.url) as fresh, contextlib.suppress(BooksError):
            return fresh.exchange(pool, write(2, 1))

    pool = pools_on(1 - silent, "new")[0]
    desk.exchange(pool, write(1, 1))
    with paused(cluster.servers[silent].process):
        assert len(eventually(written).others) == 1


def test_calls_to_a_silent_shard_do_not_hold_up_the_others(cluster, desk):
    async def crowd():
        calls = [desk.store.exchange(pool, write(1, 1), 600) for pool in pools_on(0, "crowd")]
        stuck = [asyncio.create_task(call) for call in calls]
        await asyncio.sleep(0)
        await desk.store.exchange(healthy, write(1, 2), PATIENCE)
        assert not any(task.done() for task in stuck)
        for task in stuck:
            task.cancel()
        await asyncio.wait(stuck)

    healthy = pools_on(1, "crowd")[0]
    desk.exchange(healthy, write(1, 1))
    with paused(cluster.servers[0].process):
        desk.run(crowd())


def test_a_pool_is_followed_while_its_slot_moves(cluster, desk):
    def peers(version):
        return [entry.row.replica for entry in desk.exchange(pool, write(1, version)).others]

    old, new = cluster.servers
    pool = pools_on(0, "moving")[0]
    key = key_of(pool)
    slot = key_slot(key.encode())
    assert peers(1) == []
    new.call("CLUSTER", "SETSLOT", slot, "IMPORTING", old.call("CLUSTER MYID"))
    old.call("CLUSTER", "SETSLOT", slot, "MIGRATING", new.call("CLUSTER MYID"))
    old.call("MIGRATE", HOST, new.port, key, 0, 30_000)
    desk.exchange(pool, write(2, 1))
    assert peers(2) == [2]
    for server in (new, old):
        server.call("CLUSTER", "SETSLOT", slot, "NODE", new.call("CLUSTER MYID"))
    assert peers(3) == [2]
    assert cluster.owner(key) is new


def test_a_plain_url_for_a_cluster_names_the_remedy(cluster):
    with RedisDesk(cluster.servers[0].url) as desk, pytest.raises(BooksError, match=r"\+cluster"):
        desk.exchange(pools_on(1, "plain")[0], write(1, 1))
