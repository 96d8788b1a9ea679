"""The store through Redis's own faults."""

import asyncio
import time

import pytest

from commonpool_broker.books.codec import key_of
from commonpool_broker.books.faults import BooksError
from tests.broker.books.desks import FOREVER, PATIENCE, RedisDesk, write
from tests.chaos.links import Network
from tests.live import eventually
from tests.redis_servers import HOST, Server
from tests.rented_redis import Proxy


@pytest.fixture
def redis():
    with Server() as server:
        yield server


def recovering(reply):
    return reply.recovering_until > reply.now


def test_a_restart_from_a_snapshot_counts_as_lost_writes(redis):
    with RedisDesk(redis.url) as desk:
        redis.kill()
        redis.start("dbfilename kept.rdb")
        assert not recovering(desk.exchange("pool", write(1, 1, intact_until=FOREVER)))
        since = desk.register("pool").since
        redis.call("SAVE")
        redis.kill()
        with pytest.raises(BooksError):
            desk.exchange("pool", write(1, 2))
        redis.start("dbfilename kept.rdb")
        listed, reply = desk.register("pool"), desk.exchange("pool", write(2, 1))
        assert (listed.added, listed.since > since) == (set(), True)
        assert (recovering(reply), reply.others) == (True, [])


def test_a_promoted_replica_counts_as_lost_writes(redis):
    with Server(f"replicaof {HOST} {redis.port}") as replica:
        eventually(lambda: replica.follows(redis))
        with RedisDesk(redis.url) as old, RedisDesk(replica.url) as new:
            assert not recovering(old.exchange("pool", write(1, 1, intact_until=FOREVER)))
            eventually(replica.client.keys)
            with pytest.raises(BooksError, match=r"read.?only"):
                new.exchange("pool", write(1, 2))
            replica.call("REPLICAOF", "NO", "ONE")
            assert recovering(new.exchange("pool", write(1, 3)))


@pytest.mark.parametrize("setting", [("maxmemory", 1), ("min-replicas-to-write", 1)])
def test_a_refused_write_changes_nothing(redis, setting):
    with RedisDesk(redis.url) as desk:
        desk.exchange("pool", write(1, 1))
        (key,) = redis.client.keys()
        before = redis.client.hgetall(key)
        redis.call("CONFIG SET", *setting)
        with pytest.raises(BooksError):
            desk.exchange("pool", write(1, 2, 0.0))
        with pytest.raises(BooksError):
            desk.register()
        assert redis.client.hgetall(key) == before


@pytest.mark.parametrize("by_timeout", [False, True])
def test_an_abandoned_call_is_sent_once_and_its_reply_goes_to_nobody(redis, by_timeout):
    async def abandon():
        call = desk.store.exchange("crowded", write(2, 1), 0.5 if by_timeout else 30)
        task = asyncio.create_task(call)
        await asyncio.to_thread(eventually, lambda: calls() > before or task.done())
        if not by_timeout:
            task.cancel()
        await task

    def calls():
        return redis.client.info("commandstats")["cmdstat_evalsha"]["calls"]

    with Network() as network:
        link = network.link(redis.port)
        with RedisDesk(f"redis://{link.address}") as desk:
            desk.exchange("crowded", write(1, 1))
            before = calls()
            link.silence(one_way=True)
            with pytest.raises(BooksError if by_timeout else asyncio.CancelledError):
                desk.run(abandon())
            link.mend()
            assert desk.exchange("empty", write(2, 1)).others == []
            eventually(lambda: calls() == before + 2)


def test_a_subscription_that_has_gone_dead_is_given_up(redis):
    with Network() as network:
        link = network.link(redis.port)
        with RedisDesk(f"redis://{link.address}") as desk, desk.listening() as heard:
            link.forget()
            with pytest.raises(BooksError, match="no answer"):
                heard(1)


def test_a_subscription_leaves_a_primary_that_was_demoted(redis):
    async def demote():
        started = asyncio.Event()
        listening = asyncio.create_task(desk.store.listen(started.set, print))
        async with asyncio.timeout(PATIENCE):
            await started.wait()
            redis.call("REPLICAOF", HOST, other.port)
            with pytest.raises(BooksError, match=r"read.?only"):
                await desk.store.register([])
            await listening

    with Server() as other, RedisDesk(redis.url) as desk:
        desk.run(demote())


