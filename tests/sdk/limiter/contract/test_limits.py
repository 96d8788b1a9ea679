"""Rates, quotas, keys and their reasons, as a caller of any kind of limiter sees them."""

import contextlib
import inspect
import logging
import math
import time

import pytest

from commonpool import ClosedError, Decision, UsageError, WaitTimeoutError
from tests.live import eventually
from tests.sdk.limiter.contract.helpers import (
    DAY,
    FAST,
    HOUR,
    PATIENCE,
    admission,
    on,
    per_key,
    quota,
    refusal,
    timeout_of,
    times_out,
    why,
)


class TestRates:
    @on(n="10/h")
    def test_the_first_request_goes_at_once_and_the_next_waits_for_its_rate(self, limiter):
        assert limiter.acquire(timeout=PATIENCE) is None
        assert limiter.try_acquire() is False
        assert refusal(limiter, retry_after=360).remaining == {"n": 0}

    @on(n="10/h")
    def test_try_acquire_takes_what_it_admits(self, limiter):
        assert eventually(lambda: limiter.try_acquire(2.5)) is True
        refusal(limiter, retry_after=2.5 * 360)

    @on(n="10/h")
    def test_check_takes_what_it_admits(self, limiter):
        decision = admission(limiter, {"n": 3})
        assert isinstance(decision, Decision)
        assert (decision.allowed, decision.retry_after, decision.remaining) == (True, 0, {"n": 0})
        assert refusal(limiter, retry_after=3 * 360).allowed is False

    @on(n="10/h")
    def test_an_acquire_with_no_time_takes_what_is_there(self, limiter):
        def acquired():
            with contextlib.suppress(WaitTimeoutError):
                return limiter.acquire(timeout=0) is None

        eventually(acquired)
        refusal(limiter, retry_after=360)

    @on(n="10/h")
    def test_a_request_for_nothing_is_admitted_by_a_pool_in_debt(self, limiter):
        limiter.take(10)
        for nothing in (0, {"n": 0}, {}):
            limiter.acquire(nothing, timeout=0)
            assert limiter.try_acquire(nothing)
            assert limiter.check(nothing)

    @on(n="500/s")
    def test_a_caller_waits_for_permits_to_be_earned(self, limiter):
        limiter.take(500)
        limiter.take(5)

    @on(n="0/s")
    def test_a_rate_of_zero_admits_nothing(self, limiter):
        assert not limiter.try_acquire()
        refusal(limiter, retry_after=math.inf)
        times_out(limiter, match="too few permits")

    @on(n="10/h")
    def test_a_timeout_says_what_the_pool_earns(self, limiter, pool):
        limiter.take()
        for timeout in (0, 0.005):
            with pytest.raises(TimeoutError, match=f"from pool '{pool}' within {timeout} s"):
                limiter.acquire(timeout=timeout)
        times_out(limiter, match="rate of 10/h for 'n' had too few permits")

    @on(n="10/h")
    def test_refusals_and_timeouts_take_nothing(self, limiter):
        limiter.take()
        assert not limiter.try_acquire(5)
        times_out(limiter, 5, match="too few permits")
        refusal(limiter, retry_after=360)
        limiter.adjust(-1)
        limiter.take()

    @on(n="10/h")
    def test_two_clients_share_one_bucket(self, join):
        one, other = join(), join()
        one.take(4)
        refusal(other, retry_after=4 * 360)


