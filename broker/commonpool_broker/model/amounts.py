"""Lists that have one number for each resource, and arithmetic on them."""

import math
import operator
from collections.abc import Iterable

#: One number for each of the pool's resources. Short lists are quicker than arrays.
Amounts = list[float]

#: Rates are shaved when they are divided, so a full bucket can be this much short of its size.
ALMOST = 1 - 1e-10


def plus(first: Amounts, second: Iterable[float]) -> Amounts:
    """The sums."""
    return list(map(operator.add, first, second))


def minus(first: Amounts, second: Iterable[float]) -> Amounts:
    """The differences."""
    return list(map(operator.sub, first, second))


def times(first: Amounts, second: Iterable[float]) -> Amounts:
    """The products."""
    return list(map(operator.mul, first, second))


def at_least_zero(amounts: Iterable[float]) -> Amounts:
    """The amounts, with zero in place of any debt."""
    return [amount if amount > 0 else 0.0 for amount in amounts]


def covers(permits: Amounts, needs: Amounts) -> bool:
    """Whether there is enough of each resource that is needed."""
    for have, need in zip(permits, needs, strict=True):
        if need and have < need * ALMOST:
            return False
    return True


def time_to_cover(permits: Amounts, rates: Amounts, needs: Amounts) -> float:
    """Seconds until the permits cover the needs, if they grow at those rates."""
    longest = 0.0
    for have, rate, need in zip(permits, rates, needs, strict=True):
        if need and have < need * ALMOST:
            longest = max(longest, (need - have) / rate if rate > 0 else math.inf)
    return longest
