"""Quotas and keys through the public API, with a real broker and Redis."""

import asyncio
import logging

import pytest

from commonpool import UsageError, WaitTimeoutError, aio
from commonpool_broker.cli.launch import LocalBroker
from tests.live import eventually

POOLS = """
pools:
  hourly: {policy: level, resources: {n: {capacity: 1000/s, quotas: 5/h}}}
  busy: {policy: level, resources: {n: {capacity: 5000/s, quotas: [3000/h, 1M/d]}}}
  short: {policy: level, resources: {n: {capacity: 1000/s, quotas: 2/s}}}
  customers:
    policy: level
    resources:
      requests: {capacity: 1000/s, per_key: 3/h}
      tokens: {capacity: 1M/s, per_key: 1000/h}
  plain: {policy: level, resources: {n: 1000/s}}
"""
ONE = {"requests": 1}


@pytest.fixture(scope="module")
def broker():
    with LocalBroker(POOLS) as broker:
        yield broker


def refusal(limiter, *amounts, **key):
    """A decision that has a real answer in it. On a loaded machine one can come too late."""

    def answered():
        decision = limiter.check(*amounts, **key)
        assert not decision
        return [decision] * (decision.retry_after > 60)

    return eventually(answered)[0]


def test_a_spent_quota_refuses_every_process_and_says_when_it_is_back(connect):
    first, second = connect().limiter("hourly"), connect().limiter("hourly")
    first.acquire(3, timeout=30)
    second.acquire(2, timeout=30)
    decision = refusal(first)
    assert 3500 < decision.retry_after <= 3600 * 1.01
    assert decision.remaining == {"n": 0}
    with pytest.raises(WaitTimeoutError, match=r"a quota is spent, and has enough again in 3,"):
        second.acquire(timeout=1)
    with pytest.raises(UsageError, match="more than a whole quota of pool 'hourly'"):
        second.acquire(6)


def test_busy_limiters_admit_exactly_the_quota(connect, background):
    def spend(limiter):
        for admitted in range(3001):
            try:
                if not limiter.try_acquire():
                    limiter.acquire(timeout=2)
            except WaitTimeoutError:
                return admitted
        return admitted + 1

    limiters = [connect().limiter("busy") for _ in range(3)]
    assert sum(run.result(60) for run in [background(spend, each) for each in limiters]) == 3000


def test_a_caller_waits_for_a_sliding_quota(connect):
    limiter = connect().limiter("short")
    limiter.acquire(2, timeout=30)
    limiter.acquire(2, timeout=30)
    assert limiter.check().remaining == {"n": 0}


def test_only_a_limiter_may_join_a_pool_with_quotas(connect):
    with pytest.raises(UsageError, match="only a limiter can count"):
        connect().join("hourly")


@pytest.mark.parametrize("key", ["customer-42", "{a}:b \n\0 größe 🙂", "x" * 1024])
def test_a_key_is_any_text_and_is_counted_across_processes(connect, key):
    first, second = connect().limiter("customers"), connect().limiter("customers")
    for limiter in (first, second, first):
        limiter.acquire({"requests": 1, "tokens": 100}, timeout=30, key=key)
    assert refusal(second, ONE, key=key).remaining == {"requests": 0, "tokens": 700}
    assert not second.try_acquire(ONE, key=key)
    second.acquire(ONE, timeout=30, key=key[:-1])
    with pytest.raises(WaitTimeoutError, match="the key has spent its per_key quota"):
        second.acquire(ONE, timeout=0.2, key=key)


def test_a_key_s_estimate_can_be_corrected(connect):
    limiter = connect().limiter("customers")
    limiter.acquire({"tokens": 900}, timeout=30, key="estimated")
    limiter.adjust({"tokens": -800}, key="estimated")
    limiter.acquire({"tokens": 900}, timeout=30, key="estimated")
    with pytest.raises(UsageError, match="more than a whole per_key quota"):
        limiter.acquire({"tokens": 1001}, key="estimated")


@pytest.mark.parametrize("key", ["", "x" * 1025, "ö" * 513, "\ud800", 42, b"k"], ids=range(6))
def test_a_bad_key_is_refused_at_once(connect, key):
    limiter = connect().limiter("customers")
    for call in (limiter.try_acquire, limiter.check, limiter.acquire, limiter.adjust):
        with pytest.raises(UsageError, match="give a string of 1 to 1,024 bytes"):
            call(ONE, key=key)


def test_a_key_in_a_pool_that_counts_none_is_warned_of_once(connect, caplog):
    limiter = connect().limiter("plain")
    with caplog.at_level(logging.WARNING, "commonpool"):
        for _ in range(2):
            limiter.acquire(timeout=30, key="k")
    assert caplog.messages == ["pool 'plain' has no per_key, so key= limits nothing"]


def test_keys_on_an_event_loop(broker):
    async def main():
        async with aio.Client(broker.address, timeout=30) as client:
            limiter = await client.limiter("customers")
            for _ in range(3):
                await limiter.acquire(ONE, timeout=30, key="async")
            assert not await limiter.check(ONE, key="async")
            with pytest.raises(UsageError, match="would block the event loop"):
                limiter.try_acquire(ONE, key="async")

    asyncio.run(main())
