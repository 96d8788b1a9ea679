"""A quick selection from `benchmarks.policies`. Every run is seeded and on the simulated clock."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks import experiments as ex
from benchmarks.rigs import Direct, Wired
from commonpool import costs
from commonpool._model.spec import TenantSpec
from commonpool_broker.simulation.optimum import optimum, total_cost
from commonpool_broker.simulation.scenario import Cohort, Scenario

POLICIES = ["level", "aimd", "binary"]
CORNERS = [(3, 1e9), (60, 15), (3000, 1e-3)]


def divisible(policy, capacity, kind, agents, **settings):
    return ex.scenario(ex.pool(policy, capacity, capacity * 4 / 3, **settings), kind, agents, 3)


@pytest.mark.parametrize("kind", ["separable", "sum-only"])
@pytest.mark.parametrize(("agents", "capacity"), CORNERS)
def test_level_settles_within_twenty_rounds(agents, capacity, kind):
    assert ex.settle(Direct(divisible("level", capacity, kind, agents))) <= 20


@pytest.mark.parametrize("kind", ["coupled", "nearly linear", "weights 1:10:100"])
def test_level_settles_on_other_costs(kind):
    assert ex.settle(Direct(divisible("level", 15, kind, 60)), by_cost=True) <= 40


def test_a_newcomer_to_level_has_its_share_within_three_rounds():
    assert ex.newcomer(divisible("level", 15, "separable", 60)) <= 3


@pytest.mark.parametrize(("agents", "capacity"), [(3, 1e-3), (60, 1e9)])
def test_level_follows_changing_wants(agents, capacity):
    outcome = ex.churn(divisible("level", capacity, "separable", agents), spells=12)
    assert outcome.use >= 0.98
    assert outcome.error <= 0.02


@pytest.mark.parametrize("want", [None, 2, 10 / 3])
def test_a_settled_level_pool_fills_and_sends_only_renewals(want):
    cohorts = [Cohort(1, want={"r1": want}), Cohort(5, costs.weighted(3)), Cohort(1, tenant="b")]
    rig = Wired(Scenario(ex.pool("level", 100), cohorts), replicas=2)
    rig.average(40)
    rig.world.sent.clear()
    assert rig.average(200).sum() == pytest.approx(100, rel=1e-3)
    sent = rig.world.sent
    assert set(sent) <= {"renewal", "grant", "member"}
    # Three members renew every third of a 10 s lease, for 50 s.
    assert 40 <= sent["renewal"] == sent["grant"] <= 55


@pytest.mark.parametrize(
    ("agents", "capacity", "backoff", "error"),
    [(60, 1e9, "random", 0.07), (3, 1e-3, "expected", 0.02)],
)
def test_aimd_tunes_itself(agents, capacity, backoff, error):
    start = divisible("aimd", capacity, "separable", agents, backoff=backoff)
    outcome = ex.converge(Direct(start), 3000)
    assert outcome.use >= 0.97
    assert outcome.error <= error
    assert outcome.peak <= 1


def test_the_last_member_of_an_aimd_pool_soon_has_it_all():
    assert ex.exodus(ex.pool("aimd", 15), warm_up=100) <= 15


@pytest.mark.parametrize(
    ("agents", "slots", "kind"), [(3, 1, "separable"), (60, 1, "sum-only"), (3000, 100, "sum-only")]
)
def test_binary_tunes_itself(agents, slots, kind):
    start = ex.scenario(ex.pool("binary", slots, slots), kind, agents, 3)
    outcome = ex.converge(Direct(start), 1000)
    assert (outcome.use, outcome.peak) == pytest.approx((1, 1))
    assert outcome.error <= 0.015


@pytest.mark.parametrize("kind", ["power 1.5", "nearly linear"])
def test_binary_nears_the_least_cost_where_costs_are_flat(kind):
    start = ex.scenario(ex.pool("binary", 6), kind, 60, 3)
    assert total_cost(start, Direct(start).average(500)) <= 1.02 * total_cost(start, optimum(start))


@pytest.mark.parametrize("given", [{}, {"omega": 1e-6, "tau": 1e-9}], ids=["tuned", "badly given"])
def test_hard_binary_leaves_no_slot_idle_while_anyone_wants_one(given):
    cohorts = [Cohort(size, tenant=tenant) for size, tenant in [(1, "a"), (4, "a"), (7, "b")]]
    rig, rng = Direct(Scenario(ex.pool("binary", 5, **given), cohorts)), np.random.default_rng(0)
    for _ in range(60):
        want = rng.random(12) < rng.random()
        for group, columns in zip(rig.groups, rig.scenario.columns(), strict=True):
            rig.set_want(group, {"r1": want[columns]})
        for (held,) in rig.rounds(3):
            assert held.sum() == min(5, want.sum())
            assert ((held == 0) | (held == want)).all()


@pytest.mark.parametrize(("policy", "rounds"), [("level", 150), ("aimd", 600), ("binary", 400)])
def test_late_and_lost_reports_do_not_stop_convergence(policy, rounds):
    start = ex.scenario(ex.pool(policy, 6), "separable", 15, 3)
    start = replace(start, pool=replace(start.pool, backoff="expected"))
    outcome = ex.converge(Wired(start, lost=0.1, late=0.1), rounds)
    # What was cut stays unused until a report acknowledges it, and that counts as error.
    assert outcome.use >= 0.95
    assert outcome.error <= 1 - outcome.use + 0.01
    assert outcome.peak <= 1


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("case", "part"),
    [
        ({"uneven": True}, 0.5),
        ({"tenants": {"one": TenantSpec(3)}}, 0.75),
        ({"tenants": {"one": TenantSpec(min={"r1": 18})}}, 0.9),
        ({"tenants": {"many": TenantSpec(9, max={"r1": 8})}}, 0.6),
    ],
    ids=["more processes", "weight", "min", "max"],
)
def test_a_tenant_of_one_process_holds_its_part_beside_twenty(policy, case, part):
    rig = Direct(ex.rivals(policy, **case))
    rig.average(10)
    assert ex.first_members_part(rig, 40) == pytest.approx(part, abs=0.03)


@pytest.mark.parametrize(
    ("wants", "held"),
    [
        ([None] * 4, [50, 25, 24.75, 0.25]),
        ([None, None, 5, None], [50, 25, 5, 20]),
        ([0, 0, None, None], [0, 0, 99, 1]),
    ],
)
def test_weights_divide_between_tenants_and_costs_within_each(wants, held):
    agents = zip([2, 1, 99, 1], wants, "aabb", strict=True)
    cohorts = [Cohort(1, costs.weighted(w), {"r1": want}, tenant) for w, want, tenant in agents]
    *_, last = Direct(
        Scenario(ex.pool("level", 100, tenants={"a": TenantSpec(3)}), cohorts)
    ).rounds(9)
    assert last[0] == pytest.approx(held)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_flat_cost_wins_a_tenant_nothing(policy):
    cohorts = [Cohort(10, costs.weighted(1e6), tenant="flat"), Cohort(10, tenant="plain")]
    rig = Direct(Scenario(ex.pool(policy, 10), cohorts))
    assert ex.first_members_part(rig, 100) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("policy", POLICIES)
def test_an_unwanted_min_is_lent_and_comes_back(policy):
    lent, rounds = ex.lend_and_reclaim(policy, replicas=2)
    assert lent >= 0.97
    assert rounds <= 10


@pytest.mark.parametrize("policy", POLICIES)
def test_agents_back_from_a_long_idle_do_not_starve_the_rest(policy):
    spec = ex.pool(policy, 4, window=None)
    steep = costs.polynomial({4: 1})
    # Making up for the idle rounds would take the whole pool for four times as long as this.
    assert 0.1 <= ex.comeback(spec, steep, idle=400) <= 0.7


def test_members_hear_given_parameters_as_they_are():
    given = {"alpha": 0.3, "beta": 0.6, "normalization": 0.02}
    rig = Wired(Scenario(ex.pool("aimd", 10, **given), [Cohort(4), Cohort(1)]))
    asks = [rig.groups[1].claims()[0].ask for _ in rig.rounds(300)]
    steps = {
        "grew" if after == pytest.approx(before + 0.3) else round(after / before, 9)
        for before, after in pairwise(asks[1:])
    }
    assert steps == {"grew", 1, 0.6}
    assert rig.world.sent["terms"] == 2