class TestSeveralResources:
    @on(requests="10/h", tokens="1000/h")
    def test_the_slowest_resource_sets_the_time_to_retry(self, limiter):
        limiter.take({"requests": 1, "tokens": 500})
        refusal(limiter, {"requests": 1, "tokens": 1}, retry_after=1800)

    @on(requests="10/h", tokens="20/h")
    def test_the_default_is_one_of_each(self, limiter):
        limiter.take()
        refusal(limiter, {"requests": 1}, retry_after=360)
        refusal(limiter, {"tokens": 1}, retry_after=180)

    @on(requests="10/h", tokens="1000/h")
    def test_all_are_taken_or_none(self, limiter):
        both = {"requests": 1, "tokens": 1}
        limiter.take({"tokens": 1000})
        assert not limiter.try_acquire(both)
        times_out(limiter, both, match="too few permits")
        limiter.take({"requests": 1})
        refusal(limiter, {"requests": 1}, retry_after=360)

    @on(requests=quota("5/h"), tokens=quota("100/h"))
    def test_a_spent_quota_costs_the_other_resource_nothing(self, limiter):
        limiter.take({"requests": 1, "tokens": 100})
        refused = refusal(limiter, {"requests": 1, "tokens": 1}, retry_after=HOUR)
        assert refused.remaining == {"requests": 4, "tokens": 0}
        limiter.take({"requests": 4})

    @on(requests=quota("5/h"), tokens=quota("100/h"))
    def test_one_adjustment_can_charge_one_and_refund_another(self, limiter):
        limiter.take({"requests": 1, "tokens": 100})
        limiter.adjust({"requests": 2, "tokens": -30})
        refused = refusal(limiter, {"requests": 3}, retry_after=HOUR)
        assert refused.remaining == {"requests": 2, "tokens": 30}


class TestLargeRequests:
    @on(n="1000/h")
    def test_the_amount_as_written_goes_at_once_and_leaves_a_debt(self, limiter):
        limiter.take(1000)
        refusal(limiter, retry_after=HOUR)

    @on(n="0.1/h")
    def test_one_permit_goes_at_once_however_slow_the_rate(self, limiter):
        limiter.take(1)
        refusal(limiter, retry_after=10 * HOUR)

    @on(n="10/h")
    def test_a_larger_request_waits_while_the_pool_saves_the_rest(self, limiter):
        refusal(limiter, 15, retry_after=5 * 360)
        times_out(limiter, 15, match="too few permits")

    @on(n="10/h")
    def test_a_request_that_the_pool_saves_for_holds_nobody_back(self, join):
        large, small = join(), join()
        waiting = large.start(15)
        refusal(large, 15, retry_after=5 * 360)
        small.take()
        assert not waiting.done()

    @on(n="100/s")
    def test_a_larger_request_goes_once_it_is_saved_for(self, limiter):
        limiter.take(110)


class TestAdjust:
    @on(n="10/h")
    def test_a_charge_delays_every_client_until_it_is_refunded(self, join):
        one, other = join(), join()
        one.take()
        one.adjust(4)
        one.adjust(-4.5)
        refusal(other, retry_after=180)
        one.adjust(-0.5)
        one.take()

    @on(n="10/h")
    def test_the_time_to_retry_includes_a_charge(self, join):
        one, other = join(), join()
        one.take()
        one.adjust(4)
        refusal(one, retry_after=5 * 360)
        refusal(other, retry_after=5 * 360)

    @on(n="10/h")
    def test_a_refund_repays_a_debt_for_every_client(self, join):
        one, other = join(), join()
        one.take(10)
        one.adjust(-4)
        refusal(other, retry_after=6 * 360)
        one.adjust(-6)
        admission(other)

    @on(n="10/h")
    def test_a_client_cannot_refund_what_another_took(self, join):
        one, other = join(), join()
        one.take(5)
        other.adjust(-5)
        refusal(other, retry_after=5 * 360)

    @on(n="10/h")
    def test_a_refund_of_more_than_was_taken_is_no_credit(self, limiter):
        limiter.take()
        limiter.adjust(-100)
        limiter.take(2)
        refusal(limiter, retry_after=2 * 360)


class TestPauses:
    @on(n=FAST)
    @pytest.mark.parametrize("call", ["pause", "throttled"])
    def test_a_pause_stops_only_this_client_and_a_shorter_one_does_not_end_it(self, join, call):
        paused, other = join(), join()
        for seconds in (HOUR, 0):
            getattr(paused, call)(seconds)
        assert not paused.try_acquire()
        assert refusal(paused, retry_after=HOUR).remaining == {"n": 0}
        times_out(paused, match=r"paused for 3\d{3}\.\d s more")
        other.take()

    @on(n=quota("100/h"))
    @pytest.mark.parametrize("call", ["pause", "throttled"])
    def test_a_caller_waits_out_a_pause_which_costs_a_quota_nothing(self, limiter, call):
        limiter.take(40)
        getattr(limiter, call)(0.01)
        limiter.take(60)

    @on(n=per_key("1/h"))
    def test_a_pause_costs_a_key_nothing(self, join):
        paused, other = join(), join()
        paused.throttled(HOUR)
        refusal(paused, key="ann", retry_after=HOUR)
        other.take(key="ann")


