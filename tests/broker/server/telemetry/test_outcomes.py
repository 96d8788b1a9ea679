"""Metrics and status say what callers were told, whichever way they called."""

import asyncio
import contextlib
import json
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client, UsageError, WaitTimeoutError, aio
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import Api
from tests.broker.server.envoy.test_service import METHOD, on
from tests.deploy.prometheus import Prometheus
from tests.live import command, eventually, metric, samples
from tests.replicas import two_replicas

CONFIG = """
pools:
  daily: {policy: level, lease: 3s, burst: 1d, resources: {n: {capacity: 107/d, quotas: 500/d}}}
  one: {policy: level, lease: 3s, resources: {n: 300/s}}
  two: {policy: level, lease: 3s, resources: {n: {capacity: 100/s, per_key: 5/h}, m: 1000/s}}
  gpus: {policy: binary, lease: 3s, resources: {gpu: 3}}
  brief: {policy: level, lease: 1h, resources: {n: 100/s}}
  paused: {policy: level, lease: 3s, resources: {n: 100/s}}
"""


@pytest.fixture(scope="module")
def brokers():
    with two_replicas(CONFIG) as (_, brokers):
        yield brokers


def note(seen, pool, tenant, amounts, admitted):
    """Adds one caller's view to the sums, which are by metric and labels."""
    seen[f"{'admitted' if admitted else 'refused'}_requests_total", pool, tenant, None] += 1
    if admitted:
        seen["wait_seconds_count", pool, tenant, None] += 1
        for resource, amount in amounts.items():
            seen["admitted_total", pool, tenant, resource] += amount


def add_up(series, pools):
    """The same sums, from pairs of labels and a value."""
    sums = Counter()
    for labels, value in series:
        name = labels["__name__"].removeprefix("commonpool_")
        if re.search("admitted|refused_requests|wait_seconds_count", name):
            sums[name, labels["pool"], labels["tenant"], labels.get("resource")] += value
    return {key: value for key, value in sums.items() if value and key[1] in pools}


def scraped(brokers, *pools):
    each = (sample for broker in brokers for sample in samples(broker))
    return add_up(((s.labels | {"__name__": s.name}, s.value) for s in each), pools)


def waits(call):
    try:
        call()
    except WaitTimeoutError:
        return False
    return True


def call_every_way(broker, tenant, client):
    """Makes more calls than the pools allow, from several threads. Gives what the callers saw."""
    one, two, gpus = client.limiter("one"), client.limiter("two"), client.slots("gpus")
    both, loop_client = {"n": 2, "m": 7}, aio.Client(broker.address, tenant=tenant, timeout=30)

    def hold(amounts):
        with gpus.hold(amounts, timeout=0.1) as slot:
            slot.recalled.wait(0.12)

    def hold_by_http():
        reply = api.hold("gpus", tenant=tenant)
        return reply.status_code == 201 and api.release(reply).is_success

    def by_envoy():
        # The second key is spent at once, and then what the pool gave for the first goes back.
        each = [on(None, tenant=tenant, key=key) for key in (f"k{next(keys)}", "shared")]
        request = envoy.Request(domain="two", descriptors=each)
        return ask(request.SerializeToString(), 60).overall_code == envoy.CODE_OK

    async def on_a_loop():
        limiter = await loop_client.limiter("one")
        return bool(await limiter.check(3))

    ways = [
        (20_000, "one", {"n": 1}, one.try_acquire),
        (300, "one", {"n": 2}, lambda: bool(one.check(2))),
        (30, "one", {"n": 40}, lambda: waits(lambda: one.acquire(40, timeout=0.05))),
        (30, "one", {"n": 3}, lambda: asyncio.run(on_a_loop())),
        (500, "two", both, lambda: two.try_acquire(both)),
        (20, "two", both, lambda: waits(lambda: two.acquire(both, 0.02, key=tenant))),
        (40, "two", both, lambda: api.permits("two", amounts=both, tenant=tenant).is_success),
        (40, "two", {"n": 1, "m": 1}, by_envoy),
        (8, "gpus", {"gpu": 2}, lambda: waits(lambda: hold({"gpu": 2}))),
        (8, "gpus", {"gpu": 1}, hold_by_http),
    ]

    def repeat(times, pool, amounts, call):
        seen = Counter()
        for _ in range(times):
            note(seen, pool, tenant, amounts, call())
        return seen

    with (
        Api(broker) as api,
        grpc.insecure_channel(broker.address) as channel,
        ThreadPoolExecutor(len(ways)) as threads,
    ):
        ask = channel.unary_unary(METHOD, response_deserializer=envoy.Response.FromString)
        keys = iter(range(1000))
        seen = sum(threads.map(lambda way: repeat(*way), ways), Counter())
    asyncio.run(loop_client.close())
    return seen


