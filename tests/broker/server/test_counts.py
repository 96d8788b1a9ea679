"""Nobody can spend another's count, and counts outlive restarts and reloads. All parts are real."""

import asyncio
import contextlib
import json
import threading
import time

import grpc
import pytest

from commonpool import Client, aio
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import Api
from tests.broker.server.envoy.test_service import METHOD, on
from tests.live import command, eventually, metric, samples
from tests.replicas import replicas

pytestmark = pytest.mark.integration

PATIENCE = 30.0
WAYS = ["adjust", "settle", "envoy"]


def config(**pools):
    return json.dumps({"pools": pools})


def pool_of(resource, more=None, **settings):
    return {"policy": "level", "resources": {"n": resource, **(more or {})}, **settings}


def counted(*quotas, capacity="1M/s", **more):
    return {"capacity": capacity, "quotas": list(quotas), **more}


def status(broker, pool):
    shown = command("status", pool, "--json", "--broker", broker.address)
    return json.loads(shown.stdout)["pools"][0]


def spent(broker, pool, tenant=""):
    return metric(broker, "commonpool_quota_spent", pool=pool, tenant=tenant)


def by_envoy(broker, pool, hits, **entries):
    request = envoy.Request(domain=pool, descriptors=[on(hits=hits, **entries)])
    with grpc.insecure_channel(broker.address) as channel:
        method = channel.unary_unary(METHOD, response_deserializer=envoy.Response.FromString)
        return method(request.SerializeToString(), PATIENCE).overall_code == envoy.CODE_OK


def restart(broker):
    assert broker.stop() == 0
    broker.start()
    broker.wait_until_ready()


def reload(broker, text, resource):
    broker.config.write_text(text)
    eventually(lambda: any(s.labels.get("resource") == resource for s in samples(broker)))


@contextlib.contextmanager
def limiter_of(broker, pool, tenant="default"):
    with Client(broker.address, tenant=tenant, timeout=PATIENCE) as client:
        yield client.limiter(pool)


CAPPED = pool_of(counted("10M/month"), tenants={"capped": {"quotas": {"n": "100/d"}}})
POOLS = {
    **{f"charge-{way}": CAPPED for way in WAYS},
    **{f"refund-{way}": pool_of({"capacity": "99/s", "per_key": "5/d"}) for way in WAYS},
    **{f"elsewhere-{way}": pool_of(counted("10/d", per_key="10/d")) for way in WAYS[1:]},
    "max": pool_of(counted("10M/month", capacity="1k/s"), tenants={"slow": {"max": {"n": "1/h"}}}),
    "twice": pool_of(counted("10/d")),
    "window": pool_of(counted("10/3s", per_key="10/3s")),
    "star": pool_of(counted("100/d"), tenants={"*": {"quotas": {"n": "3/d"}}}),
    "bills": pool_of("1M/s", lease="1s"),
    "bays": {"policy": "binary", "resources": {"bay": 5}},
}


@pytest.fixture(scope="module")
def brokers():
    with replicas(2, config(**POOLS)) as (_, brokers):
        yield brokers


@pytest.mark.parametrize("way", WAYS)
def test_the_pool_counts_a_charge_only_as_far_as_the_tenant_s_quota_allows(brokers, way):
    (here, there), pool = brokers, f"charge-{way}"
    with limiter_of(here, pool, "capped") as limiter, Api(here) as api:
        if way == "adjust":
            limiter.acquire(timeout=PATIENCE)
            limiter.adjust(1e7)
        elif way == "settle":
            assert api.settle(api.permits(pool, tenant="capped"), n=1e7).status_code == 204
        else:
            by_envoy(here, pool, 10**7, tenant="capped")
        eventually(lambda: spent(there, pool) == 100)
        refusal = limiter.check(timeout=PATIENCE)
    assert (refusal.reason, refusal.limit) == ("quota", "100/d")
    with limiter_of(there, pool) as other:
        other.acquire(1e6, timeout=PATIENCE)
    assert any(pool in line and "its own debt" in line for line in here.log)


def test_a_tenant_s_max_bounds_how_fast_its_charge_reaches_the_pool_s_quota(brokers):
    with limiter_of(brokers[0], "max", "slow") as limiter:
        limiter.adjust(1e7)
        # That is the largest overdraft: the pool's capacity as it is written.
        eventually(lambda: spent(brokers[1], "max") == pytest.approx(1000, abs=1))


