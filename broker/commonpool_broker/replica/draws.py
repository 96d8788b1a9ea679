"""The broker's end of a limiter's draws: reads them from notes, and writes the answers."""

import math
from collections.abc import Sequence
from functools import partial

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.inputs import limits
from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.model.bulletin import Amounts
from commonpool_broker.permits.amounts import covers, plus
from commonpool_broker.permits.line import Draw
from commonpool_broker.permits.reserve import GRACE, SOON, Reserve
from commonpool_broker.permits.stock import Loan
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.claims import ContractError

# A loan of more than this fraction of the part's room is to be settled at once.
_URGENT = 0.05
# A limiter that has a rate of its own may not draw in a contested pool, and is told to wait this.
_CONTESTED = math.inf


def read_amounts(
    amounts: Sequence[float], bursts: Amounts, what: str, *, signed: bool = False
) -> Amounts:
    """Amounts of a pool's rates. Any other resource counts as zero."""
    if len(amounts) != len(bursts):
        raise ContractError(f"{what} has {len(amounts)} entries for {len(bursts)} resources")
    checked = []
    for amount, burst in zip(amounts, bursts, strict=True):
        if not (abs(amount) if signed else amount) < math.inf or (amount < 0 and not signed):
            raise ContractError(f"{what} has an amount that is negative, NaN or infinite")
        checked.append(max(min(amount, limits.AMOUNT), -limits.AMOUNT) if burst else 0.0)
    return checked


class Drawer:
    """One connected limiter."""

    def __init__(self, member: ConnectedMember, reserve: Reserve) -> None:
        self._member, self._reserve = member, reserve
        self._waiting: dict[int, Draw] = {}
        self._loans: dict[int, Loan] = {}
        self._last_id = 0
        self._reported_at = math.inf
        self._rate = self._refundable = [0.0] * len(reserve.view.burst)
        # The member's clock in its latest note, and ours when that came.
        self._clock, self._heard_at = -math.inf, 0.0

    def hear_clock(self, clock: float, now: float) -> None:
        """Takes the reading that came with a note."""
        if not math.isfinite(clock):
            raise ContractError("the clock is NaN or infinite")
        self._clock, self._heard_at = clock, now

    def hear_rate(self, rate: Amounts, now: float) -> None:
        """What its own rate has earned may be refunded after it has given that rate up."""
        seconds, self._reported_at = max(now - self._reported_at, 0.0), now
        self._refundable = plus(self._refundable, (held * seconds for held in self._rate))
        self._rate = rate

    def settle(self, draws: wire.Draws, now: float) -> None:
        """Takes what became of earlier draws, and corrections to them."""
        reserve = self._reserve
        if len(draws.spent) + len(draws.withdrawn) > 2 * limits.DRAWS_PER_MEMBER:
            raise ContractError("a note ends more draws than a member can have")
        for number in draws.spent:
            if loan := self._loans.get(number):
                reserve.settle(loan, now, spent=True)
        for number in draws.withdrawn:
            if draw := self._waiting.pop(number, None):
                reserve.line.remove(draw)
            elif loan := self._loans.get(number):
                reserve.settle(loan, now, spent=False)
        if draws.adjust:
            amounts = read_amounts(draws.adjust, reserve.view.burst, "adjust", signed=True)
            amounts = [max(a, -most) for a, most in zip(amounts, self._refundable, strict=True)]
            self._refundable = plus(self._refundable, (min(amount, 0.0) for amount in amounts))
            reserve.adjust(self._member.seat.tenant, amounts, now)

    def draw(
        self, draws: wire.Draws, now: float, stamp: float, *, allowed: bool, holds_rate: bool
    ) -> None:
        """Takes new draws. `stamp` is the books' time."""
        reserve, tenant = self._reserve, self._member.seat.tenant
        for asked in draws.draws:
            number, wait, waited = asked.id, asked.wait, asked.waited
            if number <= self._last_id:
                continue
            amounts = read_amounts(asked.amounts, reserve.view.burst, "a draw")
            if not (wait >= 0 and 0 <= waited < math.inf):
                raise ContractError("a draw's wait or waited is negative or NaN")
            if len(self._waiting) + len(self._loans) >= limits.DRAWS_PER_MEMBER:
                raise ContractError(f"a member may have at most {limits.DRAWS_PER_MEMBER} draws")
            self._last_id = number
            answer = partial(self._answer, number, amounts)
            if not allowed:
                answer(SOON, now)
            elif holds_rate and reserve.view.contested and not wait:
                # What the reserve has then is the share of the limiters that have no rate.
                answer(_CONTESTED, now)
            else:
                began, deadline = now - waited, now + (wait or GRACE)
                draw = Draw(tenant, amounts, stamp - waited, began, deadline, wait > 0, answer)
                self._waiting[number] = draw
                reserve.request(draw, now)
        if draws.ping:
            self.tell(now)

    def tell(self, now: float) -> wire.Reserve:
        """Sends the state of the reserve."""
        news = self._member.outbox().reserve
        news.remaining[:] = self._reserve.remaining(self._member.seat.tenant, now)
        news.recall = self._reserve.recalls.in_force(now)
        return news

    def close(self) -> None:
        """The member has gone. Loans that it has not settled run until they end."""
        while self._waiting:
            self._reserve.line.remove(self._waiting.popitem()[1])

    def is_unread(self) -> bool:
        """Whether the member draws and does not read the answers."""
        return len(self._member.outbox().reserve.answers) > 2 * limits.DRAWS_PER_MEMBER

    def _answer(self, number: int, amounts: Amounts, outcome: Loan | float, now: float) -> None:
        self._waiting.pop(number, None)
        if not isinstance(outcome, Loan):
            self.tell(now).answers.add(id=number, retry_after=outcome)
            return
        self._loans[number] = outcome
        outcome.on_end.append(partial(self._end, number, amounts))
        until = self._clock + (outcome.usable_until - self._heard_at) * CLOCK_SLACK
        urgent = not covers([top * _URGENT for top in self._reserve.stock.top], amounts)
        self.tell(now).answers.add(id=number, granted=True, until=until, urgent=urgent)

    def _end(self, number: int, amounts: Amounts, spent: bool) -> None:
        del self._loans[number]
        if spent:
            self._refundable = plus(self._refundable, amounts)
