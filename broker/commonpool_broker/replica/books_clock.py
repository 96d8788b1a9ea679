"""The time by the books' clock, which is the one clock that all replicas share."""


class BooksClock:
    """It is set after each reply has travelled back, so it errs on the early side."""

    def __init__(self) -> None:
        #: Whether the books have answered yet. Until then this gives the replica's own time.
        self.is_set = False
        self._offset = 0.0

    def set(self, time: float, now: float) -> None:
        """The books said `time` in a reply that arrived at `now`, by the replica's clock."""
        self.is_set, self._offset = True, time - now

    def time(self, now: float) -> float:
        """The books' time when the replica's clock says `now`."""
        return now + self._offset
