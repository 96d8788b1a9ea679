"""The faults. Each strikes a settled rig, and returns when it has mended what it broke."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import grpc

from commonpool import Client, UnavailableError
from commonpool._base.clock import monotonic
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.books.codec import key_of
from tests.chaos.rig import paused
from tests.redis_servers import HOST, Cluster, Sentinels, Server

_PROMPT, _MOMENT = 3.0, 1.0


def unnoticed(cost, lease):
    """no grant is lost, and use is above 90% within 3 s"""
    return not cost.lost and cost.used <= _PROMPT


def grants_kept(cost, lease):
    """no grant is lost"""
    return not cost.lost


def served_when_ready(cost, lease):
    """clients are served within 3 s of readiness"""
    return max(cost.served, cost.used) <= cost.mended + _PROMPT


def served_a_lease_later(cost, lease):
    """clients are served within a lease and 3 s of readiness"""
    return max(cost.served, cost.used) <= cost.mended + lease + _PROMPT


def quiet_served(cost, lease):
    """no quiet limiter goes unserved for over 1 s"""
    return cost.unserved <= _MOMENT


def quiet_move_on(cost, lease):
    """quiet limiters leave a silent replica, and are served within 3 s"""
    return cost.unserved <= _PROMPT


def quiet_served_when_ready(cost, lease):
    """quiet limiters are served within 3 s of readiness"""
    return quiet_served(cost, lease) or cost.resumed <= cost.mended + _PROMPT


def quiet_served_a_lease_later(cost, lease):
    """quiet limiters are served within a lease and 3 s of readiness"""
    return quiet_served(cost, lease) or cost.resumed <= cost.mended + lease + _PROMPT


class Fault(NamedTuple):
    strike: Callable
    #: What it may cost at most. Only the long run looks, since that depends on timing.
    aim: Callable
    topology: str
    #: The same for quiet limiters.
    quiet_aim: Callable


#: These find no primary dead until a fault has them look, so a busy machine starts no failover.
TOPOLOGIES = {
    "sentinel": lambda: Sentinels(down_after=600),
    "cluster": lambda: Cluster(down_after=600),
    "single": Server,
}
FAULTS = {}


def fault(aim, topology="single", quiet=quiet_served):
    def register(strike):
        FAULTS[strike.__name__] = Fault(strike, aim, topology, quiet)
        return strike

    return register


@fault(unnoticed)
def replica_killed(rig, episode):
    replica = rig.rng.choice(rig.replicas)
    rig.kill_replica(replica)
    episode.last(1.1 if episode.measured else 0)
    replica.start()


@fault(grants_kept, quiet=quiet_move_on)
def replica_paused_past_its_lease(rig, episode):
    with paused(rig.rng.choice(rig.replicas).process):
        episode.last(1.3)


@fault(grants_kept, quiet=quiet_move_on)
def replica_with_every_client_paused(rig, episode):
    """It has the whole reserve, so nobody can draw until every client has moved."""
    full, *others = rig.replicas
    for replica in others:
        assert replica.stop() == 0, replica.log[-30:]
        replica.start()
        replica.wait_until_ready()
    episode.last(0.3)
    episode.begin()
    with paused(full.process):
        episode.last(1.3)


@fault(unnoticed)
def rolling_restart(rig, episode):
    for replica in rig.replicas:
        episode.again()
        assert replica.stop() == 0, replica.log[-30:]
        replica.start()
        replica.wait_until_ready()


@fault(served_when_ready, quiet=quiet_served_when_ready)
def all_replicas_down(rig, episode):
    for replica in rig.replicas:
        rig.kill_replica(replica)
    episode.last(6 if episode.measured else 0.5)
    for replica in rig.replicas:
        replica.start()


@fault(grants_kept)
def client_killed(rig, episode):
    # The first client has the wrong wall clock, and is kept for that.
    episode.victims = [rig.rng.choice(rig.apps[1:])]
    rig.kill_app(episode.victims[0])
    rig.add_app(rig.roles[episode.victims[0].name])


@fault(grants_kept)
def client_paused_past_its_lease(rig, episode):
    episode.victims = [rig.rng.choice(rig.apps)]
    with paused(episode.victims[0].process):
        episode.last(1.3)


@fault(grants_kept)
def client_not_reading(rig, episode):
    with _stranded(episode, [rig.rng.choice(rig.apps)], lambda link: link.silence(one_way=True)):
        episode.last(1.3)


@fault(grants_kept)
def client_cut_off(rig, episode):
    with _stranded(episode, [rig.rng.choice(rig.apps)], lambda link: link.cut()):
        episode.last(1.1)


@fault(grants_kept, quiet=quiet_move_on)
def client_link_silent(rig, episode):
    silent = [link for app in rig.apps[:2] for link in app.links if link.in_use]
    for link in silent:
        link.silence()
    episode.last(1.1)
    for link in silent:
        link.mend()


@fault(grants_kept)
def replica_killed_with_its_clients_cut_off(rig, episode):
    replica = rig.rng.choice(rig.replicas)
    with _stranded(episode, rig.apps_on(replica), lambda link: link.cut()):
        rig.kill_replica(replica)
        episode.last(1 if episode.measured else 0.5)
        replica.start()


@fault(served_a_lease_later, quiet=quiet_served_a_lease_later)
def redis_absent_at_start(rig, episode):
    rig.redis.kill()
    for replica in rig.replicas:
        rig.kill_replica(replica)
    rig.checker.admissions.start_afresh(monotonic())
    for replica in rig.replicas:
        replica.start()
    episode.last(1.1 if episode.measured else 0)
    for replica in rig.replicas:
        assert (replica.get("/healthz")[0], replica.get("/readyz")[0]) == (200, 503)
    rig.redis.start()


@fault(grants_kept)
def redis_restarted_empty(rig, episode):
    rig.redis.kill()
    episode.last(0.48)
    rig.redis.start()


@fault(served_a_lease_later, quiet=quiet_served_a_lease_later)
def redis_down_for_long(rig, episode):
    rig.redis.kill()
    episode.last(1.5)
    rig.redis.start()


@fault(grants_kept)
def redis_flushed(rig, episode):
    rig.redis.call("FLUSHALL")


@fault(grants_kept)
def redis_flushed_with_holders_out_of_reach(rig, episode):
    # Nobody can state these holdings again, so only the wait keeps them from being handed out.
    replica = rig.rng.choice(rig.replicas)
    stranded = _stranded(episode, rig.apps_on(replica), lambda link: link.silence())
    with stranded, paused(replica.process):
        rig.checker.admissions.forget_counts(monotonic(), monotonic() + 1.1 * rig.lease)
        rig.redis.call("FLUSHALL")
        episode.last(1.1)


@fault(served_when_ready, quiet=quiet_served_when_ready)
def redis_out_of_memory(rig, episode):
    rig.redis.call("CONFIG SET", "maxmemory", 1)
    episode.last(1.2)
    rig.wait(lambda: all(replica.get("/readyz")[0] == 503 for replica in rig.replicas))
    rig.redis.call("CONFIG SET", "maxmemory", 0)


@fault(unnoticed)
def redis_scripts_flushed(rig, episode):
    rig.redis.call("SCRIPT FLUSH")
    rig.wait(lambda: rig.redis.client.info("memory")["number_of_cached_scripts"] == 2)


@fault(grants_kept)
def redis_demoted_with_sockets_open(rig, episode):
    old, new = rig.redis, rig.stack.enter_context(Server())
    # Not by its settings, or a later fault would restart it as a dead server's replica.
    new.call("REPLICAOF", HOST, old.port)
    _await_replica(rig, episode, new, old)
    old.call("REPLICAOF", HOST, new.port)
    new.call("REPLICAOF", "NO", "ONE")
    rig.use_redis(new)
    rig.wait(lambda: len(_subscribers(new)) == 2)
    old.kill()


@fault(grants_kept)
def redis_link_silent(rig, episode):
    link, replica = rig.rng.choice(list(zip(rig.redis_links, rig.replicas, strict=True)))
    link.silence()
    episode.last(1.2)
    rig.wait(lambda: replica.get("/readyz")[0] == 503)
    link.mend()
    rig.wait(lambda: len(_subscribers(rig.redis)) == 2)


@fault(grants_kept)
def redis_connections_forgotten(rig, episode):
    before = _subscribers(rig.redis)
    for link in rig.redis_links:
        link.forget()
    rig.wait(lambda: len(_subscribers(rig.redis) - before) == 2)


@fault(grants_kept)
def calls_cancelled_while_redis_is_slow(rig, episode):
    replica = rig.rng.choice(rig.replicas)
    # There and back takes longer than the replica waits, so it gives up its own calls too.
    rig.redis_links[rig.replicas.index(replica)].delay = max(rig.lease * 0.15, 0.3)
    same = admin.SetCapacityRequest(pool="level", capacities={"cpu": 100})
    with contextlib.suppress(grpc.RpcError):
        rig.call(replica, "SetCapacity", same, timeout=0.1)
    with Client(replica.address, timeout=0.1) as client, contextlib.suppress(UnavailableError):
        client.join("level", want={"cpu": 0, "memory": 0})
    episode.last(0.6)
    for link in rig.redis_links:
        link.mend()


@fault(grants_kept, "sentinel")
def sentinel_failover_with_writes_lost(rig, episode):
    rig.wait(rig.redis.settled)
    old, new = rig.redis.primary, rig.redis.replica
    _lose_writes_and_die(rig, episode, old, new)
    if episode.measured:
        old.start(f"replicaof {HOST} {new.port}")


@fault(grants_kept, "sentinel")
def sentinel_failover_with_two_primaries(rig, episode):
    # Asked for by hand, it leaves the old primary taking writes for several seconds.
    rig.wait(rig.redis.settled)
    new = rig.redis.replica
    episode.begin()
    rig.redis.sentinels[0].call("SENTINEL", "FAILOVER", rig.redis.NAME)
    rig.wait(lambda: len(_subscribers(new)) == 2)


@fault(grants_kept, "cluster")
def cluster_failover_with_writes_lost(rig, episode):
    old = rig.redis.owner(key_of("restless-level"))
    new = rig.redis.add_replica(old)
    _await_replica(rig, episode, new, old)
    _lose_writes_and_die(rig, episode, old, new)


@contextlib.contextmanager
def _stranded(episode, apps, strike):
    episode.victims = apps
    links = [link for app in apps for link in app.links]
    for link in links:
        strike(link)
    yield
    for link in links:
        link.mend()


def _await_replica(rig, episode, replica, primary):
    # A primary's first replica changes its replication id, which starts a recovery of its own.
    rig.wait(lambda: replica.follows(primary))
    if episode.measured:
        episode.last(0.5)
        rig.settle()
    episode.begin()


def _lose_writes_and_die(rig, episode, primary, replica):
    primary.call("ACL SETUSER", "default", "-psync", "-sync")
    primary.call("CLIENT KILL", "TYPE", "replica")
    episode.last(0.3)
    rig.wait(lambda: _offset(primary) > _offset(replica) + 10_000)
    episode.begin()
    primary.kill()
    rig.redis.set_down_after(max(rig.lease / 10, 0.5))
    rig.wait(replica.is_primary)


def _offset(server):
    return server.client.info("replication")["master_repl_offset"]


def _subscribers(server):
    """The ids of the replicas' subscriptions. A sentinel gives its own a name."""
    return {each["id"] for each in server.client.client_list("pubsub") if not each["name"]}
