"""Real brokers beside a faulty member, a broken pool and a Redis that restricts them."""

import json
import signal
import textwrap
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client, UnavailableError, WaitTimeoutError
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.books.codec import key_of
from commonpool_broker.cli.launch import LocalBroker
from tests.broker.books.desks import USUAL, as_user
from tests.chaos.links import Network
from tests.live import command, eventually, metric
from tests.redis_servers import HOST, Server
from tests.rented_redis import Proxy
from tests.streams import RawStream, bearer, join

pytestmark = pytest.mark.integration

CONFIG = """
pools:
  p: {policy: level, lease: 3s, resources: {r: 10}}
  q: {policy: level, lease: 3s, resources: {r: 10}}
  bays: {policy: binary, lease: 3s, resources: {bay: 1}}
"""
LONG = CONFIG.replace("3s", "1h")


@pytest.fixture
def redis():
    with Server() as server:
        yield server


@pytest.fixture
def unready():
    """As `serve`, but it waits only until the broker listens."""
    brokers = []

    def start(config, *flags):
        brokers.append(LocalBroker(config, flags))
        brokers[-1].start()
        return brokers[-1]

    yield start
    for broker in brokers:
        broker.close()


def connect(broker, **settings):
    return Client(broker.address, **{"timeout": 30} | settings)


def has(share, amount):
    eventually(lambda: share.granted["r"] == pytest.approx(amount, rel=2e-3))


def logged(broker, words):
    return [entry for line in broker.log if words in line for entry in [json.loads(line)]]


def patched(tmp_path, code):
    """The environment in which a broker runs this code first."""
    (tmp_path / "sitecustomize.py").write_text(textwrap.dedent(code))
    return {"PYTHONPATH": str(tmp_path)}


def test_a_flood_of_invented_tickets_costs_another_tenant_nothing(serve):
    broker = serve(LONG)

    def flood(first):
        with RawStream(broker.address) as stream:
            for batch in range(first, first + 7200, 2400):
                notes = []
                for n in range(batch, batch + 2400):
                    ticket = wire.Ticket(replica=n, seat=n)
                    notes += [join(n, "p", "noisy", ticket=ticket), wire.Note(member=n, leave={})]
                stream.send(*notes)
            return stream.finish()[0]

    with connect(broker, tenant="quiet") as client, ThreadPoolExecutor() as threads:
        share = client.join("p", want={"r": 1})
        floods = [threads.submit(flood, 10_000 * n + 1) for n in range(3)]
        want = 1
        while not all(each.done() for each in floods):
            share.set_want({"r": (want := want % 9 + 1)})
            has(share, want)
        assert [each.result() for each in floods] == [grpc.StatusCode.OK] * 3
        share.set_want({"r": 10})
        has(share, 10)
    assert metric(broker, "commonpool_redis_errors_total") == 0


def test_one_tenant_cannot_take_every_stream(serve, tmp_path):
    tokens = {"COMMONPOOL_TOKENS": f"greedy={'g' * 16},modest={'m' * 16}"}
    code = "from commonpool._inputs import limits; limits.MEMBERS_PER_TENANT = 1"
    broker = serve(LONG, env=tokens | patched(tmp_path, code))
    with RawStream(broker.address, bearer("g" * 16)) as first:
        first.send(join(1, "p"))
        first.answer()
        with RawStream(broker.address, bearer("g" * 16)) as second:
            code, detail = second.ending()
        assert (code, "limit of streams" in detail) == (grpc.StatusCode.RESOURCE_EXHAUSTED, True)
        with connect(broker, token="m" * 16) as client:
            has(client.join("p"), 10)


def test_a_fault_in_a_pool_s_code_restarts_that_pool_alone(serve, tmp_path):
    code = """
        from commonpool_broker.policy.rounds import Rounds
        propose, faults = Rounds.propose, [ZeroDivisionError("a bug")]

        def faulty(self, rules, totals, now):
            if faults and totals.by_tenant[:, 1].sum() == 7:
                raise faults.pop()
            return propose(self, rules, totals, now)

        Rounds.propose = faulty
    """
    broker = serve(LONG, env=patched(tmp_path, code))
    with connect(broker) as client:
        bystander, holder = client.join("q", want={"r": 2}), client.join("p", want={"r": 4})
        has(holder, 4)
        seen = []
        holder.on_change(seen.append)
        has(client.join("p", want={"r": 3}), 3)
        eventually(lambda: metric(broker, "commonpool_pool_restarts_total", pool="p") == 1)
        holder.set_want({"r": 6})
        has(holder, 6)
        assert min(granted["r"] for granted in seen) == 4
        assert bystander.granted == {"r": 2}
    assert metric(broker, "commonpool_pool_restarts_total", pool="q") == 0
    [entry] = logged(broker, "restarted pool 'p'")
    assert "ZeroDivisionError: a bug" in entry["trace"]


