"""The clock that leases are timed on."""

import sys
import time
from collections.abc import Callable
from functools import partial

# A lease must run out while the machine sleeps, which time.monotonic does not count.
monotonic: Callable[[], float]
if sys.platform == "linux":
    monotonic = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
elif sys.platform == "darwin":
    monotonic = partial(time.clock_gettime, time.CLOCK_MONOTONIC_RAW)
else:
    monotonic = time.monotonic
