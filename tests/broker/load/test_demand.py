import itertools
import random

import pytest

from commonpool_broker.load.demand import PRESSURE, DemandChange, changes, from_trace


@pytest.mark.parametrize("kind", ["changing", "bursty", "churn"])
def test_a_client_wants_the_stated_pressure_on_average(kind):
    script = list(itertools.islice(changes(kind, 1.0, random.Random(0)), 8000))
    area = sum(now.want * (then.at - now.at) for now, then in itertools.pairwise(script))
    assert area / script[-1].at == pytest.approx(PRESSURE, rel=0.05)


def test_a_trace_is_squeezed_into_the_run_and_scaled_to_its_peak():
    rows = [(100, 0, 10.0), (150, 1, 20.0), (200, 0, 0.0)]
    # The peak of 30 becomes 1.5 shares for each of two clients.
    assert from_trace(rows, 2, 10) == [
        [DemandChange(0, 1.0), DemandChange(10, 0.0)],
        [DemandChange(0, 0.0), DemandChange(5, 2.0)],
    ]
    assert from_trace(rows, 1, 10) == [
        [DemandChange(0, 0.5), DemandChange(5, 1.5), DemandChange(10, 1.0)]
    ]
