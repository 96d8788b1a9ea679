import numpy as np
import pytest

from commonpool._policy.average import Average


def average(window, shape=(1,)):
    made = Average(shape)
    made.window = window
    return made


def test_a_mean_until_the_window_is_full_and_then_exponential():
    running, values = average(4), []
    for sample in (8, 0, 4, 4, 8, 1):
        running.add(np.array([float(sample)]))
        values.append(running.value[0])
    assert values == pytest.approx([8, 4, 4, 4, 5, 4])


def test_with_no_window_it_is_the_plain_mean():
    samples, running = np.random.default_rng(0).random((500, 3)), average(np.inf, (3,))
    for sample in samples:
        running.add(sample)
    assert running.value == pytest.approx(samples.mean(axis=0))


@pytest.mark.parametrize("window", [1, 2, 7, 1000, np.inf])
def test_many_rounds_at_once_equal_one_at_a_time_for_each_agent(window):
    rng = np.random.default_rng(1)
    together, apart = average(window, (4,)), [average(window) for _ in range(4)]
    for _ in range(15):
        sample, counts = rng.random(4), rng.integers(0, 5, 4)
        together.add(sample, counts.astype(float))
        for own, value, count in zip(apart, sample, counts, strict=True):
            for _ in range(count):
                own.add(np.array([value]))
        assert together.value == pytest.approx([own.value[0] for own in apart])


def test_a_part_of_a_round_counts_for_that_part():
    running = average(10)
    running.add(np.array([1.0]), 0.25)
    running.add(np.array([0.0]), 0.75)
    assert running.value[0] == 0.25
