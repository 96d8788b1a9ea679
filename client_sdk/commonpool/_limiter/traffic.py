"""What a limiter's callers did with one resource since the last measurement."""


class Traffic:
    """`Demand` turns it into a want."""

    __slots__ = ("calls", "drawn", "lacked", "queued", "taken")

    def __init__(self) -> None:
        #: The calls that were admitted, and what they took less refunds.
        self.calls, self.taken = 0, 0.0
        #: The part of `taken` that came from the reserve.
        self.drawn = 0.0
        #: The largest request that was refused or kept waiting for lack of permits.
        self.lacked = 0.0
        #: The seconds for which draws waited in the pool's queue.
        self.queued = 0.0
