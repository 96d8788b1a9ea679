"""Worked examples of the queue, with grants set by hand."""

import math
from unittest.mock import Mock

import numpy as np
import pytest

from commonpool import UsageError
from commonpool._limiter.permits import Permits, Waiter


def granted(**rates):
    """Permits at these rates from time 0 to 100, with a burst of 1 s."""
    permits = Permits("api", Mock())
    permits.reshape([*rates, "disk"], rates, 0.0)
    permits.until = 100.0
    for name, rate in rates.items():
        permits.buckets[name].memory, permits.buckets[name].burst = 60.0, 1.0
        permits.buckets[name].set_rate(rate)
    return permits


def admit(permits, amounts, now):
    return permits.admit(permits.needs(amounts), now)


def queue(permits, amounts, now):
    waiter = Waiter(permits.needs(amounts), Mock())
    permits.enqueue(waiter, now)
    return waiter


def about(seconds):
    return pytest.approx(seconds, abs=1e-5)


def test_resources_are_taken_together_or_not_at_all():
    permits = granted(requests=2, tokens=100)
    table = [
        ({"requests": 1, "tokens": 60}, True),
        ({"requests": 1, "tokens": 60}, False),
        ({"requests": 2, "tokens": 1}, False),
        (None, True),
        ({"tokens": 39}, True),
        ({"tokens": 1}, False),
        ({"requests": 0}, True),
    ]
    assert [(amounts, admit(permits, amounts, 1.0)) for amounts, _ in table] == table


def test_waiters_go_in_order_and_nobody_passes_them():
    permits = granted(tokens=10)
    large, small = queue(permits, 8, 0.5), queue(permits, 1, 0.5)
    assert permits.attempt(small, 0.5) == math.inf
    assert not admit(permits, 1, 0.5)
    assert permits.attempt(large, 0.5) == about(0.3)
    small.wake.assert_not_called()
    assert permits.attempt(large, 0.8) is None
    small.wake.assert_called()
    assert permits.attempt(small, 0.8) == about(0.1)


def test_a_waiter_waits_for_its_slowest_resource():
    permits = granted(requests=1, tokens=100)
    waiter = queue(permits, {"requests": 1, "tokens": 350}, 0.0)
    assert permits.attempt(waiter, 0.0) == about(3.5)
    assert permits.attempt(waiter, 3.4) == about(0.1)
    assert permits.attempt(waiter, 3.5) is None


@pytest.mark.parametrize("timed_out", [False, True])
def test_a_wait_that_ends_takes_nothing_and_passes_its_turn_on(timed_out):
    permits = granted(tokens=10)
    first, second = queue(permits, 500, 0.0), queue(permits, 10, 0.0)
    permits.cancel(first, 1.0, timed_out=timed_out)
    permits.cancel(first, 1.0, timed_out=timed_out)
    second.wake.assert_called()
    assert permits.attempt(second, 1.0) is None
    assert (permits.waiting, permits.buckets["tokens"].backlog) == (0, 0)


def test_a_large_request_that_is_tried_again_goes_through():
    permits = granted(tokens=10)
    assert [now for now in range(10) if admit(permits, 35, now)] == [4, 8]


def test_a_refund_wakes_the_head_and_a_charge_delays_it():
    permits = granted(tokens=10)
    waiter = queue(permits, 10, 0.0)
    permits.adjust(permits.needs(15, signed=True), 0.0)
    assert permits.attempt(waiter, 0.0) == about(2.5)
    waiter.wake.reset_mock()
    permits.adjust(permits.needs(-25, signed=True), 0.0)
    waiter.wake.assert_called()
    assert permits.attempt(waiter, 0.0) is None


def test_a_pause_holds_everyone_and_is_never_shortened():
    permits = granted(tokens=10)
    permits.pause(5.0, 1.0)
    permits.pause(2.0, 1.0)
    assert not admit(permits, 1, 4.9)
    waiter = queue(permits, 1, 4.9)
    assert permits.attempt(waiter, 4.9) == about(0.1)
    assert permits.attempt(waiter, 5.0) is None


def test_nothing_is_admitted_from_the_instant_that_the_lease_ends():
    permits = granted(tokens=10)
    assert admit(permits, 1, 99.999)
    assert not admit(permits, 1, 100.0)
    assert permits.attempt(queue(permits, 1, 100.0), 100.0) == math.inf


def test_a_waiter_learns_that_its_resource_was_removed():
    permits = granted(requests=1, tokens=10)
    waiter = queue(permits, {"tokens": 50}, 0.0)
    permits.reshape(["requests"], ["requests"], 1.0)
    with pytest.raises(UsageError, match="no resource 'tokens'; use one of: requests"):
        permits.attempt(waiter, 1.0)


@pytest.mark.parametrize(
    "amount", [-1, -0.5, math.nan, math.inf, 1e19, 10**5000, "1", True, [1], 1j], ids=type
)
def test_a_bad_amount_is_refused_in_either_form(amount):
    permits = granted(tokens=10)
    for amounts in (amount, {"tokens": amount}):
        with pytest.raises(UsageError, match=r"the amount .*give a number from 0 to 1e\+18"):
            permits.needs(amounts)


@pytest.mark.parametrize(
    ("amounts", "message"),
    [
        (5, "several resources, so name each amount"),
        ({"token": 1}, "did you mean 'tokens'"),
        ({"disk": 1}, "not a rate.*use client.join"),
    ],
)
def test_amounts_must_name_the_pools_rates(amounts, message):
    with pytest.raises(UsageError, match=message):
        granted(requests=1, tokens=10).needs(amounts)


def test_numpy_numbers_are_amounts():
    permits = granted(tokens=10)
    assert admit(permits, np.int64(6), 1.0)
    assert not admit(permits, {"tokens": np.float32(4.5)}, 1.0)
