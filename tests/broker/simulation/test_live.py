"""The paper's two experiments over real gRPC and Redis."""

import pytest

from commonpool_broker.simulation import paper
from commonpool_broker.simulation.live import LivePool, config_for, with_pool
from tests.live import eventually, metric

pytestmark = pytest.mark.integration


def after(pool, rounds):
    eventually(lambda: pool.sample() is not None and pool.round >= rounds, 170, every=0.05)
    return pool.read()


@pytest.mark.parametrize(
    ("scenario", "rounds", "error"), [(paper.divisible(), 2000, 0.08), (paper.binary(), 1000, 0.03)]
)
def test_it_converges_and_the_metrics_tell_what_clients_saw(serve, scenario, rounds, error):
    scenario = with_pool(scenario, round=0.01)
    broker = serve(config_for([scenario.pool]))

    def gauge(name):
        return [metric(broker, f"commonpool_{name}", resource=r) for r in scenario.pool.names]

    with LivePool(broker.address, scenario) as pool:
        reading = after(pool, rounds)
        assert reading.error <= error
        assert reading.overshoot > 0
        assert min(gauge("overshoot_rounds_total")) > rounds / 20
        assert min(gauge("overshoot_peak_ratio")) > 0
        # With rounds of an hour, the clients and the metrics can be read side by side.
        broker.config.write_text(config_for([with_pool(scenario, round=3600).pool]))
        eventually(lambda: metric(broker, "commonpool_config_reloads_total", source="config"))
        eventually(lambda: gauge("granted") == pytest.approx(pool.sample().tolist()))
