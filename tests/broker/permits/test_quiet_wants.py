"""When a change in what a quiet limiter asks for is written to the books."""

import pytest

from commonpool_broker.model import columns as col
from tests.broker.permits.pools import gets, start


@pytest.mark.parametrize(("amount", "at_once"), [(1, False), (700, True)])
def test_a_want_waits_for_a_later_write_only_if_the_part_has_ample_rate(amount, at_once):
    world, limiter = start(0, rate=1000.0, count=1)
    world.run(2.0)
    [pool] = world.pools

    def asked():
        return pool.ledger.seats.table[:, col.ASK].sum()

    def written():
        return pool._row.stored.sums[:, col.ASK].sum()

    assert gets(limiter, amount, seconds=0.01)
    limiter.rates._group.set_want({"a": float(amount)})
    limiter.rates._claims = None
    limiter.client.touch()
    assert world.wait_for(asked, 0.1, step=0.002)
    assert bool(world.wait_for(written, 0.02, step=0.002)) == at_once
    assert world.wait_for(written, 1.1)
