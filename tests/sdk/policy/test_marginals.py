import numpy as np
import pytest

from commonpool import CostError, costs
from commonpool._policy.marginals import Marginals

NAMES = ("cpu", "memory")


def marginals(cost, scale=1.0):
    return Marginals(cost, NAMES)(np.array([[1.0, 2.0], [3.0, 4.0]]) * scale)


def test_the_default_cost_is_half_the_square():
    assert marginals(None).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e12])
def test_a_plain_function_is_differentiated_at_any_scale(scale):
    found = marginals(lambda x: 3 * x["cpu"] ** 2 + x["cpu"] * x["memory"], scale)
    assert found / scale == pytest.approx(np.array([[9, 16], [1, 2]]), rel=1e-9)


@pytest.mark.parametrize("cost", [lambda x: 5 * x["cpu"] ** 2, costs.polynomial({"cpu": {2: 5}})])
def test_a_resource_that_the_cost_leaves_out_has_the_default_cost(cost):
    assert marginals(cost) == pytest.approx(np.array([[10, 20], [3, 4]]))


def test_a_cost_cannot_change_the_amounts():
    def meddling(x):
        amount = x["cpu"]
        amount *= 10
        return {"cpu": amount, "memory": x["cpu"]}

    assert marginals(costs.exact(meddling)).tolist() == [[10, 20], [1, 2]]


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: 0 * x["cpu"],
        lambda x: 1e30 + x["cpu"] * (1 - x["memory"] * 1e-9),
        lambda x: np.exp(1000 * x["cpu"]),
    ],
    ids=["flat", "lost in rounding", "overflows"],
)
def test_extreme_costs_still_give_numbers_with_a_logarithm(cost):
    assert np.isfinite(np.log(marginals(cost))).all()


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda x: (x["memory"] - 3.5) ** 2, "decreasing at memory=3 for agent 0.*costs.utility"),
        (costs.utility(lambda amount: -amount), "decreasing at cpu=1"),
        (lambda x: -np.sqrt(1.5 - x["cpu"]), "NaN at cpu=2 for agent 1"),
        (costs.exact(lambda x: {"memory": np.nan}), "NaN at memory=3"),
        (lambda x: x["gpu"], "raised KeyError: 'gpu'.*cpu, memory"),
        (lambda x: 1 // 0, "raised ZeroDivisionError"),
        (lambda x: x["cpu"].sum(), "1 numbers for 2 agents"),
        (costs.exact(lambda x: {"gpu": 1}), "gradient for 'gpu'"),
        (costs.weighted([1, 2, 3]), "raised ValueError"),
    ],
)
def test_a_bad_cost_is_named_with_the_place(cost, cause):
    with pytest.raises(CostError, match=cause):
        marginals(cost)


def test_the_costs_own_exception_is_kept_as_the_cause():
    with pytest.raises(CostError) as caught:
        marginals(lambda x: 1 // 0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