class TestDecorators:
    @on(n="10/h")
    def test_a_function_acquires_before_each_call_and_keeps_its_name(self, limiter):
        @limiter.limiter
        def add(a, b=1):
            """Adds."""
            return a + b

        assert add(1, b=5) == 6
        assert (add.__name__, add.__doc__) == ("add", "Adds.")
        assert str(inspect.signature(add)) == "(a, b=1)"
        refusal(limiter, retry_after=360)

    @on(n="10/h")
    def test_an_async_function_acquires_when_it_is_awaited(self, limiter):
        @limiter.limiter(2, timeout=PATIENCE)
        async def double(number):
            return 2 * number

        assert inspect.iscoroutinefunction(double)
        assert limiter.finish(double(21)) == 42
        refusal(limiter, retry_after=2 * 360)

    @on(n="10/h")
    def test_after_a_timeout_the_function_is_not_called(self, limiter):
        calls = []
        limiter.limiter({"n": 6}, timeout=PATIENCE)(calls.append)("first")
        with pytest.raises(WaitTimeoutError):
            limiter.limiter(timeout=0)(calls.append)("second")
        assert calls == ["first"]

    @on(n="10/h")
    def test_a_function_that_raises_has_spent_its_permits(self, limiter):
        with pytest.raises(ZeroDivisionError):
            limiter.limiter(lambda: 1 / 0)()
        refusal(limiter, retry_after=360)

    @on(n=FAST)
    def test_a_mistake_shows_where_it_is_written(self, limiter):
        async def stream():
            yield

        for decorate in (
            lambda: limiter.limiter({"tokens": 1}),
            lambda: limiter.limiter(-1),
            lambda: limiter.limiter(timeout=-1),
            lambda: limiter.limiter(1)("text"),
            lambda: limiter.limiter(stream),
        ):
            with pytest.raises(UsageError):
                decorate()


class TestQuotas:
    @on(n=quota("5/h"))
    def test_a_spent_quota_refuses_every_client_and_says_when_it_is_back(self, join):
        one, other = join(), join()
        one.take(3)
        other.take(2)
        assert refusal(one, retry_after=HOUR).remaining == {"n": 0}
        assert not other.try_acquire()
        times_out(other, match="quota is spent, that of 5/h for 'n', and has enough again in 3,")

    @on(n=quota("5/h"))
    def test_what_is_left_can_go_to_a_smaller_request(self, limiter):
        limiter.take(3)
        assert refusal(limiter, 3, retry_after=HOUR).remaining == {"n": 2}
        assert admission(limiter, 2).remaining == {"n": 0}

    @on(n=quota("10/h", "5/d"))
    def test_the_tightest_of_several_quotas_decides(self, limiter):
        limiter.take(5)
        refusal(limiter, retry_after=DAY)

    @on(n=quota("2/s"))
    def test_a_caller_waits_for_a_window_to_slide(self, limiter):
        limiter.take(2)
        limiter.take(2)

    @on(n=quota({"amount": "5/month", "resets": "UTC"}))
    def test_a_calendar_s_quota_is_back_when_the_next_period_begins(self, limiter):
        limiter.take(5)
        retry_after = eventually(lambda: (s := limiter.check().retry_after) > 1 and s)
        back = time.gmtime(time.time() + retry_after + PATIENCE)
        assert (back.tm_mday, back.tm_hour, back.tm_min) == (1, 0, 0)

    @on(n=quota("5/h"))
    def test_a_request_larger_than_a_whole_quota_is_a_mistake(self, limiter, pool):
        with pytest.raises(UsageError, match=f"more than a whole quota of pool '{pool}'"):
            limiter.take(6)
        assert not limiter.try_acquire(6)
        refusal(limiter, 6, retry_after=math.inf)
        limiter.take(5)

    @on(n={"capacity": "10/h", "quotas": ["5/d"]})
    def test_it_is_a_mistake_even_while_the_rate_is_spent(self, limiter):
        limiter.take()
        with pytest.raises(UsageError, match="more than a whole quota"):
            limiter.take(6)

    @on(n={"capacity": "10/h", "quotas": ["5/d"]})
    def test_a_refusal_by_the_rate_costs_the_quota_nothing(self, limiter):
        limiter.take()
        refusal(limiter, 4, retry_after=360)
        limiter.adjust(-1)
        limiter.take(5)

    @on(n=quota("5/h"))
    def test_a_refund_goes_back_to_the_quota(self, join):
        one, other = join(), join()
        one.take(5)
        one.adjust(-2)
        admission(other, 2)
        refusal(one, retry_after=HOUR)

    @on(n=quota("5/h"))
    def test_a_client_cannot_refund_what_another_spent(self, join):
        one, other = join(), join()
        one.take(4)
        other.take(1)
        other.adjust(-5)
        other.take(1)
        refusal(other, retry_after=HOUR)

    @on(n=quota("5/h"))
    def test_a_charge_counts_even_past_the_quota(self, limiter):
        limiter.take(4)
        limiter.adjust(3)
        limiter.adjust(-2)
        assert refusal(limiter, retry_after=HOUR).remaining == {"n": 0}
        limiter.adjust(-1)
        limiter.take()

    @on(n=quota("5/h"))
    def test_one_charge_counts_for_at_most_the_quota(self, limiter):
        limiter.take()
        limiter.adjust(1000)
        refusal(limiter, retry_after=HOUR)
        limiter.adjust(-5)
        limiter.take(4)


