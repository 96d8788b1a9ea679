"""When a change in what a quiet limiter asks for is written to the books."""

import pytest

from commonpool_broker.model import columns as col
from tests.broker.permits.pools import start


@pytest.mark.parametrize("has_rival", [False, True])
def test_a_want_is_written_at_once_only_if_another_member_holds_a_rate(has_rival):
    world, limiter = start(0, rate=1000.0, count=1)
    if has_rival:
        world.share(100)
    world.run(2.0)
    [pool] = world.pools

    def asked():
        return pool.ledger.seats.table[:, col.ASK].sum() >= 700

    def written():
        return pool._row.stored.sums[:, col.ASK].sum() >= 700

    limiter.rates._group.set_want({"a": 700.0})
    limiter.rates._claims = None
    limiter.client.touch()
    assert world.wait_for(asked, 0.1, step=0.002)
    assert bool(world.wait_for(written, 0.02, step=0.002)) == has_rival
    assert world.wait_for(written, 1.1)
