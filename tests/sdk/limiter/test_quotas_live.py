"""Quotas for limiters that are busy enough to hold allowances, with a real broker and Redis."""

import pytest

from commonpool import WaitTimeoutError
from commonpool_broker.cli.launch import LocalBroker

POOLS = """
pools:
  busy: {policy: level, resources: {n: {capacity: 5000/s, quotas: [3000/h, 1M/d]}}}
"""


@pytest.fixture(scope="module")
def broker():
    with LocalBroker(POOLS) as broker:
        yield broker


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
