"""A tenant's max, of which each replica keeps its own copy."""

import pytest

from commonpool_broker.model.spec import TenantSpec
from tests.broker.permits.pools import start, taken


@pytest.mark.parametrize("ahead", [0, 1])
def test_a_replica_whose_copy_is_ahead_does_not_take_all_of_the_max(ahead):
    world, *limiters = start(0, 1, tenants={"default": TenantSpec(max={"a": 4})})
    world.run(1.0)
    began = world.now
    limiters[ahead].saturate({"a": 2.0})
    world.run(0.2)
    world.pools[1 - ahead].limiters.reserve.maximums.take(
        "default", [1.0], world.brokers[1 - ahead].now, tell=False
    )
    limiters[1 - ahead].saturate({"a": 2.0})
    world.run(8.0)
    assert min(taken(limiter) for limiter in limiters) >= 14
    assert taken(*limiters) <= 4 * (world.now - began + 1)
