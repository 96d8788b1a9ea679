"""Ends the members that an operator evicts, whether through this replica or another."""

from collections.abc import Callable

from commonpool_broker.model.records import Reply
from commonpool_broker.replica.books_clock import BooksClock
from commonpool_broker.replica.definition import Definition
from commonpool_broker.replica.roster import Roster


class Evictor:
    """Calls `on_evict(now)` when the books should hear of an eviction at once."""

    def __init__(
        self,
        roster: Roster,
        definition: Definition,
        clock: BooksClock,
        on_evict: Callable[[float], object],
    ) -> None:
        self._roster, self._definition = roster, definition
        self._clock, self._on_evict = clock, on_evict

    def evict(
        self, member: str, lease_ends_at: float, now: float, *, at_once: bool = False
    ) -> float:
        """Ends a member, on whichever replica it is. Gives the seconds until its seat is free."""
        time = self._clock.time(now)
        # Its lease may be from before the config's was shortened.
        lease = max(self._definition.rules.spec.counted_lease, lease_ends_at - time)
        self._roster.evictions.add(member, lease, time, at_once=at_once)
        self._roster.end_evicted(now)
        self._on_evict(now)
        return 0.0 if at_once else lease

    def read(self, reply: Reply, now: float) -> bool:
        """Ends the members that the books name, and says whether any eviction was news."""
        if is_news := self._roster.evictions.read(reply.documents, reply.now):
            self._roster.end_evicted(now)
        return is_news
