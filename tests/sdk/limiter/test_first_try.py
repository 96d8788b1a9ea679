"""The first `try_acquire` of a limiter that was made for an event loop, on the simulated clock."""

import pytest

from tests.sdk.limiter.cases import Pool


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("workers", [2, 5])
def test_workers_that_start_one_after_another_each_have_a_first_permit(replicas, workers):
    pool = Pool(replicas, "20/s", "burst: 0.5s")
    limiters = [pool.limiters(1, for_loop=True)[0] for _ in range(workers)]
    pool.run(1)
    assert [limiter.try_on_loop() for limiter in limiters] == [True] * workers


@pytest.mark.parametrize(("rate", "workers", "seconds"), [("5/min", 1, 0), ("3/s", 12, 2)])
def test_nobody_keeps_a_rate_that_is_too_small_for_one_permit(rate, workers, seconds):
    pool = Pool(1, rate)
    limiters = pool.limiters(workers, for_loop=True)
    pool.run(seconds)
    tops = [limiter.permits.buckets["n"].top for limiter in limiters]
    assert not any(0 < top < 0.999 for top in tops)
