"""A real Envoy with the example's config, in front of a mock and two replicas.

Its timeout is raised and it fails closed, so that a slow machine cannot let a request through.
"""

import asyncio
import contextlib
import random
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import pytest

from commonpool import Client
from tests.api import Api
from tests.envoy import caller, envoy, service
from tests.live import eventually, tool
from tests.replicas import two_replicas
from tests.sdk.limiter.central import burst_needed

pytestmark = pytest.mark.integration

GATEWAY = "gateway-0123456789"
CONFIG = """
pools:
  rate: {policy: level, burst: 1d, resources: {requests: 5/d, tokens: 1000/d}}
  keyed:
    policy: level
    resources: {requests: {capacity: 1000/s, per_key: 3/h}, tokens: 1000/s}
  charged: {policy: level, burst: 1d, resources: {requests: 1000/d, tokens: 1000/d}}
  weighted:
    policy: level
    resources: {requests: 40/s, tokens: 1000/s}
    tenants: {gold: {weight: 3}}
  mixed: {policy: level, burst: 0.5s, resources: {requests: 40/s, tokens: 1000/s}}
"""


@pytest.fixture(scope="module")
def brokers():
    with two_replicas(CONFIG, env={"COMMONPOOL_GATEWAY_TOKEN": GATEWAY}) as (_, brokers):
        yield brokers


@pytest.fixture
def gateway(brokers):
    with service() as port, contextlib.ExitStack() as stack:

        def start(pool, token=GATEWAY):
            settings = {"domain": pool, "timeout": "30s", "failure_mode_deny": True}
            return stack.enter_context(envoy(tool("envoy"), brokers, port, token, **settings))

        yield start


def admitted(client, path="/"):
    """A try may be refused while permits are on their way from the other replica."""
    return eventually(lambda: (reply := client.get(path)).status_code == 204 and reply)


def limit_headers(reply):
    return [reply.headers[f"x-ratelimit-{name}"] for name in ("limit", "remaining", "reset")]


def test_a_rate_is_enforced(gateway, brokers):
    with caller(gateway("rate")) as client:
        for _ in range(5):
            admitted(client)
        refusals = [client.get("/") for _ in range(4)]
    assert [reply.status_code for reply in refusals] == [429] * 4
    with Api(brokers[0], GATEWAY) as api:
        # No response stated any tokens, so none has been charged.
        assert (
            api.permits("rate", amounts={"tokens": 1}, wait=30).json()["remaining"]["tokens"] > 990
        )
    for reply in refusals:
        limit, remaining, reset = limit_headers(reply)
        assert (limit, remaining) == ("5, 5;w=86400, 1000;w=86400", "0")
        assert 86400 / 5 - 120 < int(reset) == int(reply.headers["retry-after"]) <= 86400 / 5 + 1


def test_each_key_has_its_limit(gateway):
    url = gateway("keyed")
    with caller(url, customer="ann") as ann, caller(url, customer="bob") as bob:
        replies = [admitted(ann) for _ in range(3)]
        refusal = eventually(
            lambda: (r := ann.get("/")).headers["x-ratelimit-limit"][0] == "3" and r
        )
        assert limit_headers(admitted(bob))[1] == "2"
    policy = "3, 3;w=3600, 1000;w=1"
    assert [limit_headers(reply) for reply in replies] == [[policy, n, "3600"] for n in "210"]
    assert (refusal.status_code, limit_headers(refusal)[:2]) == (429, [policy, "0"])
    assert 3400 < int(refusal.headers["retry-after"]) <= 3660


def test_a_charge_after_the_response_counts_even_past_the_limit(gateway, brokers):
    def has_tokens(amount):
        with Api(brokers[0], GATEWAY) as api:
            permit = api.permits("charged", amounts={"tokens": amount}, wait=0.5)
            return permit.is_success and api.settle(permit, tokens=0).is_success

    with caller(gateway("charged")) as client:
        admitted(client, "/600")
        eventually(lambda: not has_tokens(410) and has_tokens(390))
        admitted(client, "/600")
        eventually(lambda: not has_tokens(1))
        assert [client.get("/1").status_code for _ in range(4)] == [429] * 4


def test_without_a_token_envoy_s_failure_mode_decides(gateway):
    with caller(gateway("rate", token=None)) as client:
        assert client.get("/").status_code == 500


async def flood(url, tenant, until):
    """Tries about 80 times a second. Gives each try's times, and 1 if it was admitted or else 0.

    The gaps are random. Envoy takes the replicas in turn, so two tenants that called in strict
    turn would each reach only one of them, and swap now and then.
    """
    spans, rng = [], random.Random(f"{tenant} {until}")

    async def call(session):
        while (began := time.monotonic()) < until:
            async with session.get(url, headers={"x-tenant": tenant}) as reply:
                assert reply.status in (204, 429)
                spans.append((began, time.monotonic(), int(reply.status == 204)))
            await asyncio.sleep(began + rng.uniform(0.02, 0.18) - time.monotonic())

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(call(session) for _ in range(8)))
    return spans


def test_greedy_tenants_get_their_weighted_shares(gateway):
    url = gateway("weighted")

    async def three_greedy_spells():
        """A busy machine can slow the callers so much that they are not greedy."""
        spells = []
        while len(spells) < 3:
            until = time.monotonic() + 3
            spell = await asyncio.gather(*(flood(url, name, until) for name in ("gold", "plain")))
            spells = [*spells, spell] if min(map(len, spell)) > 0.85 * 80 * 3 else []
        return spells

    _, *settled = asyncio.run(three_greedy_spells())
    gold, plain = (sum(span[2] for spell in settled for span in spell[place]) for place in (0, 1))
    assert gold / (gold + plain) == pytest.approx(0.75, abs=0.05)


def test_the_sdk_http_and_envoy_keep_to_one_bound(gateway, brokers):
    url = gateway("mixed")
    until = time.monotonic() + 5

    def repeat(take):
        spans = []
        while (began := time.monotonic()) < until or not spans:
            spans += [(began, time.monotonic(), 1)] if take() else []
            time.sleep(0.01)
        return spans

    def by_sdk(broker):
        with Client(broker.address, token=GATEWAY, timeout=30) as client:
            limiter = client.limiter("mixed")
            return repeat(lambda: limiter.try_acquire({"requests": 1}))

    def by_http(broker):
        with Api(broker, GATEWAY) as api:
            fields = {"amounts": {"requests": 1}, "tenant": "web", "wait": 0.2}
            return repeat(lambda: api.permits("mixed", **fields).is_success)

    with ThreadPoolExecutor(5) as threads:
        runs = [threads.submit(how, broker) for how in (by_sdk, by_http) for broker in brokers]
        runs.append(threads.submit(asyncio.run, flood(url, "edge", until)))
    each = [[span for span in run.result() if span[2]] for run in runs]
    assert all(each)
    assert burst_needed([span for spans in each for span in spans], 40) <= 20 + 1e-6