class TestKeys:
    @on(requests=per_key("3/h"), tokens=per_key("1000/h"))
    def test_a_key_is_any_text_and_is_counted_across_clients(self, join):
        first, second, one = join(), join(), {"requests": 1}
        for key in ("customer-42", "{a}:b \n\0 größe 🙂", "x" * 1024):
            for caller in (first, second, first):
                caller.take({"requests": 1, "tokens": 100}, key=key)
            refused = refusal(second, one, key=key, retry_after=HOUR)
            assert refused.remaining == {"requests": 0, "tokens": 700}
            assert not second.try_acquire(one, key=key)
            times_out(second, one, key=key, match="has spent its limit of")
            second.take(one, key=key[:-1])

    @on(n=per_key("5/h"))
    def test_check_says_what_the_key_has_left(self, limiter):
        assert admission(limiter, 2, key="ann").remaining == {"n": 3}
        assert refusal(limiter, 4, key="ann", retry_after=HOUR).remaining == {"n": 3}
        assert admission(limiter, 3, key="ann").remaining == {"n": 0}

    @on(n=per_key("2/h"))
    def test_a_call_with_no_key_counts_only_for_the_pool(self, limiter):
        limiter.take(100)
        limiter.take(2, key="ann")
        limiter.take(100)

    @on(n=per_key("10/h", "5/d"))
    def test_the_tightest_of_a_key_s_quotas_decides(self, limiter):
        limiter.take(5, key="ann")
        refusal(limiter, key="ann", retry_after=DAY)

    @on(n=per_key("2/h"))
    def test_a_request_larger_than_a_key_s_whole_quota_is_a_mistake(self, limiter, pool):
        with pytest.raises(UsageError, match=f"more than a key's whole limit in pool '{pool}'"):
            limiter.take(3, key="ann")
        assert not limiter.try_acquire(3, key="ann")
        assert refusal(limiter, 3, key="ann", retry_after=math.inf).remaining["n"] <= 2
        limiter.take(2, key="ann")

    @on(n=per_key("2/h"))
    def test_it_is_a_mistake_even_for_a_key_that_was_just_refused(self, limiter):
        limiter.take(2, key="ann")
        refusal(limiter, key="ann", retry_after=HOUR)
        with pytest.raises(UsageError, match="more than a key's whole limit"):
            limiter.acquire(3, timeout=2, key="ann")

    @on(n={"capacity": "10/h", "per_key": ["2/h"]})
    def test_it_is_a_mistake_even_while_the_rate_is_spent(self, limiter):
        limiter.take()
        with pytest.raises(UsageError, match="more than a key's whole limit"):
            limiter.acquire(3, timeout=2, key="ann")

    @on(n=per_key("1000/h"))
    def test_a_key_s_estimate_can_be_corrected(self, limiter):
        limiter.take(900, key="ann")
        refusal(limiter, 900, key="ann", retry_after=HOUR)
        limiter.adjust(-800, key="ann")
        limiter.take(500, key="ann")
        limiter.adjust(300, key="ann")
        assert refusal(limiter, 101, key="ann", retry_after=HOUR).remaining == {"n": 100}

    @on(n=per_key("5/h"))
    def test_a_refund_of_more_than_a_key_spent_is_no_credit(self, limiter):
        limiter.take(key="ann")
        limiter.adjust(-100, key="ann")
        assert admission(limiter, 5, key="ann").remaining == {"n": 0}

    @on(n=per_key("5/h"))
    def test_a_charge_counts_in_full_even_past_the_key_s_quota(self, limiter):
        limiter.take(key="ann")
        limiter.adjust(20, key="ann")
        limiter.adjust(-16, key="ann")
        refusal(limiter, key="ann", retry_after=HOUR)
        limiter.adjust(-4, key="ann")
        limiter.take(4, key="ann")

    @on(n=per_key("5/h"))
    def test_one_client_can_refund_a_key_that_another_charged(self, join):
        one, other = join(), join()
        one.take(5, key="ann")
        other.adjust(-2, key="ann")
        other.take(2, key="ann")

    @on(n={"capacity": FAST, "quotas": ["5/d"], "per_key": ["3/h"]})
    def test_a_refused_key_costs_the_pool_nothing(self, limiter):
        limiter.take(3, key="ann")
        refusal(limiter, 2, key="ann", retry_after=HOUR)
        limiter.take(2, key="bob")
        refusal(limiter, key="bob", retry_after=DAY)

    @on(n={"capacity": "10/h", "per_key": ["3/d"]})
    def test_a_refusal_by_the_pool_costs_the_key_nothing(self, limiter):
        limiter.take()
        refusal(limiter, 3, key="ann", retry_after=360)
        times_out(limiter, 3, key="ann", match="too few permits")
        limiter.adjust(-1)
        limiter.take(3, key="ann")

    @on(n={"capacity": "10/h", "per_key": ["1/d"]})
    def test_a_key_that_is_spent_says_so_while_the_pool_is_spent_too(self, limiter):
        limiter.take(key="ann")
        refusal(limiter, key="ann", retry_after=DAY)

    @on(n=FAST)
    def test_a_key_in_a_pool_that_counts_none_is_warned_of_once(self, limiter, pool, caplog):
        with caplog.at_level(logging.WARNING, "commonpool"):
            for _ in range(2):
                limiter.take(key="ann")
        assert caplog.messages == [f"pool '{pool}' has no per_key, so key= limits nothing"]

    @on(n=per_key("3/h"))
    def test_try_acquire_with_a_key_refuses_to_block_an_event_loop(self, limiter):
        async def on_the_loop():
            limiter.limiter.try_acquire(key="ann")

        with pytest.raises(UsageError, match="would block the event loop"):
            limiter.finish(on_the_loop())


