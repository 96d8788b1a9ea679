"""Scopes, the turns of keys, and the most frequent keys."""

import asyncio
import enum
import random
import threading
from collections import Counter

import pytest

import commonpool
from commonpool import UsageError
from commonpool._base.customers import customer_of
from commonpool._base.frequent import Frequent
from commonpool._base.turns import Turns


def test_threads_and_tasks_each_have_their_own_scope():
    async def task(key):
        with commonpool.scope(key=key):
            await asyncio.sleep(0)
            return await asyncio.to_thread(lambda: customer_of()[:3])

    async def main():
        return await asyncio.gather(task("ann"), task("bob"))

    def thread():
        with commonpool.scope(key="cy"):
            barrier.wait()
            barrier.wait()

    barrier, other = threading.Barrier(2, timeout=30), threading.Thread(target=thread)
    other.start()
    barrier.wait()
    with commonpool.scope(plan="pro", priority=2):
        assert asyncio.run(main()) == [("ann", "pro", 2), ("bob", "pro", 2)]
        assert customer_of(priority=0)[:3] == ("", "pro", 0)
    barrier.wait()
    other.join()
    assert customer_of()[:3] == ("", "", 0)


def test_a_plan_may_be_a_member_of_an_enum_of_strings():
    plans = enum.Enum("Plans", {"PRO": "pro"}, type=str)
    assert repr(customer_of("ann", plans.PRO).plan) == "'pro'"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"key": 7}, "the key is int"),
        ({"key": ""}, "give a string of 1 to 1,024 bytes"),
        ({"plan": "a\n"}, "the plan"),
        ({"priority": "high"}, "give a whole number from -1,000,000 to 1,000,000"),
        ({"priority": True}, "give a whole number"),
        ({"priority": 10**7}, "give a whole number"),
    ],
)
def test_a_bad_scope_is_refused_as_it_is_entered(given, cause):
    with pytest.raises(UsageError, match=cause), commonpool.scope(**given):
        pytest.fail("it was entered")


def serve(turns, count, cost=lambda item: 1.0):
    served = []
    for _ in range(count):
        served.append(turns.first)
        turns.remove(served[-1], cost(served[-1]))
    return served


def test_keys_get_equal_amounts_whatever_the_size_of_their_calls():
    turns = Turns()
    for number in range(100):
        for key in ("large", "small"):
            turns.add((key, number), 0, key, number)
    served = serve(turns, 50, lambda item: 4.0 if item[0] == "large" else 1.0)
    assert Counter(key for key, _ in served) == {"large": 10, "small": 40}
    assert [number for key, number in served if key == "small"] == list(range(40))


def test_a_stream_of_new_keys_does_not_starve_an_old_one_or_fill_memory():
    turns, served = Turns(), []
    for number in range(10_000):
        turns.add(("old", number), 0, "old", 0.0)
    for number in range(10_000):
        if not served or served[-1][0] == "new":
            turns.add(("new", number), 0, number, 1.0)
        served += serve(turns, 1)
    assert 2000 < sum(key == "old" for key, _ in served) <= 5001
    assert len(turns._turns) <= 2048


@pytest.mark.parametrize("seed", range(3))
def test_the_frequent_keys_are_kept_among_any_number_of_others(seed):
    rng, frequent = random.Random(seed), Frequent(20)
    keys = ["a"] * 3000 + ["b"] * 1500 + [str(number) for number in range(15_000)]
    rng.shuffle(keys)
    for key in keys:
        frequent.add(key)
        assert len(frequent.counts) <= 40
    (first, of_first), (second, of_second) = frequent.most(2)
    assert (first, second) == ("a", "b")
    # Misra and Gries bound the error by the total over the size.
    assert 3000 - len(keys) / 20 <= of_first <= 3000
    assert 1500 - len(keys) / 20 <= of_second <= 1500
