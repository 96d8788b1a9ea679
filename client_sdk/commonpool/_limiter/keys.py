"""What a limiter knows of keys, whose counts are in the broker's books."""

import logging
from collections import OrderedDict

from commonpool._base.customers import Customer
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool.v1 import broker_pb2 as wire

_log = logging.getLogger("commonpool")
#: The most keys whose latest admission is remembered.
REMEMBERED = 4096


class KeyRules:
    """What the pool's terms say of keys, and when this limiter last admitted each."""

    def __init__(self, pool: str) -> None:
        #: The resources that are counted for each key.
        self.counted: list[str] = []
        self._plans: dict[str, None] = {}
        self._pool, self._revision, self._warned = pool, 0, False
        # By key: the time, if it is still of use, and the plan.
        self._admitted: OrderedDict[str, tuple[float | None, str]] = OrderedDict()

    def define(self, terms: wire.Terms) -> None:
        """Takes the terms."""
        self.counted = [each.name for each in terms.resources if each.per_key]
        self._plans, self._revision = dict.fromkeys(terms.plans), terms.revision

    def give(self, call: Call, customer: Customer) -> Call:
        """Sets whom the call is for, or raises if the pool cannot keep to that."""
        if customer.plan or customer.priority:
            customer = customer.checked_for(self._pool, self._plans, self._revision)
        call.customer, call.key = customer, customer.key if self.counted else ""
        if customer.key and not (self.counted or self._warned):
            # An operator may take `per_key` out of the file, and that must not break callers.
            self._warned = True
            _log.warning("pool %r has no per_key, so key= limits nothing", self._pool)
        return call

    def note_admission(self, key: str, plan: str, now: float) -> None:
        """A request with a key goes."""
        self._admitted[key] = now, plan
        self._admitted.move_to_end(key)
        if len(self._admitted) > REMEMBERED:
            self._admitted.popitem(last=False)

    def plan_of(self, key: str) -> str:
        """That of the key's latest request."""
        return self._admitted.get(key, (None, ""))[1]

    def time_of(self, key: str, changes: Needs) -> float | None:
        """When the request went that a correction is taken to be for, if that is known.

        Without that, a refund could cancel what another process has spent in a later window.
        """
        at, plan = self._admitted.get(key, (None, ""))
        if at is not None and any(amount > 0 for _, amount in changes):
            # The next refund may be of this charge, which the books count at a time of their own.
            self._admitted[key] = None, plan
        return at