@pytest.mark.parametrize("way", ["adjust", "envoy"])
def test_a_tenant_that_took_nothing_cannot_refund_a_key(brokers, way):
    (here, there), pool = brokers, f"refund-{way}"
    with limiter_of(here, pool, "a") as owner, limiter_of(there, pool, "b") as other:
        owner.acquire(5, key="K", timeout=PATIENCE)
        if way == "adjust":
            other.adjust(-5, key="K")
        else:
            by_envoy(there, pool, -5, tenant="b", key="K")
        # This goes to the books behind the refund.
        other.acquire(key="another", timeout=PATIENCE)
        assert owner.check(key="K", timeout=PATIENCE).reason == "key"
        owner.adjust(-2, key="K")
        other.acquire(2, key="K", timeout=PATIENCE)


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_refund_counts_on_another_replica(brokers, way):
    (here, there), pool = brokers, f"elsewhere-{way}"
    with Api(here) as api, Api(there) as other:
        if way == "settle":
            permit = api.permits(pool, amounts={"n": 10}, key="K")
            assert other.settle(permit, n=3).status_code == 204
        else:
            assert by_envoy(here, pool, 10, key="K")
            eventually(lambda: spent(there, pool) == 10)
            by_envoy(there, pool, -7, key="K")
        assert other.permits(pool, amounts={"n": 7}, key="K", wait=PATIENCE).status_code == 200
        assert other.permits(pool, amounts={"n": 1}).status_code == 429


def test_a_permit_is_not_refunded_both_by_its_id_and_by_envoy(brokers):
    here, there = brokers
    with Api(here) as api, limiter_of(there, "twice", "other") as other:
        other.acquire(6, timeout=PATIENCE)
        permit = api.permits("twice", amounts={"n": 4}, wait=PATIENCE)
        eventually(lambda: spent(here, "twice") == 10)
        by_envoy(here, "twice", -4)
        api.settle(permit, n=0)
        assert api.permits("twice", amounts={"n": 4}, wait=PATIENCE).status_code == 200
        assert api.permits("twice").status_code == 429


def test_settling_a_permit_of_an_earlier_window_gives_nothing_to_this_one(brokers):
    ten = {"amounts": {"n": 10}, "key": "K", "wait": PATIENCE}
    with Api(brokers[0]) as api:
        first, _, began = api.permits("window", **ten), api.permits("window", **ten), time.time()
        assert api.settle(first, n=0).status_code == 204
        for fields in ({}, {"key": "K"}):
            reply = api.permits("window", wait=0.5, **fields)
            assert reply.status_code == 429 or time.time() > began + 2.9


def test_each_tenant_that_is_not_listed_has_a_count_of_its_own(brokers):
    for tenant in ("one", "two"):
        for broker, amount in zip(brokers, (2, 1), strict=True):
            with limiter_of(broker, "star", tenant) as limiter:
                limiter.acquire(amount, timeout=PATIENCE)
        with limiter_of(brokers[0], "star", tenant) as limiter:
            eventually(lambda: limiter.check().limit == "3/d")
            eventually(lambda: spent(brokers[1], "star", tenant) == 3)  # noqa: B023
    assert spent(brokers[0], "star") == 6
    words = ("pool", "spent", "star", "n=1", "--tenant", "one", "--broker", brokers[1].address)
    assert command(*words).returncode == 0
    with limiter_of(brokers[0], "star", "one") as limiter:
        limiter.acquire(2, timeout=PATIENCE)


