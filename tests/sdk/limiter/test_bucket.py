import math

import pytest

from commonpool._limiter.bucket import Bucket


@pytest.fixture
def bucket():
    """10 a second with a burst of 2 s, from time 0."""
    bucket = Bucket("tokens", 0.0)
    bucket.memory, bucket.burst = 60.0, 2.0
    bucket.set_rate(10.0)
    return bucket


@pytest.mark.parametrize(("now", "balance"), [(0, 0), (0.5, 5), (2, 20), (100, 20), (-1, 0)])
def test_it_starts_empty_and_fills_to_a_burst(bucket, now, balance):
    bucket.fill(now)
    assert bucket.available == balance


def test_a_cut_returns_the_permits_above_the_new_top(bucket):
    bucket.fill(2)
    bucket.set_rate(1.0)
    assert (bucket.available, bucket.returned) == (2, 18)
    bucket.set_rate(10.0)
    assert bucket.available == 2


def test_it_saves_for_a_large_head_and_no_further(bucket):
    bucket.set_head(50)
    assert bucket.time_to(50) == pytest.approx(5, abs=1e-5)
    bucket.fill(100)
    assert (bucket.balance, bucket.saved) == (20, 30)
    bucket.spend(50)
    assert bucket.available == 0


def test_a_cut_leaves_the_head_what_it_has_waited_for(bucket):
    bucket.set_head(18)
    bucket.fill(1.5)
    bucket.set_rate(1.0)
    assert bucket.time_to(18) == pytest.approx(3, abs=1e-5)


def test_savings_go_when_the_head_does(bucket):
    bucket.set_head(50)
    bucket.fill(4)
    bucket.set_head(25)
    assert bucket.available == 25
    bucket.set_head(0)
    assert bucket.available == 20


def test_savings_for_a_huge_request_give_small_ones_only_two_more(bucket):
    bucket.expect(1e9, 0)
    bucket.fill(50)
    assert bucket.available == 500
    admitted = 0
    while bucket.covers(1):
        bucket.spend(1)
        admitted += 1
    assert admitted == 20 + 2


def test_what_one_large_request_leaves_of_the_savings_serves_the_next(bucket):
    bucket.expect(100, 0)
    bucket.fill(50)
    bucket.spend(45)
    assert (bucket.balance, bucket.saved) == (20, 35)


def test_savings_do_not_fill_a_bucket_that_grows(bucket):
    bucket.expect(1e9, 0)
    bucket.fill(50)
    bucket.set_rate(1000.0)
    assert bucket.balance == 20


def test_a_charge_is_a_debt_that_outlives_the_lease(bucket):
    bucket.fill(1)
    bucket.add(-40)
    assert bucket.time_to(10) == pytest.approx(4, abs=1e-5)
    bucket.empty()
    assert (bucket.available, bucket.time_to(10)) == (-30, math.inf)


def test_a_refund_stops_at_the_top(bucket):
    bucket.add(500)
    assert bucket.available == 20


@pytest.mark.parametrize("amount", [0.3, 1.0, 1234.567, 1e17 / 3])
@pytest.mark.parametrize("rate", [0.1 / 3, 0.07, 1 / 9])
def test_rounding_never_leaves_a_request_just_short(rate, amount):
    bucket = Bucket("tokens", 0.0)
    bucket.burst = 1.0
    bucket.set_rate(rate)
    bucket.set_head(amount)
    bucket.fill(2 * amount / rate)
    assert bucket.covers(amount)


def test_permits_that_come_with_a_grant_fill_it_no_further_than_the_top(bucket):
    bucket.set_rate(15.0, 25.0)
    assert (bucket.available, bucket.returned) == (25, 0)
    bucket.set_rate(16.0, 10.0)
    assert (bucket.available, bucket.returned) == (32, 0)


def test_savings_that_a_gift_replaces_are_not_returned(bucket):
    bucket.expect(50.0, 0.0)
    bucket.fill(10.0)
    bucket.set_rate(20.0, 20.0)
    assert (bucket.available, bucket.returned) == (50, 0)


def test_permits_are_not_returned_once_their_room_is_back_or_the_lease_is_over(bucket):
    bucket.fill(10.0)
    bucket.set_rate(2.0)
    bucket.set_rate(7.0)
    assert (bucket.available, bucket.returned) == (4, 16 - 10)
    bucket.empty()
    assert bucket.returned == 0
