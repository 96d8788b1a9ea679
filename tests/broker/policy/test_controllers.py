import math

import numpy as np
import pytest

from benchmarks.experiments import pool
from commonpool_broker.model.control import Control
from commonpool_broker.policy.controllers.base import ClaimSums, solve
from commonpool_broker.policy.rules import Rules


def controller(policy, **settings):
    return Rules(pool(policy, 100, **settings)).controllers[0]


def line(amount, level, power=1.0, kind="free"):
    """Of agents that give `amount` at `level`, and follow that power of it."""
    slope = amount * power
    return {kind: amount, f"{kind}_slope": slope, f"{kind}_moment": slope * math.log(level)}


@pytest.mark.parametrize(
    ("lines", "goal", "level"),
    [
        (line(50, 2), 100, 4),
        (line(50, 2, power=1 / 3), 100, 16),
        (line(50, 2) | line(30, 0.1, kind="capped"), 100, 2.8),
        (line(200, 8, kind="capped"), 100, 4),
        (line(80, 8, kind="capped"), 100, math.inf),
        ({}, 100, math.inf),
        (line(50, 2), 0, 0),
    ],
)
def test_solve(lines, goal, level):
    assert solve(ClaimSums(**lines), goal) == pytest.approx(level)


def test_solve_asks_for_no_more_than_its_reach():
    assert solve(ClaimSums(**line(1, 2)), 100, reach=16) == pytest.approx(32)


@pytest.mark.parametrize("seed", range(20))
def test_solve_is_exact_for_one_power_however_stale_the_lines(seed):
    rng = np.random.default_rng(seed)
    weight, answer, heard = 10 ** rng.uniform(-9, 9, 3)
    power = rng.uniform(0.1, 5)
    claims = ClaimSums(**line(weight * heard**power, heard, power))
    assert solve(claims, weight * answer**power) == pytest.approx(answer)


def test_level_steps_to_the_answer_and_then_rests():
    level = controller("level")
    moved = level.step(level.initial(), ClaimSums(ask=200, want=500, **line(200, 6)), 100)
    assert (moved.signal, moved.busy) == (pytest.approx(3), True)
    rested = level.step(moved, ClaimSums(ask=100, want=500, **line(100, 3)), 100)
    assert (rested.signal, rested.busy) == (moved.signal, False)
    assert level.step(rested, ClaimSums(ask=100.001, want=500, **line(100.001, 3)), 100) == rested


@pytest.mark.parametrize("policy", ["level", "binary"])
def test_wants_that_fit_lift_the_level_once_and_it_does_not_drift(policy):
    own, claims = controller(policy), ClaimSums(ask=30, want=40, **line(30, 2))
    lifted = own.step(Control(2.0, 2.0), claims, 40)
    assert (lifted.signal, lifted.busy) == (math.inf, True)
    assert not own.step(lifted, claims._replace(ask=40), 40).busy


@pytest.mark.parametrize(("expected", "level"), [(25, 4), (400, 1), (121, 2 / 1.1), (1e6, 1)])
def test_binary_steps_half_way_and_by_a_factor_of_two_at_most(expected, level):
    claims = ClaimSums(ask=7, want=1e7, **line(expected, 2))
    assert controller("binary").step(Control(2.0, 2.0), claims, 100).signal == pytest.approx(level)


def test_binary_keeps_a_given_omega_and_tau_and_never_goes_negative():
    binary = controller("binary", omega=0.5, tau=0.01)
    assert binary.initial().signal == 0.5
    stepped = binary.step(binary.initial(), ClaimSums(ask=110, want=900, **line(5, 9)), 100)
    assert stepped.signal == pytest.approx(0.4)
    assert 0 < binary.step(stepped, ClaimSums(ask=900, want=900), 100).signal < 1e-50


def test_aimd_tunes_growth_to_the_agents_and_cuts_to_three_percent():
    aimd = controller("aimd", enforce="soft")
    growing = aimd.step(aimd.initial(), ClaimSums(ask=99, want=2000, moving=10), 100)
    assert (growing.signal, aimd.parameters(growing)["alpha"]) == (False, pytest.approx(0.2))
    cut = aimd.step(growing, ClaimSums(ask=101, want=2000, moving=10, **line(20, 1)), 100)
    tuned = aimd.parameters(cut)
    assert cut.signal is True
    assert (1 - tuned["beta"]) * 20 * tuned["normalization"] == pytest.approx(3)


def test_aimd_keeps_its_parameters_through_small_changes():
    aimd = controller("aimd", enforce="soft")
    first = aimd.step(aimd.initial(), ClaimSums(ask=101, want=2000, **line(20, 1)), 100)
    second = aimd.step(first, ClaimSums(ask=102, want=2000, **line(22, 1)), 100)
    assert aimd.parameters(second) == aimd.parameters(first)


@pytest.mark.parametrize("enforce", ["hard", "soft"])
@pytest.mark.parametrize("mask", range(1, 8))
def test_aimd_leaves_given_parameters_as_they_are(mask, enforce):
    every = {"alpha": 0.3, "beta": 0.6, "normalization": 0.02}
    given = {key: value for bit, (key, value) in enumerate(every.items()) if mask >> bit & 1}
    aimd, rng = controller("aimd", enforce=enforce, **given), np.random.default_rng(mask)
    control, seen = aimd.initial(), []
    for ask in rng.uniform(1, 300, 50).tolist():
        control = aimd.step(control, ClaimSums(ask=ask, want=900, moving=5, **line(ask, 0.1)), 100)
        seen.append(aimd.parameters(control))
    for key in every:
        values = {parameters[key] for parameters in seen}
        if key in given:
            assert values == {given[key]}
        elif key != "beta" or "normalization" in given:
            assert len(values) > 1


@pytest.mark.parametrize("policy", ["level", "aimd", "binary"])
def test_no_totals_make_a_signal_negative_or_nan(policy):
    own, rng = controller(policy), np.random.default_rng(0)
    control = own.initial()
    for _ in range(3000):
        want = 10 ** rng.uniform(-18, 18)
        ask, free, capped, share = (want * rng.choice([0, 1e-30, 0.5, 1], 4)).tolist()
        lines = line(free, math.exp(rng.uniform(-700, 700)), rng.choice([0, 0.02, 20]).item())
        lines |= line(capped, math.exp(rng.uniform(-700, 700)), kind="capped")
        control = own.step(
            control, ClaimSums(ask, want, moving=int(rng.integers(3)), **lines), share
        )
        assert all(value >= 0 for value in (control.signal, *own.parameters(control).values()))
