"""Plans, usage, shadows, scopes and turns, as a caller of any kind of limiter sees them."""

import math

import pytest

import commonpool
from commonpool import UsageError
from tests.live import eventually
from tests.sdk.limiter.contract.helpers import (
    DAY,
    FAST,
    HOUR,
    PATIENCE,
    admission,
    on,
    per_key,
    refusal,
)

UNLIMITED = {"capacity": "unlimited", "per_key": "2/h"}
PLANS = {
    "plans": {"pro": {"n": ["4/h", "5/d"]}, "staff": {"n": "unlimited"}, "barred": {"n": "0/h"}}
}


def counts(caller, **key):
    return {each.limit: (each.used, each.left) for each in caller.usage(timeout=PATIENCE, **key)}


class TestPlans:
    @on(PLANS, n=UNLIMITED)
    def test_a_count_outlives_a_change_of_plan(self, join):
        one, other = join(), join()
        one.take(2, key="ann")
        assert refusal(other, key="ann", retry_after=HOUR).limit == "2/h"
        assert admission(other, 2, key="ann", plan="pro").remaining == {"n": 0}
        assert refusal(one, key="ann", plan="pro", retry_after=HOUR).limit == "4/h"
        one.take(1000, key="ann", plan="staff")
        assert counts(other, key="ann", plan="pro") == {"4/h": (1004, 0), "5/d": (1004, 0)}
        other.take(2, key="bob")

    @on(PLANS, n=UNLIMITED)
    def test_a_refusal_under_one_plan_is_not_remembered_for_another(self, limiter):
        limiter.take(2, key="ann")
        assert limiter.check(key="ann", timeout=PATIENCE).reason == "key"
        assert limiter.check(key="ann", plan="pro", timeout=PATIENCE)

    @on(PLANS, n=UNLIMITED)
    def test_a_plan_that_is_unknown_or_has_no_key_is_an_error(self, limiter):
        with pytest.raises(UsageError, match='no plan "Pro"; did you mean "pro"'):
            limiter.check(key="ann", plan="Pro")
        with pytest.raises(UsageError, match="limits a key, and the call has none"):
            limiter.take(plan="pro")
        assert counts(limiter, key="ann") == {"2/h": (0, 2)}

    @on(PLANS, n=UNLIMITED)
    def test_a_limit_of_zero_is_a_refusal_with_no_end(self, limiter):
        decision = limiter.check(key="ann", plan="barred", timeout=PATIENCE)
        assert (bool(decision), decision.reason, decision.limit) == (False, "key", "0/h")
        assert decision.retry_after == math.inf

    @on({}, n={"capacity": "unlimited", "quotas": "1e12/d"})
    def test_an_unlimited_capacity_leaves_only_the_quota(self, limiter):
        limiter.take(4e11)
        limiter.take(6e11)
        assert refusal(limiter, 1e6, retry_after=DAY).reason == "quota"


class TestDebts:
    @on(a=per_key("2/h"), b=per_key("2/h"))
    def test_a_key_that_is_over_one_limit_is_refused_whatever_it_takes(self, limiter):
        limiter.take({"a": 2}, key="ann")
        assert admission(limiter, {"b": 1}, key="ann").remaining == {"a": 0, "b": 1}
        limiter.adjust({"a": 1}, key="ann")
        assert refusal(limiter, {"b": 1}, key="ann", retry_after=HOUR).resource == "a"
        assert admission(limiter, 0, key="ann").remaining == {"a": 0, "b": 1}


class TestUsage:
    @on({}, n={**UNLIMITED, "quotas": "10/d"})
    def test_it_spends_nothing_and_has_a_key_s_limits_or_the_pool_s(self, limiter):
        limiter.take(key="ann")
        for _ in range(3):
            assert counts(limiter, key="ann") == {"2/h": (1, 1)}
        [hourly] = limiter.usage(key="ann", timeout=PATIENCE)
        assert (hourly.resource, hourly.resets_in) == ("n", pytest.approx(HOUR, abs=PATIENCE + 15))
        assert counts(limiter) == {"10/d": (1, 9)}
        limiter.take(key="ann")


class TestShadows:
    @on({}, n={"capacity": FAST, "per_key": ["4/h", {"amount": "2/h", "shadow": True}]})
    def test_a_shadow_says_what_it_would_refuse_and_refuses_nothing(self, limiter):
        decisions = [limiter.check(key="ann", timeout=PATIENCE) for _ in range(5)]
        assert [(bool(each), each.shadowed, each.limit) for each in decisions] == [
            *[(True, False, None)] * 2,
            *[(True, True, "2/h")] * 2,
            (False, False, "4/h"),
        ]
        assert [each.remaining["n"] for each in decisions] == [3, 2, 1, 0, 0]
        assert counts(limiter, key="ann") == {"4/h": (4, 0)}


class TestScope:
    @on(PLANS, n=UNLIMITED)
    def test_it_fills_in_what_a_call_leaves_out(self, limiter):
        with commonpool.scope(key="ann", plan="pro"):
            limiter.take(3)
            with commonpool.scope(key="bob", plan="pro"):
                limiter.take(4)
            # Another key does not get this one's plan.
            assert admission(limiter, key="cy").remaining == {"n": 1}
            with commonpool.scope(key="dee"):
                assert admission(limiter).remaining == {"n": 1}
            limiter.adjust(-1)
            with commonpool.scope(key=None):
                limiter.take(100)
            assert counts(limiter)["4/h"] == (2, 2)
        assert [counts(limiter, key=key)["2/h"][0] for key in ("ann", "bob", "cy")] == [2, 4, 1]

    @on(n=per_key("2/h"))
    def test_a_pool_with_no_plans_passes_over_a_scope_s(self, limiter):
        with commonpool.scope(key="ann", plan="pro"):
            limiter.take(2)
            assert limiter.check(timeout=PATIENCE).limit == "2/h"


def order_served(caller, calls):
    """Queues the calls in turn behind a debt, and then refunds enough for one at a time."""
    caller.take(1)
    waits = {}
    for name, customer in calls.items():
        waits[name] = caller.start(1, **customer)
        # Each call that has reached the queue adds an hour to the wait of the last in line.
        refusal(caller, retry_after=(1 + len(waits)) * HOUR)
    served = []
    while waits:
        caller.adjust(-1)
        served.append(eventually(lambda: next((n for n in waits if waits[n].done()), None)))
        waits.pop(served[-1]).result()
    return served


class TestTurns:
    @on(n="1/h")
    def test_the_higher_priority_goes_first(self, limiter):
        calls = {"plain": {}, "more": {"priority": 1}, "urgent": {"priority": 5}}
        assert order_served(limiter, calls) == ["urgent", "more", "plain"]

    @on(n="1/h")
    def test_keys_take_turns_in_a_pool_with_no_per_key(self, limiter):
        calls = {name: {"key": name[0]} for name in ("a1", "a2", "a3", "b1", "b2")}
        assert order_served(limiter, calls) == ["a1", "b1", "a2", "b2", "a3"]
