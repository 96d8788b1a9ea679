import numpy as np
import pytest
from scipy.optimize import minimize

from commonpool import costs
from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.optimum import marginal_costs, optimum
from commonpool_broker.simulation.scenario import Cohort, Scenario


def pool(*capacities, policy="level", target=1.0, **settings):
    resources = [ResourceSpec(n, c, target=target) for n, c in zip("ab", capacities, strict=False)]
    return PoolSpec("p", policy, tuple(resources), **settings)


def scipy_optimum(cost, capacities, most):
    def total(flat):
        return cost(dict(zip("ab", flat.reshape(most.shape), strict=True))).sum()

    start = most * (capacities / most.sum(axis=1))[:, None]
    result = minimize(
        total,
        start.ravel(),
        method="SLSQP",
        bounds=[(0, bound) for bound in most.ravel()],
        constraints={"type": "eq", "fun": lambda x: x.reshape(most.shape).sum(axis=1) - capacities},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    assert result.success, result.message
    return result.x.reshape(most.shape)


COSTS = {
    "separable": lambda p, q: lambda x: p * x["a"] ** 2 + q * x["b"] ** 4 + x["b"] ** 2,
    "coupled": lambda p, q: lambda x: p * x["a"] ** 2 + x["b"] ** 2 + q * (x["a"] + x["b"]) ** 2,
    "corners": lambda p, q: lambda x: p * x["a"] + q * x["b"] + (x["a"] ** 2 + x["b"] ** 2) / 2,
    "sum": lambda p, q: lambda x: p * (x["a"] + x["b"]) ** 2 + q * (x["a"] + x["b"]) ** 4,
}


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("policy", ["level", "binary"])
def test_agrees_with_scipy(kind, policy):
    rng = np.random.default_rng(list(COSTS).index(kind))
    cost = COSTS[kind](*rng.uniform(0.5, 5, (2, 7)))
    most = rng.uniform(0.5, 2, (2, 7))
    if policy == "binary":
        most = np.ones((2, 7))
        most[0, 0] = 0
    want = {"a": most[0], "b": most[1] if policy == "level" else None}
    scenario = Scenario(pool(3, 5, policy=policy), [Cohort(7, cost, want, of_sum=kind == "sum")])
    found = optimum(scenario)
    assert scenario.error(found, scipy_optimum(cost, np.array([3, 5]), most)) < 1e-4
    assert found.sum(axis=1) == pytest.approx([3, 5])
    assert ((found >= 0) & (found <= most)).all()


def test_the_papers_binary_optimum():
    scenario = paper.binary(members=3)
    best = optimum(scenario)
    assert best.sum(axis=0)[::300] == pytest.approx([0.8108, 0.9128, 0.9430], abs=1e-4)
    assert marginal_costs(scenario.cohorts, ("r1", "r2"))(best) == pytest.approx(1.0774, abs=1e-4)


@pytest.mark.parametrize("capacity", [1e-3, 1, 1e9])
def test_weights_share_in_proportion_at_any_scale(capacity):
    scenario = Scenario(pool(capacity, target=0.5), [Cohort(3, costs.weighted([1, 3, 4]))])
    assert optimum(scenario)[0] / capacity == pytest.approx([1 / 16, 3 / 16, 4 / 16])


def test_linear_costs_fill_the_cheapest_first_and_ties_share():
    cohort = Cohort(4, costs.polynomial({1: [1, 2, 2, 3]}), {"a": 4})
    assert optimum(Scenario(pool(10), [cohort]))[0] == pytest.approx([4, 3, 3, 0], abs=1e-6)


def test_wants_that_fit_and_a_drained_resource():
    cohort = Cohort(2, want={"a": [1, 2]})
    assert optimum(Scenario(pool(10, 0), [cohort])).tolist() == [[1, 2], [0, 0]]


def test_tenants_share_by_weight_and_costs_decide_within_each():
    tenants = {"x": TenantSpec(3), "y": TenantSpec(max={"a": 5}), "z": TenantSpec(min={"a": 35})}
    cohorts = [
        Cohort(1, costs.weighted(1e-3), tenant="x"),
        Cohort(2, costs.weighted(1e3), tenant="y"),
        Cohort(1, costs.weighted(2e-3), tenant="x"),
        Cohort(1, tenant="z"),
    ]
    best = optimum(Scenario(pool(100, tenants=tenants), cohorts))
    assert best[0] == pytest.approx([20, 2.5, 2.5, 40, 35])


def test_error_compares_sums_only_where_the_cost_does():
    scenario = Scenario(pool(2, 2), [Cohort(1, of_sum=True), Cohort(1)])
    assert scenario.error(np.array([[2, 0.5], [0, 1.5]]), np.ones((2, 2))) == 0.25
