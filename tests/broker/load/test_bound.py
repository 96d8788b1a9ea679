import random

import pytest

from commonpool_broker.load.bound import fullest_stretch


def test_no_calls_use_none_of_the_burst():
    assert fullest_stretch([], 10, 1).burst_used == 0


def test_the_stretch_is_the_one_that_trying_every_pair_of_times_finds():
    for seed in range(200):
        rng = random.Random(seed)
        starts = [rng.randrange(40) / 4 for _ in range(rng.randint(1, 25))]
        calls = [(at, at + rng.choice((0, 0, 0.25, 3)), rng.randint(1, 9)) for at in starts]

        def inside(began, ended, calls=calls):
            return sum(n for before, after, n in calls if began <= before and after <= ended)

        most = max(
            inside(began, ended) - 10 * (ended - began)
            for began in starts
            for ended in (*starts, *(after for _, after, _ in calls))
            if began <= ended
        )
        stretch = fullest_stretch(calls, 10, 2)
        assert stretch.burst_used == pytest.approx(most / 20), seed
        assert stretch.admitted == pytest.approx(inside(stretch.began, stretch.ended)), seed
