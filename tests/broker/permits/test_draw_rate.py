"""The rate of draws that the page and the metrics show as use."""

import pytest

from commonpool_broker.permits.draw_rate import DrawRate

CAPACITY = 1500.0


def readings(size, use, seconds):
    """One a second, as fractions of the capacity, while requests of that size take that much."""
    rate, due, found = DrawRate([CAPACITY]), 0.0, []
    for second in range(seconds):
        while due <= second:
            rate.add([size], due)
            due += size / (use * CAPACITY)
        found.append(rate.rates(second)[0] / CAPACITY)
    return found, rate


@pytest.mark.parametrize("size", [1, 300, 4000, 20_000, 60_000])
def test_requests_of_any_size_read_as_the_part_that_they_take(size):
    found, _ = readings(size, 0.92, 20 if size == 1 else 600)
    settled = found[max(6, int(2 * size / CAPACITY)) :]
    assert 0.87 <= min(settled) <= max(settled) <= 0.97


def test_it_falls_to_zero_and_stops():
    _, rate = readings(4000, 0.5, 60)
    assert 0.2 < rate.rates(70)[0] / CAPACITY < 0.5
    assert (rate.rates(120), rate.is_running) == ([0.0], False)


def test_a_refund_takes_back_what_was_estimated():
    rate = DrawRate([CAPACITY])
    for second in range(60):
        rate.add([1000.0], second)
        rate.add([-700.0], second + 0.1)
    assert rate.rates(60)[0] == pytest.approx(300, rel=0.05)
