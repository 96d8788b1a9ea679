"""Rule 6: a number that makes no sense grants nothing."""

import math
import random
import warnings

import numpy as np
import pytest

from commonpool._model.spec import TenantSpec
from commonpool_broker.ledger import sharing
from commonpool_broker.model import columns as col
from commonpool_broker.model.control import Control
from commonpool_broker.model.records import Round, Write
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, expect, keeps, start, usable, writes_of
from tests.faults.holders import RESOURCE, Steady
from tests.faults.hostile import Extremist
from tests.faults.world import POLICIES, POOL

pytestmark = pytest.mark.filterwarnings("error")
NONSENSE = [math.nan, math.inf, -math.inf, -1.0]


class Bidder(Steady):
    """Asks for a tenth of the pool, bids for the rest, and takes all that it is granted."""

    def __init__(self, bid):
        super().__init__(math.inf)
        self.bid, self.ask = bid, 1.0

    def claims(self):
        return [type(c)(ask=self.ask, want=self.ask, spare=self.bid) for c in self._claims]


@pytest.mark.parametrize("overflows", [False, True])
def test_the_smallest_bid_beside_a_paused_holder(overflows, monkeypatch):
    warnings.simplefilter("ignore" if overflows else "error")
    if overflows:
        mutants.overflow_in_the_allocations(monkeypatch)
    members = [(Bidder(0.0), 0, "faulty"), (Bidder(5.0), 1, "paused"), (0, 0), (0, 1)]
    world, faulty, paused, _, late = start(*members)
    writes = writes_of(world, 0)
    assert usable(paused) == pytest.approx(9)
    paused.link.down.hold(5.0)
    faulty.holder.bid = 5e-324
    for step in range(100):
        faulty.holder.ask = 1 + step % 2 / 10
        faulty.do(faulty.touch)
        if step == 10:
            world.want(late, 8)
        world.run(0.01)
    # The world has checked after every event that clients hold no more than 10.
    assert usable(paused) == pytest.approx(9)
    assert all(np.isfinite(write.row.sums[:, : col.SINCE]).all() for write in writes)


@pytest.mark.parametrize("number", NONSENSE)
def test_an_allocation_that_makes_no_sense_counts_as_zero(number, monkeypatch):
    world, _, b = start((4, 0), (0, 1))
    writes = writes_of(world, 1)
    monkeypatch.setattr(
        sharing, "allocate", lambda r, t, c, seats, _: seats[:, col.ASK] * 0 + number
    )
    world.want(b, 6)
    expect(world, 1.0, 0, 0)
    assert not any(write.row.sums[:, col.BOOKED].any() for write in writes)


@pytest.mark.parametrize("number", NONSENSE)
@pytest.mark.parametrize("column", [col.HELD, col.GROWTH])
@pytest.mark.parametrize("tenants", [{}, {"default": TenantSpec(max={RESOURCE: 9})}])
def test_a_row_that_makes_no_sense_fills_the_pool_until_it_ends(number, column, tenants):
    world, a, b = start((4, 0), (0, 0), replicas=1, tenants=tenants)
    row = world.books[POOL]._rows[world.pools[0].ledger.replica][0]
    row = row._replace(replica=1, sums=np.zeros(row.sums.shape))
    row.sums[:, column] = number
    world.books[POOL].exchange(Write(row, 3.0), world.books_now)
    world.want(b, 5)
    keeps(world, 2.8, a)
    assert (usable(b), "make no sense" in b.member.obstacle.detail) == (0, True)
    expect(world, 0.2 + MOMENT, 4, 5)
    assert b.member.obstacle is None


def test_a_row_that_makes_no_sense_is_never_written():
    world, _ = start((4, 0), replicas=1)
    writes = writes_of(world, 0)
    world.pools[0].ledger.seats.table[0, col.PARKED] = math.nan
    add(world, 1, 0)
    with pytest.raises(ArithmeticError, match="not finite"):
        world.run(MOMENT)
    assert writes == []


def test_a_signal_of_nan_in_the_books_does_not_reach_members():
    world, a = start((4, 0), replicas=1)
    row = world.books[POOL]._rows[world.pools[0].ledger.replica][0]._replace(replica=1)
    poisoned = Round(99, world.books_now, {"default": [Control(math.nan, math.nan, True)]})
    world.books[POOL].exchange(Write(row, 0.0, commit=poisoned, after=98), world.books_now)
    world.want(a, 5)
    expect(world, 5.0, 5)
    assert (a.member.error, a.member.round >= 99) == (None, True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", POLICIES)
def test_extreme_claims_beside_a_paused_holder(policy, seed):
    """Unlike garbled notes, these are all accepted, and the pool often has capacity to spare."""
    rng = random.Random(seed)
    extremists = [
        (Extremist(rng), n % 2, rng.choice(("default", "odd", "odder"))) for n in range(3)
    ]
    world, paused, modest, *odd = start(
        (4, 1), (1, 0, "modest"), *extremists, policy=policy, round=0.05
    )
    writes = writes_of(world, 0)
    for step in range(120):
        if step % 30 == 0:
            paused.link.down.hold(1.0)
        world.want(rng.choice(odd), None)
        world.run(0.03)
    assert [client.member.error for client in world.clients] == [None] * 5
    assert (world.lapses, usable(modest)) == ([], pytest.approx(1))
    assert all(np.isfinite(write.row.sums[:, : col.SINCE]).all() for write in writes)
