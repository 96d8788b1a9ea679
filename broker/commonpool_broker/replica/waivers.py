"""An operator's word that a recovery is needless. The books tell every replica of it."""

import math

from commonpool_broker.model.documents import WAIVER, Waiver
from commonpool_broker.model.records import Reply
from commonpool_broker.replica.kept import Kept


class Waivers(Kept[Waiver]):
    """A recovery is known by its end. Another loss of the books moves that, and so starts anew."""

    def __init__(self) -> None:
        super().__init__(Waiver)

    def add(self, recovery: float) -> None:
        """Waives the recovery that ends at that time."""
        earlier = self.each.get(WAIVER) or self._stored.get(WAIVER)
        rank = max(math.ceil(recovery), earlier.rank + 1 if earlier else 0)
        self.each[WAIVER] = Waiver(rank, recovery)

    def recovery_in(self, reply: Reply) -> float | None:
        """Takes the books' reply, and gives the end of its recovery unless there is none."""
        self.read(reply.documents, reply.now)
        waiver = self._stored.get(WAIVER)
        is_waived = waiver is not None and waiver.until == reply.recovering_until
        return None if is_waived or reply.now >= reply.recovering_until else reply.recovering_until
