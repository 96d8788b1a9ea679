"""A sample of the generated schedules for limiters, and proof that their check notices a breach."""

import warnings

import pytest

from commonpool_broker.books import key_memory
from commonpool_broker.permits.part import Part
from commonpool_broker.permits.quotas.quota import Quota
from tests.faults import reserve_mutants as mutants
from tests.faults import schedules
from tests.faults.bound import Bound
from tests.faults.limiter_trial import LimiterTrial
from tests.faults.mutants import _wrap
from tests.faults.promise import BrokenPromiseError

_SMALL = {"burst": 0.5, "written_over": 6.0, "replicas": 2, "latency": 0.002, "rates": 1}
_SMALL |= {"quota": None}
#: The faults and the calls among which schedules soon expose a mutant. Worked examples in
#: tests/broker/permits expose every one.
_EXPOSED_BY = {
    mutants.rule_1_new_room_comes_full: (("join", "move", "leave"), ("saturate",)),
    mutants.rule_2_lent_room_refills: (("pause_with_an_answer",), ("try_acquire",)),
    mutants.rule_3_a_rate_that_is_given_up_leaves_its_room_full: (("join", "move"), ("saturate",)),
    mutants.rule_4_an_overdraft_leaves_no_debt: (("join",), ("all_ask_for_much",)),
    mutants.rule_5_a_part_is_taken_while_a_member_remains: (
        ("leave_a_cut_off_replica", "join"),
        ("saturate",),
    ),
    mutants.rule_5_a_part_is_taken_while_it_is_borrowed_from: (
        ("crash_a_lender", "move"),
        ("try_acquire",),
    ),
    mutants.rule_5_a_deserted_replica_keeps_its_part: (
        ("desert_replica",),
        ("try_acquire",),
    ),
}


@pytest.mark.parametrize("seed", range(2, 6))
def test_the_bound_holds_and_the_pool_recovers(seed):
    with warnings.catch_warnings(action="error"):
        schedules.run_limiters(seed, hostile=seed == 3)


@pytest.mark.integration
def test_a_tenant_that_hoards_its_draws_cannot_live_on_its_stock():
    assert schedules.run_limiters(2000039).world.admissions


@pytest.mark.integration
def test_a_tenant_whose_share_has_left_gets_its_turns_again():
    assert schedules.run_limiters(102).world.admissions


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(122030, id="a share shrinks while a large request is on its way"),
        pytest.param(185026, id="a limiter holds a rate under another shape"),
        pytest.param(402031, id="a cut leaves a part with more than the reserve's size"),
        pytest.param(126004, id="permits come with a grant to a bucket that has savings"),
        pytest.param(1000591, id="a replica wakes after its row has ended, with a draw to answer"),
    ],
)
@pytest.mark.integration
def test_the_bound_holds_when(seed):
    assert schedules.run_limiters(seed, recover=False).world.admissions


@pytest.mark.integration
def test_schedules_pass_a_quota_if_holdings_are_not_counted(monkeypatch):
    def read(real, self, standing, time):
        real(self, standing._replace(held=0.0), time)

    _wrap(monkeypatch, Quota, "read", read)
    settings = _SMALL | {"quota": "sliding", "recover": False, "hostile": False}

    def search():
        for seed in range(1, 30):
            faults, calls = ("cut_off_replica", "join"), ("saturate", "grab")
            schedules.run_limiters(seed, faults=faults, calls=calls, **settings)

    with pytest.raises(BrokenPromiseError, match="in one window"):
        search()


@pytest.mark.parametrize("call", ["acquire", "try_acquire"])
def test_schedules_pass_a_key_s_quota_if_no_key_is_refused(monkeypatch, call):
    monkeypatch.setattr(key_memory, "_wait", lambda *_: 0)
    # Calls that do not wait seldom fill a key's quota unless they all have the same key.
    monkeypatch.setattr(LimiterTrial, "_key", lambda _: "k")
    settings = _SMALL | {"quota": "sliding", "recover": False, "hostile": False}

    def search():
        for seed in range(1, 30):
            schedules.run_limiters(seed, faults=("join",), calls=(call,), **settings)

    with pytest.raises(BrokenPromiseError, match="a key"):
        search()


def _case(mutant):
    is_slow = mutant in (
        mutants.rule_5_a_deserted_replica_keeps_its_part,
        mutants.rule_5_a_part_is_taken_while_it_is_borrowed_from,
    )
    return pytest.param(mutant, id=mutant.__name__, marks=[pytest.mark.integration] * is_slow)


@pytest.mark.parametrize("mutant", [_case(mutant) for mutant in _EXPOSED_BY])
def test_schedules_break_the_bound_without_a_rule(mutant, monkeypatch):
    mutant(monkeypatch)
    faults, calls = _EXPOSED_BY[mutant]

    def search():
        for seed in range(1, 100):
            settings = _SMALL | {"recover": False, "hostile": False, "share": 0}
            schedules.run_limiters(seed, faults=faults, calls=calls, **settings)

    with pytest.raises(BrokenPromiseError):
        search()


def test_schedules_notice_a_tenant_that_passes_its_max(monkeypatch):
    mutants.max_forgives_an_overdraft(monkeypatch)
    settings = _SMALL | {"capped": True, "recover": False, "hostile": False, "share": 0}

    def search():
        for seed in range(1, 30):
            schedules.run_limiters(seed, faults=("join",), calls=("saturate",), **settings)

    with pytest.raises(BrokenPromiseError, match="beyond its max"):
        search()


def test_schedules_notice_a_reserve_that_earns_a_share_s_rate_too(monkeypatch):
    def resize(real, self, rate, burst):
        self.whole_rate = 40.0 * any(rate)
        return real(self, rate, burst)

    def earn(real, self, now):
        rate, self.rate = self.rate, [getattr(self, "whole_rate", 0.0)]
        real(self, now)
        self.rate = rate

    _wrap(monkeypatch, Part, "resize", resize)
    _wrap(monkeypatch, Part, "_earn", earn)
    settings = _SMALL | {"replicas": 1, "written_over": 1.0, "hostile": False, "share": 30}
    with pytest.raises(BrokenPromiseError, match="callers and shares"):
        schedules.run_limiters(1, faults=("move",), calls=("saturate",), **settings)


def test_schedules_notice_a_reserve_that_ignores_a_lower_burst(monkeypatch):
    _wrap(monkeypatch, Part, "resize", lambda real, self, rate, _: real(self, rate, [5.0]))
    settings = _SMALL | {"replicas": 1, "burst": 5.0, "hostile": False, "share": 0}
    with pytest.raises(AssertionError, match="an old burst is still used"):
        schedules.run_limiters(1, faults=("reload_burst",), calls=("try_acquire",), **settings)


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


def test_the_check_counts_a_share_s_rate_as_spent_until_its_lease_ends():
    bound = Bound("a", 10, 2)
    bound.set_share("share", 6, 1.0, 0.0)
    bound.admit(20, 0.0, {})
    bound.admit(4 + 10, 2.0, {})
    with pytest.raises(BrokenPromiseError, match="callers and shares"):
        bound.admit(1, 2.0, {})