def test_a_recovery_does_not_wait_for_a_new_primarys_slow_clock(redis):
    with RedisDesk(redis.url) as desk:
        desk.exchange("pool", write(1, 1, 600.0))
        key, times = key_of("pool"), ("lost_at", "recovering_until")
        for field in times:
            redis.client.hincrby(key, field, 30_000_000)
        redis.client.hset(key, "server", "one whose clock was 30 s ahead")
        reply = desk.exchange("pool", write(2, 1, 1.0))
        assert reply.recovering_until - reply.now == pytest.approx(600)


def test_noise_on_the_channel_is_ignored(redis):
    with RedisDesk(redis.url) as desk, desk.listening() as heard:
        (channel,) = redis.client.pubsub_channels()
        for noise in (b"\xff", b"7", b"[]", b"[[],1,2]", b'["p",1,"s"]\n1 [0,7]', b"[" * 10**5):
            redis.client.publish(channel, noise)
        desk.exchange("pool", write(1, 1))
        desk.exchange("pool", write(2, 1, notify=True))
        assert [pool for pool, _ in heard(1)] == ["pool"]


def test_a_refusal_of_one_pool_s_write_leaves_the_connections_open(redis):
    redis.call("ACL SETUSER", "default", "resetkeys", "~*good*")
    with RedisDesk(redis.url) as desk:
        desk.exchange("good", write(1, 1))
        connections = redis.client.info("stats")["total_connections_received"]
        with pytest.raises(BooksError) as raised:
            desk.exchange("bad", write(1, 1))
        assert raised.value.refused
        desk.exchange("good", write(1, 2))
        assert redis.client.info("stats")["total_connections_received"] == connections


def test_one_pool_s_timeout_does_not_fail_another_s_call(redis):
    async def both():
        calls = [desk.store.exchange(pool, write(1, 1), s) for pool, s in (("a", 0.1), ("b", 30))]
        hasty, patient = map(asyncio.ensure_future, calls)
        await asyncio.wait([hasty])
        await asyncio.to_thread(link.mend)
        return hasty.exception(), await patient

    with Network() as network:
        link = network.link(redis.port)
        with RedisDesk(f"redis://{link.address}") as desk:
            link.silence()
            error, reply = desk.run(both())
    assert (str(error), error.refused, reply.others) == ("no answer in time", False, [])


@pytest.mark.parametrize("refused", [("INFO",), ("TIME",), ("INFO", "TIME")])
def test_a_failover_is_seen_behind_a_proxy_that_restricts_scripts(redis, refused):
    with Server(f"replicaof {HOST} {redis.port}") as standby, Network() as network:
        proxy = Proxy(network, redis, refused)
        # A primary takes a new replication id when its first standby attaches.
        eventually(lambda: standby.follows(redis))
        with RedisDesk(proxy.url) as desk:
            desk.check()
            first = desk.exchange("pool", write(1, 1, intact_until=FOREVER))
            assert (recovering(first), abs(first.now - time.time()) < 60) == (False, True)
            since = desk.register("pool").since
            eventually(lambda: standby.follows(redis))
            standby.call("REPLICAOF", "NO", "ONE")
            assert not recovering(desk.exchange("pool", write(2, 1)))
            proxy.fail_over(standby)
            # The replica that asks has lost no write of its own, so only the server can tell it.
            assert recovering(desk.exchange("pool", write(1, 2, confirmed=1)))
            assert desk.register().since > since


def test_replicas_that_name_the_server_in_different_ways_do_not_keep_recovering(redis):
    with (
        Network() as network,
        RedisDesk(Proxy(network, redis).url) as rented,
        RedisDesk(redis.url) as plain,
    ):
        rented.check()
        desks = [rented, plain] * 3
        replies = [desk.exchange("pool", write(n % 2, n + 1)) for n, desk in enumerate(desks)]
    assert len({reply.recovering_until for reply in replies[1:]}) == 1


@pytest.mark.parametrize(
    ("policy", "named"), [("noeviction", None), ("volatile-lru", None), ("allkeys-lfu",) * 2]
)
def test_the_check_names_a_policy_that_can_evict_the_books(redis, policy, named):
    redis.call("CONFIG SET", "maxmemory-policy", policy)
    with RedisDesk(redis.url) as desk:
        assert desk.check().evicts == named
    assert redis.client.keys() == []
