import itertools
import random

import numpy as np
import pytest

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load import demand, report
from commonpool_broker.load.records import Log, Plan
from commonpool_broker.load.run import Outcome


def peak(rows, capacities=((0, 10),), lease=1.0):
    states = np.array([(time, client, 0, held) for time, client, held in rows], dtype=float)
    return report.highest_sum(states, np.array(capacities, dtype=float), lease)


def test_a_hand_over_in_the_right_order_is_no_overshoot():
    assert peak([(1, 0, 10), (2, 0, 4), (2.001, 1, 6)]) == 1


def test_the_briefest_overlap_is_an_overshoot():
    assert peak([(1, 0, 10), (2, 1, 6), (2.000001, 0, 4)]) == 1.6


def test_a_lowered_capacity_counts_once_a_lease_has_passed():
    capacities = ((0, 10), (5, 2))
    assert peak([(1, 0, 10), (5.5, 0, 8), (5.9, 0, 2)], capacities) == 1
    assert peak([(1, 0, 10), (6.5, 0, 8)], capacities) == 4


def test_use_and_error_are_against_max_min_fairness():
    # Wants of 2 and 20 on a capacity of 10 are due 2 and 8. The second holds 4 for half the time.
    log = Log(states=[(0, 0, 2, 2), (0, 1, 20, 4), (15, 1, 20, 8)], capacities=[(0, 10)])
    terms = wire.Terms(resources=[wire.Resource(name="r")], lease=1, round=1)
    plan = Plan(None, "p", "", clients=2, agents=1, seconds=10, demand="steady", seed=0)
    series = report.series(plan, Outcome(terms, 10.0, [log], ({}, {})))["r"]
    assert (series.use, series.error, series.peak) == pytest.approx((0.8, 0.2, 1.0))


@pytest.mark.parametrize("kind", demand.KINDS)
def test_each_kind_of_demand_averages_the_stated_pressure(kind):
    wants = []
    for client in range(2000):
        script = demand.changes(kind, 1.0, random.Random(client))
        wants.append(list(itertools.takewhile(lambda change: change.at <= 20, script))[-1].want)
    assert np.mean(wants) == pytest.approx(demand.PRESSURE, rel=0.1)


def test_a_trace_is_squeezed_into_the_run_and_scaled_to_its_peak():
    rows = [(100.0, 0, 10.0), (150.0, 1, 20.0), (200.0, 0, 0.0)]
    assert demand.from_trace(rows, clients=2, seconds=10) == [
        [demand.DemandChange(0, 1.0), demand.DemandChange(10, 0.0)],
        [demand.DemandChange(0, 0.0), demand.DemandChange(5, 2.0)],
    ]