def test_the_counters_for_bills_are_what_callers_spent_and_held(brokers):
    def total(name, **labels):
        return sum(metric(broker, f"commonpool_{name}_total", **labels) or 0 for broker in brokers)

    with (
        limiter_of(brokers[0], "bills") as limiter,
        Api(brokers[0]) as api,
        Api(brokers[1]) as other,
    ):
        limiter.acquire(100, timeout=PATIENCE)
        limiter.adjust(-30)
        other.settle(api.permits("bills", amounts={"n": 10}, wait=PATIENCE), n=25)
        assert by_envoy(brokers[1], "bills", 7)
        by_envoy(brokers[1], "bills", -2)
        by_envoy(brokers[1], "bills", 0)
        eventually(
            lambda: (total("spent", pool="bills"), total("refunded", pool="bills")) == (132, 32)
        )
    assert status(brokers[1], "bills")["requests"][0]["spent"] == {"n": 100}
    with Client(brokers[0].address, tenant="fleet", timeout=PATIENCE) as client:
        slots, began = client.slots("bays"), time.monotonic()
        with slots.hold({"bay": 3}, timeout=PATIENCE):
            time.sleep(1.0)
    eventually(lambda: metric(brokers[0], "commonpool_granted", pool="bays") == 0)
    assert (
        2.9 <= total("held_seconds", pool="bays", tenant="fleet") <= 3 * (time.monotonic() - began)
    )


def test_a_reload_while_redis_is_lost_forgets_nothing():
    pool = pool_of(counted("1000/month"), lease="1s")
    with replicas(1, config(p=pool)) as (redis, [broker]):
        with limiter_of(broker, "p") as limiter:
            limiter.acquire(900, timeout=PATIENCE)
        eventually(lambda: spent(broker, "p") == 900)
        redis.kill()
        reload(broker, config(p=pool_of(counted("1000/month"), {"m": "1/s"}, lease="1s")), "m")
        # The pool that was replaced gives up when its row has run out.
        time.sleep(2.0)
        redis.start()
        eventually(lambda: spent(broker, "p") == 900)
        with limiter_of(broker, "p") as limiter:
            limiter.acquire({"n": 100}, timeout=PATIENCE)
            eventually(lambda: limiter.check({"n": 1}).reason == "quota")


def test_idle_limiters_cost_a_quota_nothing_through_restarts_and_a_reload(serve):
    async def idle():
        async with contextlib.AsyncExitStack() as stack:
            clients = [
                await stack.enter_async_context(aio.Client(broker.address)) for _ in range(8)
            ]
            limiters = [await client.limiter("p") for client in clients]

            def all_hold():
                """An allowance that is on its way at a stop counts as spent, so none may be."""
                permits = [limiter._permits for limiter in limiters]
                before = [p.buckets["n"].allowance for p in permits]
                time.sleep(0.7)
                is_still = before == [p.buckets["n"].allowance for p in permits]
                return is_still and any(before) and all(p.draws.is_seated for p in permits)

            for _ in range(3):
                eventually(all_hold)
                restart(broker)
            eventually(all_hold)
            reload(broker, config(p=pool_of(resource, {"m": "1/s"}, burst="60s", lease="3s")), "m")
            eventually(lambda: all("m" in limiter._permits.buckets for limiter in limiters))
            eventually(all_hold)

    resource = counted("10k/d", capacity="500/min")
    broker = serve(config(p=pool_of(resource, burst="60s", lease="3s")))
    asyncio.run(idle())
    # What a replica held and never accounted for counts as spent once its row has ended.
    time.sleep(4.5)
    assert status(broker, "p")["quotas"][0]["spent"] == 0


def test_rolling_restarts_beside_busy_limiters_lose_next_to_none_of_a_quota():
    def call(client):
        limiter = client.limiter("p")
        while not done.is_set():
            admitted.append(sum(limiter.try_acquire() for _ in range(10)))
            time.sleep(0.005)

    done, admitted, pool = (
        threading.Event(),
        [],
        pool_of(counted("100k/d", capacity="1k/s"), lease="4s"),
    )
    with replicas(2, config(p=pool)) as (_, brokers):
        addresses = ",".join(broker.address for broker in brokers)
        with Client(addresses) as one, Client(addresses) as two:
            threads = [threading.Thread(target=call, args=[client]) for client in (one, two)]
            for thread in threads:
                thread.start()
            try:
                for broker in brokers * 2:
                    eventually(lambda: one.limiter("p")._permits.local)
                    restart(broker)
                    eventually(lambda: metric(broker, "commonpool_replicas") == 2)  # noqa: B023
            finally:
                done.set()
                for thread in threads:
                    thread.join()
        time.sleep(5.5)
        # One allowance is up to 4 s of a limiter's rate, which is 2,000.
        assert 0 <= status(brokers[0], "p")["quotas"][0]["spent"] - sum(admitted) <= 20


