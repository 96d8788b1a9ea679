"""Answers limiters' asks for allowance, and gets it back when a quota runs short."""

import math

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.seats import Seat
from commonpool_broker.model.amounts import Amounts, plus
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.quotas.spender import Spender
from commonpool_broker.permits.reserve import GRACE, SOON
from commonpool_broker.replica.limiters.amounts import read_amounts
from commonpool_broker.replica.limiters.draws import Drawer

# Seconds between looks at the seats of limiters that went away with an allowance.
_LOOK = 0.25


class Allowances:
    """Call `serve` after the reserve has served its queue, and again at `wake_at`."""

    def __init__(self, allotment: Allotment) -> None:
        self.wake_at = math.inf
        self._allotment = allotment
        self._asking: dict[Drawer, None] = {}
        self._holding: dict[Drawer, None] = {}
        self._away: dict[Seat, Spender] = {}
        self._spent: dict[Seat, Amounts] = {}

    @property
    def is_busy(self) -> bool:
        """Whether `serve` has anything to do in a pool that no longer has quotas."""
        return bool(self._asking or self.wake_at < math.inf)

    def hear(self, drawer: Drawer, note: wire.Allowance, bursts: Amounts, now: float) -> None:
        """Takes a limiter's account of its allowance, and its ask for more."""
        nothing = [0.0] * len(bursts)
        spent, returned, wants, needs = (
            read_amounts(amounts, bursts, "an allowance") if amounts else nothing
            for amounts in (note.spent, note.returned, note.wants, note.needs)
        )
        spender = drawer.spender
        spender.account(spent, returned, now)
        if not any(spender.allowed):
            self._holding.pop(drawer, None)
        if any(needs):
            spender.ask(wants, needs, now + GRACE, now)
            self._asking[drawer] = None

    def forget(self, drawer: Drawer, seat: Seat) -> None:
        """The member has gone. It can spend its allowance for as long as its seat lasts."""
        self._asking.pop(drawer, None)
        self._holding.pop(drawer, None)
        if any(drawer.spender.allowed):
            self._away[seat], self.wake_at = drawer.spender, -math.inf

    def moved(self, seat: Seat, spent: Amounts) -> None:
        """The member of a seat that has ended says from its new seat all that it spent."""
        if seat in self._away:
            self._spent[seat], self.wake_at = spent, -math.inf

    def serve(self, now: float) -> None:
        """Answers the asks that can be answered, and recalls what others wait for."""
        for seat in [seat for seat in self._away if seat.index < 0]:
            self._away.pop(seat).end(self._spent.pop(seat, None), now)
        for drawer in list(self._asking):
            answer = drawer.spender.answer(len(self._holding) + len(self._asking), now)
            if answer is not None:
                del self._asking[drawer]
                self._send(drawer, answer, now)
        for quota in self._allotment.scarce(now) if self._holding else ():
            for drawer in self._holding:
                spender = drawer.spender
                is_its = quota.tenant in ("", spender.tenant) and spender.allowed[quota.resource]
                if is_its and spender.recall(now):
                    drawer.tell(now).scarce = True
        waits = self._away or (self._holding and self._allotment.claimed)
        self.wake_at = now + (GRACE / 2 if self._asking else _LOOK if waits else math.inf)

    def _send(self, drawer: Drawer, answer: Amounts | float, now: float) -> None:
        news = drawer.tell(now)
        if isinstance(answer, list):
            self._holding[drawer] = None
            news.allowance[:] = plus(answer, news.allowance) if news.allowance else answer
        else:
            news.allowance_after = max(answer, SOON)
            news.quota_short |= answer > 0
