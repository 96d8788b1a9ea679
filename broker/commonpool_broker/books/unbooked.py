"""The bucket for the part of a rate that no row has booked. `lua/unbooked.lua` is its twin.

It lets permits change hands with their rate, and keeps them while no limiter is connected. Every
write settles it in the same atomic step. It is emptied whenever somebody may have used its rate
unseen: after a loss of the books, or after a write by a replica that does not settle it.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from commonpool_broker.model.records import Handover, Withdrawal


class Facts(NamedTuple):
    """What the rest of the write has found out."""

    writer: int
    now: float
    #: The books' fence before this write and after it.
    fence_before: int
    fence: int
    lost: bool
    #: Whether neither the books nor the writer remember the pool.
    first: bool
    #: Whether the writer remembers a row of its own that the books do not have.
    was_forgotten: bool
    recovering_until: float
    #: The replicas that have a row now, and when the last of those that were just removed ended.
    rows: Collection[int]
    last_row_ended: float | None
    #: The replicas that have releases waiting, so that others may count less than their rows.
    released: Collection[int]


@dataclass(frozen=True)
class Unbooked:
    """One rate's bucket as a write left it."""

    fence: int
    at: float
    rate: float = 0.0
    permits: float = 0.0
    savings: float = 0.0
    #: By replica: what its row books, and the part of that which nobody else can have used since.
    booked: dict[int, float] = field(default_factory=dict)
    safe: dict[int, float] = field(default_factory=dict)


def hand_over(
    bucket: Unbooked | None, handover: Handover, facts: Facts
) -> tuple[Unbooked, Withdrawal | None]:
    """Gives the bucket after a write, and what the writer withdraws if that is anything."""
    capacity, target, burst, most_saved, kept, booked = handover[:6]
    own, now = facts.writer, facts.now
    recovering = now < facts.recovering_until
    permits = savings = 0.0
    if bucket is None or facts.lost or bucket.fence != facts.fence_before:
        bucket = Unbooked(facts.fence, now)
        if facts.first:
            permits, savings = target * burst, most_saved
    elif not (recovering and facts.was_forgotten):
        permits, savings = bucket.permits, bucket.savings
    # A row that has never settled the bucket may have booked all of the rate.
    others = sum(bucket.booked.get(replica, math.inf) for replica in facts.rows if replica != own)
    if not facts.released and others < math.inf:
        # Growth that does not fit beside the other rows is never granted.
        booked = max(kept, min(booked, capacity - others))
    ended = now if facts.last_row_ended is None else facts.last_row_ended
    for rate, since, till in (
        (min(bucket.rate, target), bucket.at, ended),
        (max(target - others - bucket.booked.get(own, 0.0), 0.0), ended, now),
    ):
        if (seconds := till - max(since, bucket.at, facts.recovering_until)) > 0:
            total, top = permits + rate * seconds, max(rate * burst, permits)
            permits, savings = min(total, top), max(savings, min(savings + total - top, most_saved))

    before, after = max(target - others - kept, 0.0), max(target - others - booked, 0.0)
    trusted = own in bucket.safe and not recovering
    room = max(bucket.safe[own] - kept, 0.0) * burst if trusted else 0.0
    permits = min(permits + min(handover.permits, room), before * burst)
    # Others may have ignored a part whose members have moved, and paid a request without it.
    if trusted and own not in facts.released:
        savings = max(savings, min(savings + handover.savings, most_saved))
    taken = saved = 0.0
    if not recovering:
        taken = permits * (1 - after / before) if permits > 0 else 0.0
        if handover.keeps_savings:
            taken, saved = taken + min(permits, 0.0), savings

    bookings = {r: b for r, b in (bucket.booked | {own: booked}).items() if r in facts.rows}
    # Room that others may have used stays in doubt until the writer gives it up. They may have used
    # all of a row that had ended, except during a recovery, when nobody takes what is free.
    unseen = 0.0 if facts.was_forgotten and not recovering else kept
    safe = bucket.safe | {own: booked - max(kept - bucket.safe.get(own, unseen), 0.0)}
    excess = max(others + booked - capacity, 0.0)
    safe = {
        r: min(safe[r], max(b - excess, 0.0) if r in facts.released else b)
        for r, b in bookings.items()
    }
    left = min(permits - taken, after * burst)
    return (
        Unbooked(facts.fence, now, after, left, savings - saved, bookings, safe),
        Withdrawal(before - after, taken, saved) if taken or saved else None,
    )
