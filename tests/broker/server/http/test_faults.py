"""Holds and permits while replicas die and Redis forgets. Callers keep their own books."""

import contextlib
import itertools
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.api import HTTP, Api, answer, detail, waiting
from tests.live import eventually, metric
from tests.replicas import two_replicas

pytestmark = pytest.mark.integration

BAYS = 3
CONFIG = f"""
pools:
  long: {{policy: binary, lease: 1h, resources: {{bay: 1}}}}
  short: {{policy: binary, lease: 6s, resources: {{bay: 1}}}}
  busy: {{policy: binary, lease: 4s, resources: {{bay: {BAYS}}}}}
  rates: {{policy: level, lease: 2s, resources: {{n: 1/d}}}}
"""


@pytest.fixture
def deployment():
    with two_replicas(CONFIG) as (redis, brokers), Api(brokers[0]) as one, Api(brokers[1]) as two:
        yield redis, brokers, (one, two)


def renewed(api, hold):
    """Tries again after a 503, as a caller should."""
    reply = eventually(lambda: (reply := api.renew(hold)).status_code != 503 and reply, every=0.1)
    assert reply.json()["token"] == hold.json()["token"], reply.text
    return reply


@pytest.mark.parametrize("moved_first", [False, True])
def test_a_hold_outlives_the_replica_that_gave_it(deployment, moved_first):
    _, brokers, (dying, surviving) = deployment
    hold = dying.hold("short", wait=30)
    if moved_first:
        renewed(surviving, hold)
    brokers[0].process.kill()
    # Long enough for the dead replica's row to have run out.
    until = time.monotonic() + 7
    while time.monotonic() < until:
        hold = renewed(surviving, hold)
        assert surviving.hold("short", wait=0.5).status_code == 429
    assert surviving.release(hold).status_code == 204
    assert surviving.hold("short", wait=30).json()["token"] > hold.json()["token"]


def test_a_dead_replica_s_hold_is_freed_at_once_by_a_release(deployment):
    _, brokers, (dying, surviving) = deployment
    hold = dying.hold("long", wait=30)
    brokers[0].process.kill()
    assert surviving.release(hold).status_code == 204
    assert surviving.hold("long", wait=30).status_code == 201


def test_a_paused_replica_does_not_act_for_a_hold_that_has_moved(deployment):
    _, brokers, (paused, running) = deployment
    hold = paused.hold("long", wait=30)
    brokers[0].process.send_signal(signal.SIGSTOP)
    try:
        running.release(renewed(running, hold))
        assert running.hold("long", wait=30).status_code == 201
    finally:
        brokers[0].process.send_signal(signal.SIGCONT)
    assert paused.renew(hold).status_code == 404
    assert paused.hold("long").status_code == 429


def test_a_hold_outlives_the_loss_of_redis_s_data(deployment):
    redis, _, (first, second) = deployment
    hold = first.hold("short", wait=30)
    redis.call("FLUSHALL")
    eventually(lambda: redis.client.keys("*receipt*"))
    until = time.monotonic() + 8
    for api in itertools.takewhile(
        lambda _: time.monotonic() < until, itertools.cycle((second, first))
    ):
        hold = renewed(api, hold)
        assert api.hold("short", wait=0.5).status_code == 429


def test_without_redis_callers_are_told_that_it_is_an_outage(deployment):
    redis, _, (api, _) = deployment
    hold = api.hold("long", wait=30)
    api.permits("rates", wait=30)
    redis.kill()
    assert "Redis" in detail(api.renew(hold), 503)
    assert api.hold("short").status_code == 503
    refusal = eventually(lambda: (reply := api.permits("rates")).status_code != 429 and reply)
    assert "books" in detail(refusal, 503)
    assert refusal.headers["Retry-After"] == "1"


def test_a_restart_ends_waits_and_keeps_holds(serve):
    broker = serve(CONFIG, *HTTP)
    with Api(broker) as api:
        hold = api.hold("long", wait=30)
        api.permits("rates", wait=30)
    with (
        waiting(broker, "/v1/pools/long/holds", wait=600) as for_a_hold,
        waiting(broker, "/v1/pools/rates/permits", wait=600) as for_a_permit,
    ):
        eventually(lambda: metric(broker, "commonpool_members", pool="long") == 2)
        assert broker.stop() == 0
        assert answer(for_a_hold) == answer(for_a_permit) == (503, "this replica is shutting down")
    broker.start()
    broker.wait_until_ready()
    with Api(broker) as api:
        renewed(api, hold)
        assert api.hold("long").status_code == 429
        api.release(hold)
        assert api.hold("long", wait=30).status_code == 201
    assert [line for line in broker.log if '"level": "error"' in line] == []


def test_no_slot_is_given_twice_while_replicas_are_killed(deployment):
    _, brokers, _ = deployment
    spans, is_over = [], False

    def call(rng, method, *arguments, **fields):
        with contextlib.suppress(httpx.TransportError), Api(rng.choice(brokers)) as api:
            return method(api, *arguments, **fields)

    def car(seed):
        """It believes in its bay from a reply until the promised time, or until it releases it."""
        rng = random.Random(seed)
        while not is_over:
            hold = call(rng, Api.hold, "busy", wait=0.5)
            if hold is None or hold.is_error:
                time.sleep(0.05)
                continue
            since = time.monotonic()
            until = since + hold.json()["expires_in"] - 0.5
            for _ in range(rng.randrange(8)):
                asked, reply = time.monotonic(), call(rng, Api.renew, hold)
                if reply is not None and reply.is_success:
                    until = asked + reply.json()["expires_in"]
                time.sleep(0.05)
            # Now and then it drives off without a word.
            if rng.random() < 0.9:
                until = min(until, time.monotonic())
                eventually(lambda h=hold: call(rng, Api.release, h) is not None)
            spans.append((since, until, hold.json()["token"]))

    with ThreadPoolExecutor(6) as threads:
        cars = [threads.submit(car, seed) for seed in range(6)]
        try:
            for broker in [*brokers, None]:
                enough = len(spans) + 6
                eventually(lambda n=enough: len(spans) >= n or any(car.done() for car in cars), 60)
                if broker:
                    broker.process.kill()
                    broker.stop()
                    broker.start()
        finally:
            is_over = True
    for car in cars:
        car.result()
    assert len({token for *_, token in spans}) == len(spans)
    assert max(sum(a <= since < b for a, b, _ in spans) for since, *_ in spans) <= BAYS
