"""Checks the amounts in a limiter's notes."""

import math
from collections.abc import Mapping, Sequence

from commonpool._inputs import limits
from commonpool_broker.model.amounts import Amounts
from commonpool_broker.replica.claims import ContractError


def read_amounts(
    amounts: Sequence[float], bursts: Amounts, what: str, *, signed: bool = False
) -> Amounts:
    """Amounts of a pool's rates. Any other resource counts as zero."""
    if len(amounts) != len(bursts):
        raise ContractError(f"{what} has {len(amounts)} entries for {len(bursts)} resources")
    checked = []
    for amount, burst in zip(amounts, bursts, strict=True):
        if not (abs(amount) if signed else amount) < math.inf or (amount < 0 and not signed):
            raise ContractError(f"{what} has an amount that is negative, NaN or infinite")
        checked.append(max(min(amount, limits.AMOUNT), -limits.AMOUNT) if burst else 0.0)
    return checked


def read_by_name(amounts: Mapping[str, float]) -> dict[str, float]:
    """What was spent at an earlier seat. The names are those of the pool as it then was."""
    if len(amounts) > limits.RESOURCES_PER_POOL or any(map(limits.name_fault, amounts)):
        raise ContractError("spent_before must have the names of a pool's resources")
    checked = read_amounts(list(amounts.values()), [1.0] * len(amounts), "spent_before")
    return dict(zip(amounts, checked, strict=True))
