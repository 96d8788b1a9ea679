import asyncio

import pytest

from commonpool._base.clock import monotonic
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool_broker.books.location import locate
from commonpool_broker.books.store import Store
from commonpool_broker.server import driver
from commonpool_broker.server.process import busy_seconds
from commonpool_broker.server.stretch import RoundStretch
from commonpool_broker.server.telemetry.meters import BrokerMeters
from tests.live import eventually
from tests.redis_servers import Server


@pytest.mark.parametrize(
    ("spells", "expected"),
    [
        pytest.param([(10, 7.5)], 0, id="three quarters busy"),
        pytest.param([(0.25, 0.1), (30, 0.01)], 0, id="paused"),
        pytest.param([(0.1, 0.1)], 0, id="a moment's work"),
        pytest.param([(1, 1)] * 3, 3, id="always busy"),
        pytest.param([(2, 5)], 2, id="several busy threads"),
        pytest.param([(60, 60)], 10, id="the longest"),
        pytest.param([(60, 60), (2, 0.5)], 6, id="easing"),
        pytest.param([(60, 0), (1, 1)], 1, id="no credit for idle time"),
    ],
)
def test_rounds_lengthen_with_work_and_not_with_delay(spells, expected):
    now = busy = 100.0
    stretch = RoundStretch(lambda: busy, now)
    for seconds, working in spells:
        now, busy = now + seconds, busy + working
        shortest = stretch.shortest_round(now)
    assert shortest == pytest.approx(expected)


def test_work_adds_to_the_busy_time():
    before = busy_seconds()
    eventually(lambda: sum(range(100_000)) and busy_seconds() > before + 0.02, every=0)


def test_a_driver_that_is_always_busy_stretches_its_pools_rounds(monkeypatch):
    monkeypatch.setattr(driver, "busy_seconds", monotonic)

    async def stretched(url):
        busy = driver.Driver(Store(locate(url)), BrokerMeters(), intact=True)
        busy.define({"p": PoolSpec("p", "aimd", (ResourceSpec("r", 1),), lease=1.0)})
        pool, running = busy.replica.pools["p"], asyncio.create_task(busy.run())
        await asyncio.to_thread(eventually, lambda: pool.shortest_round)
        running.cancel()
        await asyncio.wait([running])
        return pool.shortest_round

    with Server() as redis:
        assert asyncio.run(stretched(redis.url)) >= 0.24
