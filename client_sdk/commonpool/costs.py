"""Costs with exact gradients, for `join`, `join_many` and `slots`.

A cost rises with the amounts held, and a pool minimises the sum of its agents' costs, so the
agent with the steeper cost gets less. Any number here may be an array with one entry per agent.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from commonpool._base.arrays import Array
from commonpool._base.errors import CostError

__all__ = ["Cost", "exact", "polynomial", "utility", "weighted"]

_Amounts = Mapping[str, Array]
_Terms = list[tuple[float, Array]]


class Cost:
    """A cost that knows its gradient. Make one with a function of this module."""

    def __init__(
        self,
        gradient: Callable[[_Amounts], Mapping[str, ArrayLike]],
        value: Callable[[_Amounts], ArrayLike] | None = None,
    ) -> None:
        self._gradient = gradient
        self._value = value

    def gradient(self, amounts: _Amounts) -> Mapping[str, ArrayLike]:
        """The marginal cost of each resource that this cost depends on."""
        return self._gradient(amounts)

    def __call__(self, amounts: _Amounts) -> ArrayLike:
        """The cost itself. Pools never need it."""
        if self._value is None:
            raise CostError("this cost was given by its gradient alone, so it has no value")
        return self._value(amounts)


def exact(
    gradient: Callable[[_Amounts], Mapping[str, ArrayLike]],
    value: Callable[[_Amounts], ArrayLike] | None = None,
) -> Cost:
    """A cost given by its gradient: `exact(lambda x: {"cpu": 6 * x["cpu"]})`."""
    return Cost(gradient, value)


def polynomial(
    terms: Mapping[Any, Any],
    *,
    of_sum: bool = False,
) -> Cost:
    """A sum of powers, written as `{power: coefficient}`.

    `polynomial({2: 3, 4: 0.5})` is 3x² + 0.5x⁴ in each resource, or with `of_sum` in the sum of all
    resources. `polynomial({"cpu": {2: 3}, "memory": {2: 1}})` has a separate polynomial for each
    resource.
    """
    if not isinstance(terms, Mapping) or not terms:
        raise CostError("a polynomial needs terms, as {power: coefficient}")
    if all(isinstance(key, str) for key in terms):
        if of_sum:
            raise CostError("of_sum takes one polynomial for all resources: {power: coefficient}")
        each = {name: _checked(own) for name, own in terms.items()}
        slopes = {name: _derivative(own) for name, own in each.items()}
        return Cost(
            lambda x: {name: _evaluate(own, x[name]) for name, own in slopes.items()},
            lambda x: reduce(np.add, [_evaluate(own, x[name]) for name, own in each.items()]),
        )
    shared = _checked(terms)
    slope = _derivative(shared)
    if of_sum:
        return Cost(
            lambda x: dict.fromkeys(x, _evaluate(slope, reduce(np.add, x.values()))),
            lambda x: _evaluate(shared, reduce(np.add, x.values())),
        )
    return Cost(
        lambda x: {name: _evaluate(slope, x[name]) for name in x},
        lambda x: reduce(np.add, [_evaluate(shared, amount) for amount in x.values()]),
    )


def weighted(weight: ArrayLike | Mapping[str, ArrayLike]) -> Cost:
    """The cost x²/(2·weight), which gives a share in proportion to `weight`.

    Give one weight for all resources, or a mapping from resource names to weights.
    """

    def terms(one: ArrayLike) -> dict[int, Array]:
        values = _numbers(one, "a weight")
        if not (values > 0).all():
            raise CostError("a weight must be above 0; to take nothing, set the want to 0")
        return {2: 0.5 / values}

    if isinstance(weight, Mapping):
        return polynomial({name: terms(one) for name, one in weight.items()})
    return polynomial(terms(weight))


def utility(
    function: Callable[[Array], ArrayLike] | Mapping[str, Callable[[Array], ArrayLike]],
) -> Cost:
    """The cost whose optimum maximises total utility, as in `utility(np.log)`.

    Give one function for all resources, or a mapping from resource names to functions.

    A utility is a rising, concave function of one resource's amount. The cost's gradient is the
    inverse of the utility's slope, which is measured by a central difference.
    """

    def inverse_slope(one: Callable[[Array], ArrayLike], amount: Array) -> Array:
        step = amount * 1e-3
        rise = np.subtract(one(amount + step), one(amount - step))
        return np.asarray(2 * step / rise, dtype=np.float64)

    def gradient(x: _Amounts) -> dict[str, Array]:
        each = function if isinstance(function, Mapping) else dict.fromkeys(x, function)
        return {name: inverse_slope(one, x[name]) for name, one in each.items()}

    return Cost(gradient)


def _numbers(value: ArrayLike, what: str) -> Array:
    try:
        values = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise CostError(f"{what} must be a number or an array of numbers, not {value!r}") from None
    if not np.isfinite(values).all():
        raise CostError(f"{what} must be finite, not NaN or infinity")
    return values


def _checked(terms: object) -> _Terms:
    if not isinstance(terms, Mapping) or not terms:
        raise CostError(f"a polynomial's terms are written {{power: coefficient}}, not {terms!r}")
    checked = []
    for power, coefficient in terms.items():
        if not isinstance(power, int | float | np.number) or not 1 <= power < np.inf:
            raise CostError(f"a power must be a number of at least 1, not {power!r}")
        values = _numbers(coefficient, "a coefficient")
        if (values < 0).any():
            raise CostError(f"the coefficient of power {power} is negative, but a cost must rise")
        checked.append((float(power), values))
    return checked


def _derivative(terms: _Terms) -> _Terms:
    return [(power - 1, coefficient * power) for power, coefficient in terms]


def _evaluate(terms: _Terms, x: Array) -> Array:
    return reduce(np.add, [coefficient * _power(x, power) for power, coefficient in terms])


def _power(x: Array, power: float) -> Array:
    """Computes small integer powers by squaring, which is several times faster than numpy's pow."""
    if power == 1:
        return x
    if not power.is_integer() or not 1 < power <= 16:
        return np.power(x, power, dtype=np.float64)
    half = _power(x, power // 2)
    return half * half * x if power % 2 else half * half
