"""A sample of the generated schedules for limiters, and proof that their check notices a breach."""

import warnings

import pytest

from tests.faults import reserve_mutants as mutants
from tests.faults import schedules
from tests.faults.bound import Bound
from tests.faults.promise import BrokenPromiseError

_SMALL = {"burst": 0.5, "written_over": 6.0, "replicas": 2, "latency": 0.002, "rates": 1}
#: The faults and the calls among which schedules soon expose a mutant. Worked examples in
#: tests/broker/permits expose every one.
_EXPOSED_BY = {
    mutants.rule_1_new_room_comes_full: (("join", "move", "leave"), ("saturate",)),
    mutants.rule_2_lent_room_refills: (("pause_with_an_answer",), ("try_acquire",)),
    mutants.rule_3_a_rate_that_is_given_up_leaves_its_room_full: (("join", "move"), ("saturate",)),
    mutants.rule_4_an_overdraft_leaves_no_debt: (("join",), ("all_ask_for_much",)),
}


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_and_the_pool_recovers(seed):
    with warnings.catch_warnings(action="error"):
        schedules.run_limiters(seed, hostile=seed == 3)


@pytest.mark.parametrize("mutant", _EXPOSED_BY, ids=lambda mutant: mutant.__name__)
def test_schedules_break_the_bound_without_a_rule(mutant, monkeypatch):
    mutant(monkeypatch)
    faults, calls = _EXPOSED_BY[mutant]

    def search():
        for seed in range(1, 30):
            settings = _SMALL | {"recover": False, "hostile": False}
            schedules.run_limiters(seed, faults=faults, calls=calls, **settings)

    with pytest.raises(BrokenPromiseError):
        search()


@pytest.mark.parametrize(
    ("allowed", "too_much"),
    [
        ([(0, 20), (1, 10)], (1, 0.1)),
        ([(0, 5), (9, 20)], (9, 0.1)),
        ([(0, 20), (0, -5), (0, 5)], (0, 0.1)),
        ([(0, -5), (0, 20)], (0, 0.1)),
        ([(0, 20), (0, 60)], (0, 0.1)),
        ([(0, 60)], (3.9, 60)),
        ([(0, 60), (20, 20)], (20, 0.1)),
    ],
)
def test_the_check_allows_a_rate_of_10_a_burst_of_20_and_one_large_request(allowed, too_much):
    bound = Bound("a", 10, 2)

    def take(now, amount):
        if amount < 0:
            bound.refund(-amount, now)
        else:
            bound.admit(amount, now, {None: amount} if amount > 20 else {})

    for each in allowed:
        take(*each)
    with pytest.raises(BrokenPromiseError):
        take(*too_much)