def test_a_replica_is_ready_while_it_can_write_any_pool(serve, redis):
    broker = serve(CONFIG, "--redis", redis.url)
    redis.client.set(key_of("p"), "not a hash")
    eventually(lambda: metric(broker, "commonpool_pool_writable", pool="p") == 0)
    assert (broker.get("/readyz")[0], metric(broker, "commonpool_pool_writable", pool="q")) == (
        200,
        1,
    )
    with connect(broker, timeout=2) as client, pytest.raises(UnavailableError, match="is damaged"):
        client.join("p")
    for pool in ("q", "bays"):
        redis.client.set(key_of(pool), "not a hash")
    eventually(lambda: "no pool's books can be written" in broker.get("/readyz")[1])
    assert metric(broker, "commonpool_ready") == 0
    redis.client.delete(*map(key_of, ("p", "q", "bays")))
    broker.wait_until_ready()
    with connect(broker) as client:
        has(client.join("p"), 10)


def test_an_acl_with_no_channels_is_named_and_can_be_mended(unready, redis):
    redis.call("ACL SETUSER", "commonpool", *[rule for rule in USUAL if rule[0] != "&"])
    brokers = [unready(CONFIG, "--redis", as_user(redis.url)) for _ in range(2)]
    for broker in brokers:
        eventually(lambda b=broker: "refuses PUBLISH on commonpool:notices" in b.get("/readyz")[1])
        assert (broker.get("/readyz")[0], len(logged(broker, "refuses PUBLISH"))) == (503, 1)
    with connect(brokers[0], timeout=2) as client, pytest.raises(UnavailableError, match="PUBLISH"):
        client.join("p")
    redis.call("ACL SETUSER", "commonpool", "&commonpool:*")
    with connect(brokers[0]) as first, connect(brokers[1]) as second:
        for share in [first.join("p"), second.join("p")]:
            has(share, 5)
    redis.call("ACL SETUSER", "commonpool", "resetchannels")
    eventually(lambda: "refuses PUBLISH" in brokers[0].get("/readyz")[1])


def test_rented_redis_works_and_its_failover_gives_nothing_twice(serve, redis):
    with Server(f"replicaof {HOST} {redis.port}") as standby, Network() as network:
        proxy = Proxy(network, redis)
        first, second = (serve(CONFIG, "--redis", proxy.url) for _ in range(2))
        assert logged(first, "INFO, so they do without it")
        with connect(first) as a, connect(second) as b:
            eventually(lambda: metric(second, "commonpool_recovering", pool="bays") == 0)
            eventually(lambda: standby.follows(redis))
            standby.call("REPLICAOF", "NO", "ONE")
            slots, slot = b.slots("bays"), a.slots("bays").hold(timeout=30)
            # Only the old primary and the dead replica know that the bay is taken.
            first.process.kill()
            proxy.fail_over(standby)
            with slots.hold(timeout=30) as later:
                assert (slot.lost.is_set(), later.token > slot.token) == (True, True)
        second.stop()


def test_evicted_books_are_named_as_the_cause(serve):
    with Server("maxmemory 4mb", "maxmemory-policy allkeys-lru") as redis:
        broker = serve(LONG.replace("1h", "1s"), "--redis", redis.url)
        assert logged(broker, "maxmemory-policy allkeys-lru")[0]["level"] == "warning"
        eventually(lambda: metric(broker, "commonpool_recovering", pool="bays") == 0)
        with connect(broker) as client:
            slots, numbers = client.slots("bays"), iter(range(10**9))

            def refusal():
                redis.client.mset({next(numbers): "x" * 1000 for _ in range(1000)})
                try:
                    slots.hold(timeout=0.1).release()
                except WaitTimeoutError as error:
                    return "in a recovery" in str(error) and str(error)

            assert "allkeys-lru, which evicts the books" in eventually(refusal, 60)
            assert redis.client.info("stats")["evicted_keys"] > 0


def test_a_timeout_tells_a_full_pool_from_a_recovery_and_an_outage(serve, redis):
    broker = serve(CONFIG, "--redis", redis.url)

    def blames(words):
        def attempt():
            try:
                slots.hold(timeout=0.1).release()
            except WaitTimeoutError as error:
                return words in str(error)

        eventually(attempt)

    with connect(broker) as client, connect(broker) as other:
        slots = client.slots("bays")
        other.slots("bays").hold(timeout=30)
        blames("the pool is full")
        redis.call("FLUSHALL")
        blames("in a recovery")
        broker.process.send_signal(signal.SIGSTOP)
        try:
            blames("no broker at")
        finally:
            broker.process.send_signal(signal.SIGCONT)
        redis.kill()
        blames("cannot write the pool's books (Redis is unavailable)")
        assert (
            "Members are told: the broker cannot"
            in command("status", "--broker", broker.address).stdout
        )
        broker.stop()
        blames("no broker at")
