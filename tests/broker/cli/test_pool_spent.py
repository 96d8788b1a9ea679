"""Quotas as an operator sees and sets them, with real brokers, limiters and Redis."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import grpc
import pytest

from commonpool import Client
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1.admin_pb2_grpc import AdminServiceStub
from commonpool_broker.cli import main
from tests.live import eventually, metric
from tests.redis_servers import Server

CONFIG = """
pools:
  api: &api {policy: level, lease: 2s, resources: {calls: {capacity: 1000/s, quotas: 100/d}}}
  turns: *api
  busy: {policy: level, lease: 2s, resources: {calls: {capacity: 1000/s, quotas: 1M/d}}}
  learner: {policy: level, lease: 2s, learn: true, resources: {calls: 100/s}}
  several:
    policy: level
    lease: 2s
    resources:
      calls: {capacity: 100/s, quotas: [500/h, {amount: 9k/month, resets: Asia/Tokyo}]}
      tokens: {capacity: 100/s, per_key: 10/min}
      images: 1/s
    tenants: {batch: {quotas: {calls: 50/h, images: 5/h}}}
"""


@pytest.fixture(scope="module")
def brokers(serve_for_module):
    with Server() as redis:
        yield [serve_for_module(CONFIG, "--redis", redis.url) for _ in range(2)]


@pytest.fixture
def run(capsys):
    def run(broker, *words):
        try:
            status = main(["pool", *words, "--broker", broker.address])
        except SystemExit as usage:
            status = usage.code
        printed = capsys.readouterr()
        if "--json" in words:
            assert status == 0, printed.err
            return json.loads(printed.out)["pools"][0]
        return status, printed.out + printed.err

    return run


def spent(pool):
    return [quota["spent"] for quota in pool["quotas"]]


def test_a_count_is_shown_set_logged_and_obeyed_on_both_replicas(brokers, run):
    one, two = brokers
    with Client(one.address, tenant="shop", timeout=30) as client:
        limiter = client.limiter("api")
        limiter.acquire(30, timeout=30)
        eventually(lambda: spent(run(two, "show", "api", "--json")) == [30])
        assert [metric(each, "commonpool_quota_left", pool="api") for each in brokers] == [70, 70]

        assert spent(run(two, "spent", "api", "calls=100", "--by", "on call", "--json")) == [100]
        (entry,) = eventually(lambda: [json.loads(line) for line in two.log if "on call" in line])
        logged = {"level": "warning", "pool": "api", "resource": "calls", "tenant": ""}
        assert entry.items() >= (logged | {"window": "d", "was": 30, "spent": 100}).items()
        eventually(lambda: spent(run(one, "show", "api", "--json")) == [100])
        assert not limiter.try_acquire(10)
        (tenant,) = run(one, "show", "api", "--json")["tenants"]
        assert tenant["resources"][0]["limited_by"] == "quota"

        run(two, "spent", "api", "calls=60")
        limiter.acquire(40, timeout=30)
        assert not limiter.try_acquire()


def test_a_count_that_another_replica_has_just_set_is_replaced_and_not_added_to(brokers, run):
    for turn, amount in enumerate((80, 20, 500, 0, 7)):
        run(brokers[turn % 2], "spent", "turns", f"calls={amount}", "--json")
    for broker in brokers:
        eventually(lambda broker=broker: spent(run(broker, "show", "turns", "--json")) == [7])


def test_a_count_can_be_set_while_limiters_spend(brokers, run):
    stop = Event()
    with Client(brokers[0].address, timeout=30) as client, ThreadPoolExecutor() as threads:
        limiter = client.limiter("busy")

        def work():
            calls = 0
            while not stop.is_set():
                limiter.acquire(timeout=30)
                calls += 1
            return calls

        worker = threads.submit(work)
        try:
            eventually(lambda: spent(run(brokers[0], "show", "busy", "--json"))[0])
            (count,) = spent(run(brokers[0], "spent", "busy", "calls=500k", "--json"))
        finally:
            stop.set()
        assert 500_000 <= count <= 500_000 + worker.result()


def test_only_the_quota_that_is_named_is_set(brokers, run, monkeypatch):
    monkeypatch.setenv("COMMONPOOL_TENANT", "batch")
    run(brokers[0], "spent", "several", "calls=4k", "--window", "month")
    pool = run(brokers[0], "spent", "several", "calls=9", "images=2", "--tenant", "batch", "--json")
    assert [(q["tenant"], q["quota"], q["spent"], q["left"]) for q in pool["quotas"]] == [
        ("", "500/h", 0, 500),
        ("", "9k/month Asia/Tokyo", 4000, 5000),
        ("batch", "50/h", 9, 41),
        ("batch", "5/h", 2, 3),
    ]
    assert [resource["per_key"] for resource in pool["resources"]] == [[], ["10/min"], []]


def test_a_refusal_shows_on_the_other_replica(brokers, run):
    with Client(brokers[0].address, timeout=30) as client:
        client.limiter("learner").throttled(retry_after=200)
        eventually(lambda: run(brokers[1], "show", "learner", "--json")["paused_until"])
    assert "learned from refusals: 90%; the config has 100/s" in run(brokers[1], "list")[1]
    assert metric(brokers[1], "commonpool_capacity", pool="learner") == 90


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("severl calls=1", 'did you mean "several"?'),
        ("several call=1", 'no resource "call"; did you mean "calls"?'),
        ("several calls", "write RESOURCE=AMOUNT"),
        ("several calls=-1", "is negative"),
        ("several calls=40/h", "is a rate; write what is spent as a plain amount, as in calls=40"),
        ("several calls=1 calls=2 --window h", "given twice"),
        ("several calls=1", 'name the window: "h" or "month Asia/Tokyo"'),
        ("several calls=1 --window d", 'with the window "d"; use "h" or "month Asia/Tokyo"'),
        ("several calls=1 --window huor", 'did you mean "hour"?'),
        ("several calls=1 --tenant bach", 'for tenant "bach"; did you mean "batch"?'),
        ("several images=1", "of its own; name a tenant: use one of batch"),
        ("several calls=1 tokens=1 --window h", "`per_key`, use `commonpool key`"),
        ("turns calls=1 --tenant batch", "leave the tenant out"),
    ],
)
def test_a_bad_count_is_refused_and_changes_nothing(brokers, run, words, message):
    before = spent(run(brokers[0], "show", "several", "--json"))
    status, printed = run(brokers[0], "spent", *words.split())
    assert (status, message in printed) == (2, True), printed
    assert spent(run(brokers[0], "show", "several", "--json")) == before


@pytest.mark.parametrize(
    "fields",
    [{}, {"spent": {"calls": 1}, "by": "a\nb"}]
    + [{"spent": {"calls": amount}} for amount in (-1, math.nan, math.inf)],
)
def test_the_broker_checks_what_the_command_would_not_send(brokers, fields):
    with (
        grpc.insecure_channel(brokers[0].address) as channel,
        pytest.raises(grpc.RpcError) as error,
    ):
        AdminServiceStub(channel).SetSpent(
            admin.SetSpentRequest(pool="turns", **fields), timeout=30
        )
    assert error.value.code() == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.integration
def test_a_count_survives_a_restart_of_the_broker_and_its_embedded_redis(serve, run):
    broker = serve(CONFIG)
    run(broker, "spent", "api", "calls=60")
    with Client(broker.address, timeout=30) as client:
        client.limiter("api").acquire(25, timeout=30)
    assert broker.stop() == 0
    broker.start()
    (count,) = eventually(lambda: set(spent(run(broker, "show", "api", "--json"))) - {None})
    assert count == 85
    with Client(broker.address, timeout=30) as client:
        limiter = client.limiter("api")
        limiter.acquire(15, timeout=30)
        assert not limiter.try_acquire()


@pytest.mark.integration
def test_the_books_have_a_count_when_the_command_returns(serve, run):
    with Server() as redis:
        first = serve(CONFIG, "--redis", redis.url)
        run(first, "spent", "api", "calls=60", "--json")
        first.process.kill()
        second = serve(CONFIG, "--redis", redis.url)
        eventually(lambda: spent(run(second, "show", "api", "--json")) == [60])


@pytest.mark.integration
@pytest.mark.parametrize("replicas", [1, 2])
def test_running_replicas_put_a_count_back_after_flushall(serve, run, replicas):
    with Server() as redis:
        running = [serve(CONFIG, "--redis", redis.url) for _ in range(replicas)]
        run(running[0], "spent", "api", "calls=60")
        with Client(running[-1].address, timeout=30) as client:
            client.limiter("api").acquire(25, timeout=30)
        for broker in running:
            eventually(lambda broker=broker: spent(run(broker, "show", "api", "--json")) == [85])
        redis.call("FLUSHALL")
        eventually(lambda: run(running[0], "show", "api", "--json")["recovering"])
        eventually(lambda: not run(running[0], "show", "api", "--json")["recovering"])
        # A replica that remembers nothing can have the count only from the books.
        assert [broker.stop() for broker in running] == [0] * replicas
        fresh = serve(CONFIG, "--redis", redis.url)
        with Client(fresh.address, timeout=30) as client:
            limiter = client.limiter("api")
            limiter.acquire(15, timeout=30)
            assert not limiter.try_acquire()
        eventually(lambda: spent(run(fresh, "show", "api", "--json")) == [100])


@pytest.mark.integration
def test_without_redis_nothing_is_changed(serve, run):
    with Server() as redis:
        broker = serve(CONFIG, "--redis", redis.url)
        run(broker, "spent", "api", "calls=60")
        redis.kill()
        status, printed = run(broker, "spent", "api", "calls=5")
        assert (status, "nothing was changed" in printed) == (1, True), printed
        assert spent(run(broker, "show", "api", "--json")) == [60]
        eventually(lambda: metric(broker, "commonpool_quota_spent", pool="api") is None)
