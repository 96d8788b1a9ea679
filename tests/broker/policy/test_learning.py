"""The rule by which a pool follows its provider, in worked examples."""

import math
import random

import pytest

from commonpool_broker.books import documents
from commonpool_broker.model.documents import LEARNED, Learned
from commonpool_broker.policy.learning import after_refusal, fraction, merge, next_step

#: Refused at half the capacity at time 100, and paused for a second.
HALF = Learned(100_000, 100.0, 101.0, 0.45, 0.5)


def test_a_first_refusal_takes_off_a_tenth():
    assert (fraction(None, 7.0), next_step(None, 7.0)) == (1, math.inf)
    assert after_refusal(None, 5.0, 7.0)[1:] == (7.0, 12.0, 0.9, 1.0)
    assert after_refusal(None, math.inf, 7.0).paused_until == 307


@pytest.mark.parametrize(("ran", "factor"), [(0.5, 0.65), (3.0, 3 / 4), (20.0, 0.9)])
def test_the_sooner_a_refusal_comes_the_deeper_the_back_off(ran, factor):
    before = 0.45 + 0.5 * 0.004 * math.floor(ran)
    learned = after_refusal(HALF, 1.0, 101 + ran)
    assert (learned.refused, learned.fraction) == pytest.approx((before, before * factor))
    assert learned.rank > HALF.rank


def test_steps_are_quick_then_careful_then_bold():
    learned = HALF._replace(fraction=0.39)
    after = [fraction(learned, 101.5 + steps) for steps in (-1, 0, 1, 4, 5, 34, 35, 74)]
    assert after == pytest.approx([0.39, 0.39, 0.405, 0.45, 0.452, 0.51, 0.5225, 1])
    assert [next_step(learned, time) for time in (100, 102.5, 175)] == [102, 103, math.inf]


def test_refusals_from_one_moment_count_once_and_the_longest_pause_holds():
    assert after_refusal(HALF, 1.0, 100.1) is after_refusal(HALF, 0.01, 101.05) is HALF
    longer = after_refusal(HALF, 1.0, 100.9)
    assert (longer.paused_until, longer.fraction) == (101.9, 0.45)
    assert longer.rank > HALF.rank
    brief = HALF._replace(paused_until=100.01)
    assert after_refusal(brief, 0.01, 100.4) is brief


def test_replicas_that_are_refused_at_once_agree_on_the_longer_pause():
    long, short = after_refusal(None, 30.0, 7.0), after_refusal(None, 1.0, 7.002)
    merged = merge(long, short)
    assert merged == merge(short, long) == merge(merged, short) == merge(long, merged)
    assert (merged.paused_until, merged.fraction) == (37, 0.9)
    assert merged.rank > short.rank


def test_whatever_was_refused_the_capacity_is_in_bounds_and_whole_two_minutes_later():
    rng, learned, time = random.Random(0), None, 0.0
    for _ in range(2000):
        time += rng.choice([0.3, 0.7, 1.2, 1.2, 9 * rng.random() ** 9])
        learned = after_refusal(learned, rng.choice([0, 0.01, 1]), time)
        assert 0.01 <= fraction(learned, time) <= 0.9
        assert fraction(learned, learned.paused_until + 121) == 1


def test_what_is_learned_is_stored_whole():
    assert documents.decode(LEARNED, documents.encode(HALF).encode()) == HALF
    with pytest.raises(ValueError, match="above zero"):
        documents.decode(LEARNED, b"1 [1,2,0.5,0]")