class TestReasons:
    @on(n=FAST)
    def test_an_admission_has_none(self, limiter):
        assert why(admission(limiter)) == (None, None, None)

    @on(plenty=FAST, scarce="10/h")
    def test_a_rate_is_named_with_its_resource(self, limiter):
        limiter.take()
        assert why(refusal(limiter, retry_after=360)) == ("rate", "scarce", "10/h")
        error = timeout_of(limiter)
        assert why(error) == ("rate", "scarce", "10/h")
        assert error.retry_after == pytest.approx(360, abs=PATIENCE)

    @on(n=quota("3/h", "2/d"))
    def test_the_quota_that_refuses_is_named(self, limiter):
        limiter.take(2)
        assert why(refusal(limiter, retry_after=DAY)) == ("quota", "n", "2/d")
        assert why(timeout_of(limiter)) == ("quota", "n", "2/d")

    @on(requests=per_key("9/h"), tokens=per_key("1k/h", "5k/d"))
    def test_a_timeout_names_the_resource_the_limit_and_the_key(self, limiter):
        amounts = {"requests": 1, "tokens": 600}
        limiter.take(amounts, key="ann")
        error = timeout_of(limiter, amounts, key="ann")
        assert why(error) == ("key", "tokens", "1k/h")
        assert all(word in str(error) for word in ("'tokens'", "1k/h", "'ann'"))
        assert error.retry_after == pytest.approx(HOUR, abs=PATIENCE)

    @on(n={"capacity": "1/h", "per_key": ["1/min"]})
    def test_of_two_limits_the_one_that_refuses_for_longer_is_named(self, limiter):
        limiter.take(key="ann")
        assert why(refusal(limiter, key="ann", retry_after=HOUR)) == ("rate", "n", "1/h")

    @on(n=FAST)
    def test_a_pause_is_named(self, limiter):
        limiter.pause(HOUR)
        assert why(refusal(limiter, retry_after=HOUR)) == ("paused", None, None)
        assert why(timeout_of(limiter)) == ("paused", None, None)

    @on(n=per_key("3/h"))
    def test_a_check_for_nothing_says_what_a_key_has_left(self, join):
        one, other = join(), join()
        one.take(key="ann")
        for caller in (one, other):
            assert admission(caller, 0, key="ann").remaining == {"n": 2}
        assert admission(other, 0, key="bob").remaining == {"n": 3}

    @on(n=quota("5/h"))
    def test_a_check_for_nothing_says_what_the_pool_has_left(self, limiter):
        limiter.take(2)
        eventually(lambda: limiter.check(0).remaining == {"n": 3}, PATIENCE)

    @on(n={"capacity": FAST, "quotas": ["100/d"], "per_key": ["10/d"]})
    def test_the_pool_counts_a_charge_only_as_far_as_its_key_allows(self, limiter):
        limiter.take(key="ann")
        limiter.adjust(1e7, key="ann")
        refusal(limiter, key="ann", retry_after=DAY)
        limiter.take(90)
        assert refusal(limiter, retry_after=DAY).reason == "quota"

    @on(n=FAST)
    @pytest.mark.parametrize("timeout", [-1, 0, 0.001, math.nan, "1"])
    def test_a_bad_timeout_is_a_mistake(self, limiter, timeout):
        with pytest.raises(UsageError, match="the timeout is"):
            limiter.check(timeout=timeout)


