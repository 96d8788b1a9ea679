"""What a limiter's callers did with one resource since the last measurement."""

from dataclasses import dataclass


@dataclass(slots=True)
class Traffic:
    """`Demand` turns it into a want."""

    #: The calls that were admitted, and what they took less refunds.
    calls: int = 0
    taken: float = 0.0
    #: The part of `taken` that came from the reserve.
    drawn: float = 0.0
    #: The largest request that was refused or kept waiting for lack of permits.
    lacked: float = 0.0
    #: The seconds for which draws waited in the pool's queue.
    queued: float = 0.0
