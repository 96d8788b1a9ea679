"""Worked examples for the reference. Each expected time comes from the arithmetic beside it."""

import pytest

from commonpool import _config as config
from commonpool_broker.simulation.reference import Arrival, Reference

FOR_EVER = 1e6


def call(at, amount, tenant="a", wait=0.0, key=""):
    return Arrival(at, tenant, amount if isinstance(amount, dict) else {"n": amount}, wait, key)


def decide(resources, *calls, settings=""):
    """When each call is admitted, or None."""
    text = f"pools: {{p: {{policy: level, resources: {{{resources}}}, {settings}}}}}"
    Reference(config.parse(text.encode(), "pools")["p"]).decide(sorted(calls, key=lambda c: c.at))
    return [None if c.admitted_at is None else round(c.admitted_at, 6) for c in calls]


def test_the_bucket_starts_full_and_fills_at_the_capacity():
    calls = call(0, 20), call(0.4, 5), call(0.5, 5), call(60, 20), call(60, 1)
    assert decide("n: 10/s", *calls, settings="burst: 2s") == [0, None, 0.5, 60, None]


def test_callers_of_one_tenant_go_in_order_of_arrival():
    calls = call(0, 10), call(0, 8, wait=5), call(0.1, 1, wait=5), call(0.5, 1)
    assert decide("n: 10/s", *calls) == [0, 0.8, 0.9, None]


def test_a_call_that_cannot_go_by_its_deadline_holds_nobody_back():
    assert decide("n: 10/s", call(0, 10), call(0, 9, wait=0.5), call(0.1, 1)) == [0, None, 0.1]


def test_a_request_larger_than_the_bucket_leaves_a_debt():
    # The bucket of 10 goes to -20, and is at 1 after 2.1 s. Over 600 would have to be saved for.
    calls = call(0, 601), call(0, 30), call(0, 1, wait=5)
    assert decide("n: 600/min", *calls) == [None, 0, 2.1]


def test_amounts_are_taken_together_or_not_at_all():
    calls = call(0, {"m": 2}), call(0, {"n": 10, "m": 1}), call(0, {"n": 10})
    assert decide("n: 10/s, m: 2/s", *calls) == [0, None, 0]


def test_a_tenant_at_its_max_holds_nobody_back():
    calls = call(0, 2), call(0, 2, wait=5), call(0.1, 3, "b")
    assert decide("n: 10/s", *calls, settings="tenants: {a: {max: {n: 2/s}}}") == [0, 1, 0.1]


def test_a_call_that_does_not_wait_cannot_pass_one_that_waits_for_the_max():
    calls = call(0, 2), call(0, 2, wait=5), call(0.5, 1)
    assert decide("n: 10/s", *calls, settings="tenants: {a: {max: {n: 2/s}}}") == [0, 1, None]


@pytest.mark.parametrize(
    ("tenants", "part"),
    [("a: {weight: 1}", 1 / 2), ("a: {weight: 3}", 3 / 4), ("a: {min: {n: 9/s}}", 9 / 10)],
)
def test_waiting_tenants_go_by_weight_after_their_min(tenants, part):
    calls = [call(0, 1, tenant, FOR_EVER) for _ in range(1100) for tenant in "ab"]
    times = decide("n: 10/s", *calls, settings=f"tenants: {{{tenants}}}")
    # The pool earns 900 in these 90 s.
    assert sum(10 < time <= 100 for time in times[::2]) == pytest.approx(900 * part, abs=2)


@pytest.mark.parametrize(
    ("quota", "back_at"), [("5/min", 110), ("{amount: 5/min, resets: UTC}", 60)]
)
def test_a_spent_quota_comes_back_with_its_window(quota, back_at):
    calls = call(50, 5), call(55, 1), call(55, 1, wait=100), call(200, 6, wait=FOR_EVER)
    assert decide(f"n: {{capacity: 10/s, quotas: [{quota}]}}", *calls) == [50, None, back_at, None]


def test_a_tenant_s_quota_is_its_own():
    calls = call(0, 3), call(1, 1), call(1, 1, "b")
    assert decide("n: 10/s", *calls, settings="tenants: {a: {quotas: {n: 3/min}}}") == [0, None, 1]


def test_a_spent_key_waits_aside():
    calls = call(0, 3, key="x"), call(1, 1, wait=100, key="x"), call(2, 3, key="y"), call(2, 7)
    assert decide("n: {capacity: 10/s, per_key: 3/min}", *calls) == [0, 60, 2, 2]


def test_others_leave_a_modest_tenant_its_stock():
    # Its share of the bucket is 50, so its stock is 25. That leaves 75, of which 60 go first.
    calls = call(0, 10, "modest"), call(5, 60), call(5, 20), call(5, 15), call(5, 10, "modest")
    assert decide("n: 100/s", *calls) == [0, 5, None, 5, 5]


def test_a_debt_does_not_touch_a_modest_tenant_s_stock():
    calls = call(0, 10, "modest"), call(5, 500), call(5.1, 10, "modest"), call(5.1, 10)
    assert decide("n: 6000/min", *calls) == [0, 5, 5.1, None]


def test_a_bucket_too_small_for_a_request_of_each_is_first_come_first_served():
    calls = call(0, 20, "modest"), call(5, 90), call(5, 20, "modest")
    assert decide("n: 100/s", *calls) == [0, 5, None]
