"""What members get does not depend on how they are connected."""

import itertools
import random

import numpy as np
import pytest

from commonpool._model.spec import TenantSpec
from commonpool._protocol.group import Group
from tests.faults.examples import MOMENT, expect, start, usable
from tests.faults.holders import RESOURCE, Agents, Steady


class _Weighted(Agents):
    def __init__(self, weight):
        Group.__init__(
            self, 1, lambda x: x[RESOURCE] ** 2 / (2 * weight), None, np.random.default_rng(0)
        )


class _Slots(Steady):
    """Notes the range of fencing tokens that comes with each rise in its grant."""

    def __init__(self, tokens):
        super().__init__(0)
        self._tokens = tokens

    def take(self, amounts, token, now):
        if amounts[0] > self.held[RESOURCE]:
            self._tokens.append(range(token, token + int(amounts[0])))
        super().take(amounts, token, now)


@pytest.mark.parametrize("places", [(0, 0, 0, 0), (0, 1, 2, 0), (0, 0, 1, 1), (2, 1, 1, 1)])
def test_a_member_s_share_does_not_depend_on_its_replica(places):
    members = [(1, "x"), (3, "x"), (1, "y"), (1, "y")]
    world, *clients = start(
        *[
            (_Weighted(w), place, tenant)
            for (w, tenant), place in zip(members, places, strict=True)
        ],
        replicas=3,
        round=0.25,
        tenants={"x": TenantSpec(weight=4)},
    )
    world.run(5.0)
    # Tenants share 10 as 4 to 1, and x's members share its 8 as 1 to 3.
    assert [usable(client) for client in clients] == pytest.approx([2, 6, 1, 1], rel=1e-4)


@pytest.mark.parametrize("places", [(0, 0, 0), (0, 1, 1), (1, 0, 2)])
def test_slots_do_not_depend_on_the_replica(places):
    world, *_ = start(*zip((4, 6, 10), places, strict=True), replicas=3, policy="binary")
    expect(world, MOMENT, 2, 3, 5)


def test_rounding_takes_nothing_off_a_want_that_fits():
    rng = random.Random(0)
    for _ in range(30):
        tenants = {name: TenantSpec(weight=rng.uniform(1, 3)) for name in "xyz"}
        world, small, *_ = start((0, 0, "x"), (9, 0, "y"), (9, 1, "z"), tenants=tenants)
        world.want(small, 1)
        world.run(MOMENT)
        assert usable(small) == 1
        assert world.use == pytest.approx(10)


def test_fencing_tokens_only_rise():
    tokens, rng = [], random.Random(0)
    world, *clients = start(*[(_Slots(tokens), place) for place in (0, 1, 1)], policy="binary")
    faults = [
        lambda: None,
        lambda: world.hop(rng.choice(clients), rng.randrange(2)),
        lambda: world.crash(rng.randrange(2), down=0.1),
        world.flush,
        lambda: world.fail_over(rng.choice((-5.0, 30.0))),
    ]
    for fault in faults * 3:
        world.snapshot()
        for turn in range(2):
            holder = rng.choice([client for client in clients if not usable(client)])
            for client in clients:
                world.want(client, 10 if client is holder else 0)
            if turn:
                fault()
            assert world.wait_for(lambda holder=holder: usable(holder) == 10, 15.0, step=0.1)
        world.run(11.0)
    assert len(tokens) >= 30
    assert all(old.stop <= new.start for old, new in itertools.pairwise(tokens))


def test_a_replica_s_tokens_rise_though_the_books_clock_goes_far_back():
    tokens = []
    world, a, b = start((_Slots(tokens), 0), (_Slots(tokens), 0), policy="binary")
    world.want(a, 10)
    expect(world, MOMENT, 10, 0)
    world.fail_over(-3600.0)
    world.run(2.5)
    world.want(a, 0)
    world.want(b, 10)
    expect(world, MOMENT, 0, 10)
    assert tokens[0].stop <= tokens[-1].start


def test_a_slow_reader_costs_constant_memory_and_holds_up_no_round():
    rng = np.random.default_rng(0)
    world, slow, other = start(
        (Agents(8, rng), 0), (Agents(8, rng), 0), policy="aimd", round=0.05, lease=60.0
    )
    world.run(1.0)
    slow.link.stop_reading(12.0)
    world.run(1.0)
    heard, sizes = slow.member.round, []
    for _ in range(10):
        world.run(1.0)
        [update] = slow.stream._outbox.values()
        sizes.append(update.ByteSize())
        assert max(len(s.unacknowledged) for s in world.pools[0].ledger.seats.each) <= 8
    assert max(sizes) < 400
    assert slow.member.round == heard < other.member.round - 150
    world.run(1.0 + MOMENT)
    assert abs(slow.member.round - other.member.round) <= 1