def test_a_permit_is_settled_after_a_restart_and_after_a_reload():
    pool = pool_of(counted("1000/d"))
    with replicas(1, config(p=pool)) as (_, [broker]):
        with Api(broker) as api:
            permits = [api.permits("p", amounts={"n": 100}) for _ in range(3)]
        restart(broker)
        with Api(broker) as api:
            assert api.settle(permits[0], n=250).status_code == 204
            assert api.settle(permits[1], n=10).status_code == 204
            reload(broker, config(p=pool_of(counted("1000/d"), {"m": "1/s"})), "m")
            assert api.settle(permits[2], n=40).status_code == 204
        eventually(lambda: spent(broker, "p") == 300)


def test_a_tenant_s_debt_is_kept_on_new_replicas_and_through_a_reload_and_a_restart():
    def in_debt(broker, tenant, reason):
        with limiter_of(broker, "p", tenant) as limiter:
            decision = limiter.check({"n": 600}, timeout=PATIENCE)
        return (decision.reason, decision.retry_after > 20) == (reason, True)

    settings = {"tenants": {"capped": {"max": {"n": "1/s"}}}}
    with replicas(3, config(p=pool_of("60k/min", **settings))) as (_, brokers):
        with limiter_of(brokers[0], "p", "capped") as limiter:
            limiter.acquire(600, timeout=PATIENCE)
        with limiter_of(brokers[0], "p", "charged") as limiter:
            limiter.adjust(600_000)
        assert all(in_debt(broker, "capped", "max") for broker in brokers)
        for broker in brokers[1:]:
            broker.stop()
        reload(brokers[0], config(p=pool_of("60k/min", {"m": "1/s"}, **settings)), "m")
        restart(brokers[0])
        assert in_debt(brokers[0], "capped", "max")
        assert in_debt(brokers[0], "charged", "rate")
        with limiter_of(brokers[0], "p", "another") as limiter:
            limiter.acquire({"n": 600}, timeout=10)
        raised = {"capped": {"max": {"n": "1k/s"}}}
        brokers[0].config.write_text(config(p=pool_of("60k/min", {"m": "1/s"}, tenants=raised)))
        with limiter_of(brokers[0], "p", "capped") as limiter:
            limiter.acquire({"n": 600}, timeout=PATIENCE)


def test_a_change_that_starts_a_count_from_zero_is_warned_of_and_a_zone_s_other_name_is_none(serve):
    def written(name, zone):
        resource = counted({"amount": "1000/month", "resets": zone}, per_key="50/d")
        return config(p={"policy": "level", "resources": {name: resource}})

    broker = serve(written("n", "UTC"))
    with limiter_of(broker, "p") as limiter:
        limiter.acquire(900, timeout=PATIENCE)
    broker.config.write_text(written("n", "Etc/UTC"))
    labels = {"pool": "p", "window": "month Etc/UTC"}
    eventually(lambda: metric(broker, "commonpool_quota_spent", **labels) == 900)
    assert not any("from zero" in line for line in broker.log)
    reload(broker, written("renamed", "Etc/UTC"), "renamed")
    for warning in ("each key starts 50/d", "began from zero, and the 900 of"):
        eventually(lambda: any(warning in line for line in broker.log))  # noqa: B023
    restart(broker)
    shown = ("status", "--broker", broker.address)
    assert "began from zero, and the 900 of" in command(*shown).stdout
    assert command("pool", "spent", "p", "renamed=900", *shown[1:]).returncode == 0
    assert "from zero" not in command(*shown).stdout


def test_a_new_window_is_warned_of_when_the_last_replica_has_it():
    with replicas(2, config(p=pool_of(counted("1000/month")))) as (_, brokers):
        with limiter_of(brokers[0], "p") as limiter:
            limiter.acquire(900, timeout=PATIENCE)
        eventually(lambda: spent(brokers[1], "p") == 900)
        for broker, windows in zip(brokers, (2, 1), strict=True):
            broker.config.write_text(config(p=pool_of(counted("500/week"))))
            eventually(lambda: len(status(brokers[0], "p")["quotas"]) == windows)  # noqa: B023
        assert status(brokers[0], "p")["quotas"][0]["replaces"] == '900 of "n" per month'