@pytest.mark.integration
def test_prometheus_has_what_the_callers_on_two_replicas_saw(brokers, tmp_path):
    scrape = {"job_name": "c", "static_configs": [{"targets": [b.metrics for b in brokers]}]}
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": [scrape]}
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
        prometheus = stack.enter_context(Prometheus(tmp_path, settings))
        runs = []
        for broker, tenant in ((brokers[0], "a"), (brokers[1], "a"), (brokers[1], "b")):
            # The clients stay, so the counts must come with their renewals.
            client = stack.enter_context(Client(broker.address, tenant=tenant, timeout=30))
            runs.append(threads.submit(call_every_way, broker, tenant, client))
        seen, pools = dict(sum((run.result() for run in runs), Counter())), ("one", "two", "gpus")
        assert {(name, pool) for name, pool, *_ in seen} >= {
            (f"{name}_requests_total", pool) for name in ("admitted", "refused") for pool in pools
        }

        def differences():
            found = add_up(prometheus.query('{__name__=~"commonpool_.*"}'), pools)
            return found.items() ^ seen.items()

        prometheus.wait_for_page(9090, "/-/ready")
        prometheus.wait_until_empty(differences)


def test_a_tenant_s_refusals_are_in_the_metrics_and_in_the_other_replica_s_status(brokers):
    with Client(brokers[1].address, tenant="batch", timeout=30) as client:
        limiter = client.limiter("daily")
        for _ in range(107):
            limiter.acquire(timeout=30)
        assert not any(limiter.try_acquire() for _ in range(893))
        with pytest.raises(UsageError):
            limiter.try_acquire({"typo": 1})
        with pytest.raises(UsageError):
            limiter.acquire(501, timeout=30)
        eventually(
            lambda: metric(brokers[1], "commonpool_refused_requests_total", pool="daily") == 893
        )
    assert metric(brokers[1], "commonpool_admitted_total", pool="daily", tenant="batch") == 107
    eventually(lambda: metric(brokers[0], "commonpool_replicas", pool="daily") == 2)
    text = command("status", "daily", "--broker", brokers[0].address).stdout
    assert re.search(r"^  batch +107 +893 \(89\.3%\) ", text, re.MULTILINE), text
    done = command("status", "daily", "--json", "--broker", brokers[0].address)
    [counts] = json.loads(done.stdout)["pools"][0]["requests"]
    assert (counts["tenant"], counts["admitted"], counts["refused"]) == ("batch", 107, 893)


def test_a_series_starts_at_zero_and_a_short_lived_process_reports_as_it_leaves(brokers):
    with Client(brokers[0].address, timeout=30) as client:
        limiter = client.limiter("brief")
        assert metric(brokers[0], "commonpool_refused_requests_total", pool="brief") == 0
        limiter.acquire(2.5, timeout=30)
        limiter.adjust(-1)
    seen = Counter()
    note(seen, "brief", "default", {"n": 2.5}, True)
    eventually(lambda: scraped(brokers, "brief") == seen)


def test_a_wait_is_counted_in_its_bucket(brokers):
    with Client(brokers[0].address, timeout=30) as client:
        limiter = client.limiter("paused")
        limiter.pause(0.3)
        limiter.acquire(timeout=25)

    def value(name, **labels):
        return metric(brokers[0], f"commonpool_wait_seconds_{name}", pool="paused", **labels)

    eventually(lambda: value("count") == 1)
    assert (value("bucket", le="0.1"), value("bucket", le="30.0")) == (0, 1)
    assert 0.1 < value("sum") < 30
