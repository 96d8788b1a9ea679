"""Each end of the protocol hears what the real other end says, garbled on the way."""

import math
import random

import numpy as np
import pytest

from commonpool._base.errors import CommonpoolError
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool._protocol.group import Group
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.simulation.world import World
from tests.faults import garble
from tests.faults.examples import seats, start, usable
from tests.faults.holders import Agents
from tests.faults.processes import FaultyClient
from tests.faults.world import POLICIES, POOL

_SEEDS = range(2)
pytestmark = [
    pytest.mark.parametrize("seed", _SEEDS),
    pytest.mark.parametrize("spoil", [garble.by_field, garble.by_byte]),
    pytest.mark.parametrize("policy", POLICIES),
]


class _Garbler(FaultyClient):
    """Has the token of a tenant of its own."""

    def __init__(self, world, spoil, rng):
        super().__init__(world, POOL, Agents(8, world.rng()), "stranger")
        self._spoil, self._rng = spoil, rng
        self.spoiled = 0
        self.connect(rng.choice(world.brokers))

    def check_promise(self):
        """What it holds is its own affair."""

    def connect(self, broker):
        super().connect(broker)
        self.stream._tenant = self.tenant

    def send(self, request):
        if self._rng.random() < 0.4:
            self._spoil(request, self._rng)
            self.spoiled += 1
        super().send(request)


@pytest.mark.filterwarnings("error")
def test_a_garbled_client_harms_no_other_tenant(policy, spoil, seed):
    rng = random.Random(seed)
    honest = [(Agents(8, np.random.default_rng(n)), n) for n in (0, 1)]
    world, *clients = start(*honest, policy=policy, round=0.2, lease=1.0)
    garblers = []
    for _ in range(50):
        garblers.append(_Garbler(world, spoil, rng))
        for garbler in garblers[-4:]:
            if rng.random() < 0.3:
                world.hop(garbler, rng.randrange(2), lag=rng.choice((0.0, 1.0)))
            elif garbler.member.seated:
                world.want(garbler, rng.randrange(9))
        for garbler in garblers[-5:-4]:
            world.kill(garbler)
        world.run(0.05)
        assert all(c.member.error is None and c.now < c.holder.until for c in clients)
        assert not any(np.isnan(pool.totals().by_tenant).any() for pool in world.pools)
    assert sum(garbler.spoiled for garbler in garblers) > 40
    assert any(garbler.member.error for garbler in garblers)
    for garbler in garblers:
        world.kill(garbler)
    assert world.wait_for(lambda: seats(world) == [1, 1], 3.0)
    assert [broker.replica.members.total for broker in world.brokers] == [1, 1]
    assert world.wait_for(lambda: sum(map(usable, clients)) > 9.5, 10.0)


class _GarblingWorld(World):
    spoil = None

    def carry(self, sender, receiver, message, deliver):
        if isinstance(message, wire.ExchangeResponse):
            if self.random.random() < 0.3:
                self.spoil(message, self.random)
            if receiver.stream is not None:
                receiver.offered += [u.grant.amounts for u in message.updates]
        self.at(self.now + 0.001, deliver)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_garbled_broker_ends_a_member_or_leaves_it_sane(policy, spoil, seed):
    resources = (ResourceSpec("a", 10), ResourceSpec("b", 3))
    world = _GarblingWorld([PoolSpec(POOL, policy, resources, round=0.02, lease=0.3)], seed=seed)
    world.spoil = spoil
    errors = []
    for _ in range(60):
        group = Group(12, None, None, world.rng())
        client = world.join(POOL, group)
        client.offered = []
        for _ in range(3):
            world.run(0.015)
            if group.names and client.member.seated:
                granted = group.granted(world.now)
                most = max(
                    amount for amounts in client.offered for amount in amounts if amount >= 0
                )
                assert ((granted >= 0) & (granted < math.inf)).all()
                assert (granted.sum(axis=1) <= most * (1 + 1e-9) + 1e-300).all()
        if error := client.member.error:
            errors.append(error)
            assert not any(group.holds())
        client.leave()
    assert errors
    assert all(isinstance(error, CommonpoolError) for error in errors)
