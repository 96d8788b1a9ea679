"""A client process for `benchmarks.draws`."""

import math
import time
from unittest import mock

from commonpool import Client


def always_drawing():
    """Keeps limiters from taking rates of their own, however busy they are."""
    never = {"_TRIP_TIME": math.inf, "_TRIP_TIME_FOR_FEW": math.inf}
    return mock.patch.multiple("commonpool._limiter.mode", **never)


def draw_flat_out(address, seconds, gate, counts):
    """Draws from when all are at the gate, and puts the number that were granted in `counts`."""
    with always_drawing(), Client(address) as client:
        limiter = client.limiter("ample")
        gate.wait()
        granted, end = 0, time.perf_counter() + seconds
        while time.perf_counter() < end:
            granted += limiter.try_acquire()
        counts.put(granted)
