"""The secrets that permits' ids are sealed with, so that an id outlives its replica."""

import math

from commonpool._inputs.limits import RECEIPT_LIFE
from commonpool_broker.model.documents import ISSUER, Issuer
from commonpool_broker.replica.kept import Kept


class Issuers(Kept[Issuer]):
    """Only replicas that have lately issued an id are among them."""

    def __init__(self, replica: int, secret: str) -> None:
        super().__init__(Issuer)
        self._name, self._secret = f"{ISSUER}{replica}", secret
        self._covers_until = -math.inf

    def note_issue(self, time: float) -> bool:
        """This replica issues an id. Says whether the books must hear of that."""
        if is_news := time > self._covers_until:
            self._covers_until = time + RECEIPT_LIFE
            until = self._covers_until + RECEIPT_LIFE
            self.each[self._name] = Issuer(math.ceil(until), until, self._secret)
        return is_news

    def secret_of(self, replica: int) -> str:
        """A replica's, or nothing if it is not known."""
        return issuer.secret if (issuer := self.each.get(f"{ISSUER}{replica}")) else ""
