"""Two ways to divide an amount: by weight, and into whole slots."""

import numpy as np

from commonpool._base.arrays import Array

# Taken off amounts that were divided, so that rounding cannot carry their sum past the whole.
SHAVE = 1 - 1e-12


def by_weight(amount: float, weights: Array, least: Array, most: Array) -> Array:
    """Weighted max-min fairness: each gets level × weight, kept between its least and its most.

    If the leasts alone do not fit, they shrink in proportion.
    """
    if most.size == 1:
        return np.minimum(most, amount)
    if most.sum() <= amount:
        return most
    most = np.minimum(most, amount)
    least = np.minimum(least, most)
    if (floor := least.sum()) >= amount:
        return least * (amount / floor) if floor else least
    # The total is piecewise linear in the level, with a corner where each starts or stops growing.
    corners = np.concatenate([least / weights, most / weights])
    order = corners.argsort()
    corners = corners[order]
    slopes = np.concatenate([weights, -weights])[order].cumsum().clip(0)
    sums = floor + np.concatenate([[0.0], (slopes[:-1] * np.diff(corners)).cumsum()])
    parts: Array = np.clip(np.interp(amount, sums, corners) * weights, least, most)
    # Rounding comes off those between their bounds, so that a want that is met is met exactly.
    between = parts * ((least < parts) & (parts < most))
    if (excess := parts.sum() - amount) > 0:
        taken_from = between if between.sum() > excess else parts
        parts -= taken_from * (excess / taken_from.sum())
    return parts


def into_slots(quotas: Array, held: Array, since: Array) -> Array:
    """Rounds each quota up or down, keeping their sum.

    Those that already hold the odd slot keep it, so that a change elsewhere moves nothing. Then
    come those that have waited longest, so that none starves. Replicas that see the same rows get
    the same answer.
    """
    slots = np.floor(quotas + 1e-9)
    odd = int(quotas.sum() + 1e-6) - int(slots.sum())
    if odd > 0:
        order = np.lexsort((since, held <= slots, quotas - slots < 1e-9))
        slots[order[:odd]] += 1
    return slots


def in_turn(needs: Array, room: float) -> Array:
    """Meets needs in their order until the room is used up."""
    before: Array = needs.cumsum() - needs
    return np.minimum(needs, np.maximum(room - before, 0.0))