class TestOrder:
    """A third client's time to retry shows when a caller has joined the queue."""

    @on(n="10/h")
    def test_callers_are_served_in_the_order_that_they_came(self, join):
        one, other, watcher = join(), join(), join()
        one.take(1)
        first = other.start(5)
        refusal(watcher, retry_after=(1 + 5) * 360)
        second = one.start(2)
        refusal(watcher, retry_after=(1 + 5 + 2) * 360)
        one.adjust(-1)
        first.result(PATIENCE)
        assert not second.done()
        other.adjust(-5)
        second.result(PATIENCE)

    @on(plenty=FAST, scarce="10/h")
    def test_nobody_passes_a_caller_that_waits_for_the_rate_of_another_resource(self, join):
        one, other, watcher = join(), join(), join()
        one.take({"scarce": 1})
        waiting = one.start({"scarce": 2})
        refusal(watcher, {"scarce": 1}, retry_after=(1 + 2) * 360)
        times_out(other, {"plenty": 1}, match="too few permits")
        one.adjust({"scarce": -1})
        waiting.result(PATIENCE)
        other.take({"plenty": 1})

    @on(a="10/h", b="10/h")
    def test_a_caller_keeps_what_it_needs_from_later_ones(self, join):
        one, other = join(), join()
        one.take({"a": 1})
        waiting = one.start({"a": 2, "b": 1})
        refusal(other, {"a": 1}, retry_after=(1 + 2) * 360)
        times_out(other, {"b": 1}, match="too few permits")
        one.adjust({"a": -1})
        waiting.result(PATIENCE)

    @on(a="10/h", b="10/h")
    def test_a_caller_that_cannot_be_served_in_time_holds_nobody_back(self, join):
        one, other = join(), join()
        one.take({"a": 10})
        waiting = one.start({"a": 1, "b": 1}, timeout=600)
        refusal(one, {"a": 1}, retry_after=HOUR)
        other.take({"b": 1})
        assert not waiting.done()

    @on(n=quota("5/h"), other=FAST)
    def test_a_caller_that_waits_for_a_quota_holds_back_only_what_that_counts(self, join):
        large, small = join(), join()
        large.take({"n": 2})
        waiting = large.start({"n": 5})

        def is_held_back():
            if decision := small.check({"n": 1}):
                small.adjust({"n": -1})
            return decision.retry_after > HOUR / 2

        eventually(is_held_back, PATIENCE)
        small.take({"other": 1})
        large.adjust({"n": -2})
        waiting.result(PATIENCE)

    @on(n=quota({"amount": "5/month", "resets": "UTC"}))
    def test_a_caller_that_waits_for_a_calendar_holds_nobody_back(self, join):
        large, small = join(), join()
        large.take(2)
        waiting = large.start(5, timeout=None)
        times_out(large, 5, match="a quota is spent")
        small.take(3)
        assert not waiting.done()

    @on(n=per_key("2/h"))
    def test_a_caller_that_waits_for_its_key_holds_nobody_back(self, limiter):
        limiter.take(2, key="ann")
        waiting = limiter.start(key="ann")
        limiter.take(2, key="bob")
        assert not waiting.done()


