"""Answers are true on real processes, and no answer is not a refusal."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from commonpool import Client, UnavailableError, WaitTimeoutError, aio
from commonpool.asgi import RateLimitMiddleware
from tests.api import Api
from tests.live import eventually, metric
from tests.replicas import replicas
from tests.sdk.test_asgi import exchange, hello

pytestmark = pytest.mark.integration

PATIENCE = 30.0
KEYED = {"policy": "level", "resources": {"n": {"capacity": "1000/s", "per_key": "200/h"}}}


def config(**pools):
    return json.dumps({"pools": pools})


def pool_of(resource, **settings):
    return {"policy": "level", "resources": {"n": resource}, **settings}


def why(told):
    return told.reason, told.resource, told.limit


@contextlib.contextmanager
def paused(process, seconds=None):
    """Stops a process for that long, or else for the block."""
    process.send_signal(signal.SIGSTOP)
    timer = threading.Timer(seconds or 2 * PATIENCE, process.send_signal, [signal.SIGCONT])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        process.send_signal(signal.SIGCONT)


async def through_asgi(app, number):
    scope = {"type": "http", "path": "/", "client": (f"10.0.{number // 250}.{number % 250}", 1)}
    start, body = await exchange(app, scope)
    return start["status"], body["body"]


def left_of(limiter, key):
    """What a key has left, once the broker answers again."""
    return eventually(lambda: limiter.check(0, key=key)).remaining["n"]


@pytest.mark.parametrize("stalled", ["redis", "broker"])
def test_a_short_stall_only_delays_a_call_and_a_long_one_is_called_unavailable(stalled):
    with replicas(1, config(p=KEYED)) as (redis, [broker]), Client(broker.address) as client:
        process = (redis if stalled == "redis" else broker).process
        limiter, lenient = client.limiter("p"), client.limiter("p", offline="allow")
        limiter.acquire(key="warm", timeout=PATIENCE)
        for key, seconds in (("short", 0.15), ("past the broker's own patience", 0.7)):
            with paused(process, seconds):
                assert limiter.check(key=key, timeout=PATIENCE).remaining == {"n": 199}
            assert left_of(limiter, key) == 199
        with paused(process):
            assert why(limiter.check(key="long", timeout=0.2)) == ("unavailable", None, None)
            assert why(limiter.check(key="long")) == ("unavailable", None, None)
            assert lenient.check(key="long")
            assert lenient.try_acquire(key="long")
            lenient.acquire(key="long", timeout=0.1)
            with pytest.raises(WaitTimeoutError) as raised:
                limiter.acquire(key="long", timeout=0.1)
            assert isinstance(raised.value, UnavailableError)
            assert raised.value.reason == "unavailable"
        # The answers that came too late have spent nothing.
        eventually(lambda: left_of(limiter, "long") == 200)
        labels = {"pool": "p", "reason": "unavailable"}
        eventually(lambda: (metric(broker, "commonpool_refusals_total", **labels) or 0) >= 3)


@pytest.mark.parametrize("stalled", ["redis", "broker"])
def test_a_limiter_that_knows_of_an_outage_does_not_wait_for_an_answer(stalled):
    with replicas(1, config(p=KEYED)) as (redis, [broker]), Client(broker.address) as client:
        limiter = client.limiter("p")
        limiter.acquire(key="warm", timeout=PATIENCE)

        def answers_at_once():
            began = time.monotonic()
            reasons = {limiter.check(key=f"k{n}").reason for n in range(10)}
            return reasons == {"unavailable"} and time.monotonic() < began + 0.9

        with paused((redis if stalled == "redis" else broker).process):
            eventually(answers_at_once, 2 * PATIENCE)
        eventually(lambda: limiter.check(key="after"))


def test_http_and_asgi_give_503_for_a_key_that_cannot_be_counted():
    async def ask(address, process):
        async with aio.Client(address) as client:
            app = RateLimitMiddleware(hello, await client.limiter("p"), timeout=0.2)
            with paused(process):
                return await through_asgi(app, 1), api.permits("p", key="k")

    with replicas(1, config(p=KEYED)) as (redis, [broker]), Api(broker) as api:
        assert api.permits("p", key="warm").status_code == 200
        (status, body), reply = asyncio.run(ask(broker.address, redis.process))
        assert (status, json.loads(body)["reason"]) == (503, "unavailable")
        assert (reply.status_code, reply.json()["reason"]) == (503, "unavailable")
        nothing = {"key": "k", "amounts": {"n": 0}}
        eventually(lambda: api.permits("p", **nothing).json().get("remaining") == {"n": 200})


@pytest.mark.parametrize("count", [1, 2])
def test_busy_cores_turn_no_call_with_a_fresh_key_into_a_429(count):
    async def by_asgi(address):
        async with aio.Client(address, timeout=PATIENCE) as client:
            app, statuses = RateLimitMiddleware(hello, await client.limiter("p")), Counter()
            for first in range(0, 3000, 30):
                calls = (through_asgi(app, number) for number in range(first, first + 30))
                statuses.update(status for status, _ in await asyncio.gather(*calls))
            return statuses

    def by_http(first):
        with Api(brokers[first % count]) as api:
            url, keys = "/v1/pools/p/permits", range(first, 3000, 4)
            sent = (api.build_request("POST", url, json={"key": f"k{key}"}) for key in keys)
            return Counter(api.send(request).status_code for request in sent)

    spin = [sys.executable, "-c", "import time\nend = time.time() + 90\nwhile time.time() < end: 0"]
    roomy = pool_of({"capacity": "50k/s", "per_key": "10/min"})
    with replicas(count, config(p=roomy)) as (_, brokers), contextlib.ExitStack() as stack:
        for _ in range(min(os.cpu_count(), 4)):
            stack.callback(stack.enter_context(subprocess.Popen(spin)).kill)
        with ThreadPoolExecutor(4) as threads:
            over_http = sum(threads.map(by_http, range(4)), Counter())
        over_asgi = asyncio.run(by_asgi(brokers[-1].address))
    for statuses in (over_http, over_asgi):
        assert statuses.keys() <= {200, 503}
        assert statuses[200] > 2700


LIMITS = {
    "debt": pool_of("60/min"),
    "max": pool_of("600/h", burst="1h", tenants={"*": {"max": {"n": "2/h"}}, "big": {}}),
    "quota": pool_of({"capacity": "99/s", "quotas": ["9/h", "1/d"]}),
    "key": pool_of({"capacity": "99/s", "per_key": ["9/min", "1/h"]}),
}


@pytest.fixture(scope="module", params=[1, 2], ids=["one replica", "two replicas"])
def brokers(request):
    with replicas(request.param, config(**LIMITS)) as (_, brokers):
        yield brokers


def test_the_time_to_retry_counts_a_settled_charge(brokers):
    with Api(brokers[0]) as api, Api(brokers[-1]) as other:
        assert api.settle(api.permits("debt"), n=90).status_code == 204
        for caller in (api, other, api):
            eventually(lambda: caller.permits("debt").json().get("retry_after", 0) > 60)  # noqa: B023
            reply = caller.permits("debt")
            assert 60 < reply.json()["retry_after"] <= 91
            assert reply.headers["RateLimit"] == f'"n";r=0;t={reply.headers["Retry-After"]}'


@pytest.mark.parametrize(
    ("reason", "limit", "policy", "seconds"),
    [
        ("max", "2/h", "q=2;w=3600", 1800),
        ("quota", "1/d", "q=1;w=86400", 86400),
        ("key", "1/h", "q=1;w=3600", 3600),
    ],
)
def test_a_429_and_the_metrics_name_the_limit(brokers, reason, limit, policy, seconds):
    fields = {"key": "ann"} if reason == "key" else {}
    with Api(brokers[-1]) as api:
        replies = [api.permits(reason, **fields) for _ in range(3)]
    assert (replies[0].status_code, replies[0].headers["RateLimit-Policy"]) == (
        200,
        f'"n";{policy}',
    )
    body = replies[-1].json()
    assert [body[name] for name in ("reason", "resource", "limit")] == [reason, "n", limit]
    assert body["retry_after"] == pytest.approx(seconds, rel=0.02)
    assert replies[-1].headers["RateLimit-Policy"] == f'"n";{policy}'
    labels = {"pool": reason, "tenant": "default", "reason": reason, "limit": limit}
    refused = sum(reply.status_code == 429 for reply in replies)
    eventually(lambda: metric(brokers[-1], "commonpool_refusals_total", **labels) == refused)


def test_each_tenant_that_is_not_listed_has_the_rules_of_the_star(brokers):
    def admitted(tenant):
        with Client(brokers[0].address, tenant=tenant, timeout=PATIENCE) as client:
            return sum(bool(client.limiter("max").check(timeout=PATIENCE)) for _ in range(5))

    assert [admitted(tenant) for tenant in ("one", "another", "big")] == [2, 2, 5]


@pytest.mark.parametrize("waiters", [1, 300])
def test_a_call_behind_others_is_told_what_those_wait_for(waiters):
    async def ask(address):
        async with aio.Client(address, timeout=PATIENCE) as client:
            limiter = await client.limiter("p", offline="allow")
            # The bucket has 10, so this leaves a debt of 290, which takes 29 s to pay.
            await limiter.acquire({"tokens": 300})
            tasks = [asyncio.create_task(limiter.acquire({"tokens": 1})) for _ in range(waiters)]
            await asyncio.sleep(0.5)
            asks = ({"requests": 1}, {"requests": 1, "tokens": 1}, {"requests": 0})
            decisions = [await limiter.check(amounts, timeout=PATIENCE) for amounts in asks]
            for task in tasks:
                task.cancel()
            return decisions

    rates = {"requests": "10/s", "tokens": "600/min"}
    with replicas(1, config(p={"policy": "level", "resources": rates})) as (_, [broker]):
        *refusals, nothing = asyncio.run(ask(broker.address))
    for refusal in refusals:
        assert why(refusal) == ("rate", "tokens", "600/min")
        assert 15 + waiters / 20 < refusal.retry_after < 31 + waiters / 10
    assert nothing
    assert nothing.remaining["tokens"] == 0


def test_a_soft_pool_s_newcomer_is_told_of_the_max_that_sets_its_wait():
    pool = pool_of("10/s", enforce="soft", tenants={"t": {"max": {"n": "2/s"}}})
    with replicas(1, config(p=pool)) as (_, [broker]), Client(broker.address, tenant="t") as client:
        limiter = client.limiter("p")
        refusal = eventually(lambda: [told] if (told := limiter.check(50)).limit else None)[0]
        assert why(refusal) == ("max", "n", "2/s")
