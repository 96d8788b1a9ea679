"""Six processes, both providers' clients, a real broker and a mock that enforces its limits.

These are the runs of `python -m benchmarks.llm`, with every clock running faster.
"""

import statistics

import pytest

from benchmarks import llm

pytestmark = pytest.mark.integration


def test_busy_processes_use_the_quota_and_are_never_refused():
    result = llm.measure(minutes=6, speed=15)
    assert result.refused == 0
    assert 0.9 <= result.used <= 1


def test_in_a_half_used_pool_most_calls_do_not_wait():
    result = llm.measure(0.5, minutes=6, speed=30)
    assert len(result.waits) == round(0.5 * 30_000 * 6 / (4250 + 1100))
    assert statistics.median(result.waits) < 0.05
