"""The closed form for default costs, held to arithmetic and to the general steps."""

import math

import numpy as np
import pytest

from commonpool import costs
from commonpool._protocol.group import Group
from commonpool.v1 import broker_pb2 as wire

TERMS = wire.Terms(policy="level", resources=[wire.Resource(name="r", capacity=100)])


def group(wants, level, cost=None):
    made = Group(len(wants), cost, {"r": wants}, np.random.default_rng(0))
    made.configure(TERMS, 0.0)
    made.start(wire.Signal(levels=[level]), 0.0)
    return made


@pytest.mark.parametrize(
    ("wants", "level", "ask", "free", "capped"),
    [
        ([8], 5, 5, 5, 0),
        ([8], math.inf, 8, 0, 8),
        ([math.inf], math.inf, 100, 0, 100),
        ([8], 0, 0, 0, 0),
        ([0], 5, 0, 0, 0),
        ([0, 2, 8, 9], 5, 12, 10, 2),
        ([50], 49.99999999999999, 50, 0, 50),
    ],
)
def test_each_agent_asks_for_the_level_or_its_want(wants, level, ask, free, capped):
    [claim] = group(wants, level).claims()
    assert (claim.ask, claim.free, claim.capped, claim.moving) == (ask, free, capped, 0)


def test_a_new_want_is_answered_at_the_level_in_force():
    one = group([2], 5)
    one.set_want({"r": 9})
    assert one.claims()[0].ask == 5


@pytest.mark.parametrize("seed", range(20))
def test_it_claims_what_the_general_steps_settle_on(seed):
    rng = np.random.default_rng(seed)
    agents = rng.choice([1, 2, 30])
    wants, level = rng.uniform(0, 10, agents) * (rng.random(agents) < 0.8), rng.uniform(0.1, 12)
    general = group(wants, level, costs.weighted(1))
    for _ in range(3):
        general.respond(wire.Signal(levels=[level]), 0.0)
    [expected], [claim] = general.claims(), group(wants, level).claims()
    for name in wire.Claim.DESCRIPTOR.fields_by_name:
        assert getattr(claim, name) == pytest.approx(getattr(expected, name), abs=1e-8), name