class TestMistakes:
    @on(n="10/h")
    def test_bad_amounts_are_refused_and_take_nothing(self, limiter):
        for amounts in (-1, math.nan, math.inf, 10**400, "1", True, [1], {"n": -1}, {"n": None}):
            for call in (limiter.try_acquire, limiter.check, limiter.take):
                with pytest.raises(UsageError, match="the amount"):
                    call(amounts)
        for amounts in (None, math.nan, -math.inf, "1"):
            with pytest.raises(UsageError, match="the amount"):
                limiter.adjust(amounts)
        limiter.take()

    @on(requests=FAST, tokens=FAST)
    def test_amounts_must_name_the_pool_s_resources(self, limiter):
        for call in (limiter.try_acquire, limiter.check, limiter.take, limiter.adjust):
            with pytest.raises(UsageError, match="several resources, so name each amount"):
                call(1)
            with pytest.raises(UsageError, match=r"'token'.*'tokens'"):
                call({"token": 1})

    @on(n=FAST)
    def test_bad_times_are_refused(self, limiter):
        for seconds in (-1, math.nan, "1"):
            with pytest.raises(UsageError, match="timeout"):
                limiter.acquire(timeout=seconds)
            with pytest.raises(UsageError, match="the pause"):
                limiter.pause(seconds)
            with pytest.raises(UsageError, match="retry_after"):
                limiter.throttled(seconds)
        limiter.take()

    @on(n=per_key("3/h"))
    def test_a_bad_key_is_refused(self, limiter):
        for key in ("", "x" * 1025, "ö" * 513, "\ud800", 42, b"k"):
            for call in (limiter.try_acquire, limiter.check, limiter.take, limiter.adjust):
                with pytest.raises(UsageError, match="give a string of 1 to 1,024 bytes"):
                    call(1, key=key)

    @on(n=FAST)
    def test_an_unknown_pool_is_named(self, limiter):
        with pytest.raises(UsageError, match="has no pool 'other'"):
            limiter.finish(limiter.client.limiter("other"))

    @on(n=quota("5/h"))
    def test_only_a_limiter_may_join_a_pool_with_quotas(self, limiter, pool):
        with pytest.raises(UsageError, match="has quotas, which only a limiter can count"):
            limiter.finish(limiter.client.join(pool))

    @on(n=per_key("5/h"))
    def test_only_a_limiter_may_join_a_pool_with_keys(self, limiter, pool):
        with pytest.raises(UsageError, match="has quotas, which only a limiter can count"):
            limiter.finish(limiter.client.join(pool))


class TestClosing:
    @on(n=FAST)
    def test_every_call_raises_after_a_close(self, limiter, pool):
        limiter.take()
        for _ in range(2):
            limiter.close()
        for call in (
            limiter.try_acquire,
            limiter.check,
            limiter.take,
            limiter.throttled,
            limiter.limiter(lambda: None),
            lambda: limiter.adjust(1),
            lambda: limiter.pause(1),
            lambda: limiter.finish(limiter.client.limiter(pool)),
        ):
            with pytest.raises(ClosedError):
                call()

    @on(n="10/h")
    def test_a_close_ends_a_wait(self, join):
        one, watcher = join(), join()
        one.take()
        waiting = one.start(2)
        refusal(watcher, retry_after=(1 + 2) * 360)
        one.close()
        with pytest.raises(ClosedError):
            waiting.result(PATIENCE)
