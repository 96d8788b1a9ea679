"""A sample of the generated schedules, and proof that they notice a missing rule."""

import warnings

import pytest

from commonpool._protocol.session import Session
from commonpool_broker.replica.roster import Roster
from tests.faults import mutants, schedules
from tests.faults.promise import BrokenPromiseError


@pytest.mark.parametrize("seed", range(20))
def test_the_promise_holds_and_the_pool_recovers(seed):
    with warnings.catch_warnings(action="error"):
        schedules.run(seed)


@pytest.mark.parametrize("mutant", mutants.EXPOSED_BY, ids=lambda mutant: mutant.__name__)
def test_schedules_break_the_promise_without_a_rule(mutant, monkeypatch):
    mutant(monkeypatch)

    def search():
        for seed in range(100):
            faults = mutants.EXPOSED_BY[mutant]
            schedules.run(seed, faults=faults, recover=False, hostile=False)

    with pytest.raises(BrokenPromiseError):
        search()


@pytest.mark.parametrize("seed", range(4))
def test_slow_devices_never_draw_more_than_the_capacity(seed):
    with warnings.catch_warnings(action="error"):
        schedules.run(seed, slow=True)


@pytest.mark.parametrize(
    ("mutant", "fault"),
    [
        (mutants.shrinking_is_not_waited_for_after_a_cut, "want"),
        (mutants.shrinking_is_not_waited_for_among_a_member_s_agents, "want"),
        (mutants.shrinking_is_not_waited_for_after_a_leave, "leave"),
        (mutants.shrinking_is_not_waited_for_after_a_lease, "kill_client"),
    ],
)
def test_slow_devices_draw_too_much_without_a_rule(mutant, fault, monkeypatch):
    mutant(monkeypatch)

    def search():
        for seed in range(100):
            schedules.run(seed, faults=(fault, "join"), recover=False, hostile=False, slow=True)

    with pytest.raises(BrokenPromiseError):
        search()


def test_schedules_expose_a_mutant_of_each_rule():
    assert {mutant.__name__.split("_")[1] for mutant in mutants.EXPOSED_BY} == set("12345")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_schedules_find_a_claim_that_overflows_without_rule_6(monkeypatch):
    mutants.rule_6_any_allocation_is_believed(monkeypatch)

    def search():
        for seed in range(100):
            schedules.run(seed, faults=("claim_extremes", "leave", "want"), recover=False)

    with pytest.raises(AssertionError, match="not finite"):
        search()


def test_a_seed_replays_exactly():
    first, second = [], []
    for log in (first, second):
        world = schedules.run(1, recover=False).world
        log += [world.now, world.requests, world.responses, world.writes, world.use]
    assert first == second


def test_the_command_names_the_seed_that_failed(monkeypatch, capsys):
    mutants.rule_1_growth_is_sent_whatever_the_books_answer(monkeypatch)
    assert schedules.main(["--count", "40", "--first", "7"]) == 1
    printed = capsys.readouterr().out
    assert "--replay 7" in printed
    assert "40 schedules from 2 seeds, 2 failed" in printed
    with pytest.raises(BrokenPromiseError):
        schedules.main(["--replay", "7"])


def test_schedules_notice_a_lease_that_is_lost_with_no_fault_to_blame(monkeypatch):
    def grant(real, self, member, stamp):
        if member.seat.grant < 3:
            real(self, member, stamp)

    mutants._wrap(monkeypatch, Roster, "_grant", grant)
    monkeypatch.setattr(Session, "gives_up", lambda self, now: False)
    with pytest.raises(AssertionError, match="an honest member lost its lease"):
        schedules.run(2)
