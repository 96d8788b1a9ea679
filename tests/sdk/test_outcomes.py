"""The counts that a member keeps of what its callers were told."""

import threading

from commonpool._protocol.outcomes import Outcomes
from commonpool.v1 import broker_pb2 as wire


def test_each_wait_counts_under_the_last_bound_that_it_passed_and_is_taken_once():
    outcomes = Outcomes(threading.RLock())
    for waited in (0.0, 0.01, 0.0625, 0.25, 0.375, 1000.0):
        outcomes.admit({"b": 2, "gone": 1}, waited)
    outcomes.refuse(3)
    assert outcomes.take(["a", "b"]) == wire.Outcomes(
        admitted=6,
        refused=3,
        amounts=[0, 12],
        waits=[1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1],
        waited=0.01 + 0.0625 + 0.25 + 0.375 + 1000,
    )
    assert outcomes.take(["a", "b"]) is None
