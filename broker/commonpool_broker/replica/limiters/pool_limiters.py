"""A pool's limiters on one replica: joins their draws, the reserve and the ledger together."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from commonpool._base.arrays import Array
from commonpool._model.spec import RESERVE
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import GRANTED, POOLED, SPENDING, Seat
from commonpool_broker.model import columns as col
from commonpool_broker.model.gossip import Gossip
from commonpool_broker.model.records import Handover, LimiterSums, Reply
from commonpool_broker.permits.keys import KeyQueue
from commonpool_broker.permits.peers.pulse import Pulsed
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.reserve import Reserve
from commonpool_broker.permits.view import View
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import OtherRow, Totals
from commonpool_broker.replica.broadcast import ConnectedMember
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.key_overrides import KeyOverrides
from commonpool_broker.replica.limiters.allowances import Allowances
from commonpool_broker.replica.limiters.amounts import read_amounts
from commonpool_broker.replica.limiters.causes import Causes
from commonpool_broker.replica.limiters.corrections import Correction, Corrector
from commonpool_broker.replica.limiters.draws import Drawer
from commonpool_broker.replica.limiters.funding import Funding
from commonpool_broker.replica.limiters.kept_debts import KeptDebts
from commonpool_broker.replica.limiters.new_counts import NewCounts
from commonpool_broker.replica.limiters.outlook import Outlook, limiter_sums

# A limiter's spending is news for the books when it has changed by this fraction.
_SPENDING_NEWS = 0.1


class PoolLimiters:
    """Sans-IO. Methods that can change the row say whether they did."""

    def __init__(self, ledger: Ledger, rules: Rules, shape: str, overrides: KeyOverrides) -> None:
        self.allotment, self.keys = Allotment(ledger.replica), KeyQueue()
        self.funding = Funding(ledger, len(rules.names))
        self.outlook = Outlook(len(rules.names))
        #: Made when it is first needed, so that other pools pay nothing for it.
        self.reserve: Reserve | None = None
        #: What the latest row said of limiters.
        self.sums: LimiterSums | None = None
        self.closed = False
        #: What the operator should hear of, by its subject, until the driver logs it.
        self.warnings: dict[str, str] = {}
        self.debts = KeptDebts(rules.names)
        self.new_counts = NewCounts(self.allotment, self.warnings)
        #: The replica replaces this with one that all of its pools share.
        self.pulsed: Pulsed = {}
        self._ledger, self._shape, self._overrides = ledger, shape, overrides
        self._drawers: dict[ConnectedMember, Drawer] = {}
        # Each limiter that has been told of a stop, with its latest report before that.
        self._warned: dict[ConnectedMember, int] = {}
        self._is_stopping = False
        self._recall = wire.RECALL_UNSPECIFIED
        self._recalled: set[str] = set()
        self._allocation: Array | None = None
        self._allowances = Allowances(self.allotment)
        self._causes = Causes(rules.spec)
        self._corrector: Corrector | None = None
        self._paused_until, self._replicas = -math.inf, 1
        self.define(rules)

    @property
    def wake_at(self) -> float:
        """When `poll` or `gossip` is next due."""
        if self.keys.is_due:
            return -math.inf
        if (reserve := self.reserve) is None:
            return math.inf
        of_reserve = min(reserve.wake_at, reserve.gossip.due_at, reserve.pulse.next_at)
        return min(of_reserve, self._allowances.wake_at, self.allotment.write_by)

    @property
    def idle(self) -> bool:
        """Whether later writes have nothing left to do here."""
        drawn = self.reserve is not None and self.reserve.grants.draw_rate.is_running
        funding = self.funding
        return self.allotment.idle and not (drawn or funding.has_deposit or funding.retiring)

    def define(self, rules: Rules) -> None:
        """Takes the rules in force."""
        self.rules = rules
        self.allotment.define(rules.spec)
        self._overrides.define(rules.spec)
        self._causes.spec = rules.spec
        if self._corrector is not None:
            self._corrector.spec = rules.spec

    def inherit(self, earlier: "PoolLimiters") -> None:
        """Takes what the pool that this one replaces knew, in case the books have lost it."""
        names, before = self.rules.names, earlier.rules.names
        positions = {before.index(name): n for n, name in enumerate(names) if name in before}
        self.allotment.takings.inherit(earlier.allotment.takings, positions)
        self.allotment.accounts.inherit(earlier.allotment.accounts)
        self.debts.each = dict(earlier.debts.each)

    def pause(self, until: float, now: float) -> None:
        """Has every limiter admit nothing until then."""
        self._paused_until = until
        for drawer in self._drawers.values() if now < until else ():
            drawer.tell(now).pause = until - now

    def warn_of_stop(self, now: float) -> None:
        """Tells the limiters that their replica is about to stop."""
        self._is_stopping = True
        for member in self._drawers:
            self._warn(member, now)

    @property
    def are_ready_to_stop(self) -> bool:
        """Whether each limiter that was warned has answered, and holds just what it asks for."""
        for member in self._warned.keys() & self._drawers.keys():
            line = self._ledger.seats.table[member.seat.index]
            if line[col.ASK].any() and (line[POOLED, 0] or not line[GRANTED].any()):
                return False
            if not line[col.ASK].any() and any(self._drawers[member].spender.allowed):
                return False
            if member.seat.report == self._warned[member]:
                return False
        return True

    def only_asks(self, seat: Seat) -> bool:
        """Whether a limiter's claim can only move rate between the parts of the reserve."""
        line = self._ledger.seats.table[seat.index]
        if not (self.reserve and self.reserve.view.has_all and line[POOLED, 0]):
            return False
        return seat.column == col.HELD and not (line[col.SPARE].any() or line[col.HELD].any())

    def read_report(self, report: wire.Report) -> tuple[list[float], list[float]]:
        """What a limiter returns and spends. Raises ContractError, and changes nothing."""
        bursts, nothing = self.rules.bursts, [0.0] * len(self.rules.names)
        return (
            read_amounts(report.returned, bursts, "returned") if report.returned else nothing,
            read_amounts(report.spending, bursts, "spending") if report.spending else nothing,
        )

    def report(
        self, member: ConnectedMember, report: wire.Report, spending: list[float], now: float
    ) -> bool:
        """Takes the rest of a limiter's report, after its holdings."""
        seat, rules = member.seat, self.rules
        line, pooled = self._ledger.seats.table[seat.index], report.pooled and rules.has_reserve
        changed = bool(line[POOLED, 0] != pooled)
        if spending != (before := line[SPENDING].tolist()):
            spending = list(map(min, spending, rules.capacity.tolist()))
            pairs = zip(spending, before, strict=True)
            changed |= any(abs(new - old) > max(new, old) * _SPENDING_NEWS for new, old in pairs)
            line[SPENDING] = spending
        line[POOLED] = pooled
        self.funding.heard_from(seat, report.grant)
        if rules.has_reserve and member not in self._drawers:
            drawer = Drawer(member, self._reserve(), self._corrections(), self._causes, now)
            self._drawers[member] = drawer
            if self._is_stopping:
                self._warn(member, now)
            if self._recall or seat.tenant in self._recalled or now < self._paused_until:
                drawer.tell(now).pause = max(self._paused_until - now, 0.0)
        if known := self._drawers.get(member):
            known.hear_rate(self._ledger.count(seat), now)
        return changed

    def correct(self, member: ConnectedMember, correction: Correction, now: float) -> None:
        """Corrects the counts for a member of this process, which corrects the rate itself.

        With a permit's id, it may refund that much more than it has been given.
        """
        if correction.is_proven and (drawer := self._drawers.get(member)):
            drawer.note_gift([max(-amount, 0.0) for amount in correction.amounts])
        self._corrections().to_counts(correction, now)

    def moved(self, seat: Seat, spent: Mapping[str, float]) -> None:
        """A seat has ended, since its member has another. It spent this much of its allowances."""
        if spent:
            self._allowances.moved(seat, [spent.get(name, math.inf) for name in self.rules.names])

    def take_back(self, tenant: str, returned: list[float], fall: Array) -> None:
        """A limiter's count has fallen, and these permits came back with that."""
        if self.rules.has_reserve and any(returned):
            permits = np.minimum(returned, fall * self.rules.bursts)
            self.funding.deposit(permits)
            if self.reserve is not None:
                self.reserve.gossip.note_returned(tenant, permits.tolist(), self.reserve.now)

    def hear(self, member: ConnectedMember, note: wire.Note, now: float, stamp: float) -> None:
        """Takes a note's clock and draws."""
        if (drawer := self._drawers.get(member)) is None:
            # Terms that have just lost their reserve may still be on their way to it.
            if note.HasField("draws") and not (member.seat.limiter and member.confirmed):
                raise ContractError("only a limiter that has reported can draw")
            return
        drawer.hear_clock(note.clock, now)
        if note.HasField("draws"):
            seat, draws = member.seat, note.draws
            drawer.settle(draws, now)
            if draws.HasField("allowance"):
                self._allowances.hear(drawer, draws.allowance, self.rules.bursts, now)
            drawer.correct(draws, now)
            if (draws.draws or draws.ping) and not note.HasField("leave"):
                holds_rate = not self._ledger.seats.table[seat.index, POOLED, 0]
                allowed = self.rules.has_reserve and self.funding.may_serve(seat)
                drawer.draw(draws, now, stamp, allowed=allowed, holds_rate=holds_rate)
                if drawer.is_unread():
                    raise ContractError("the member draws and does not read the answers")

    def forget(self, member: ConnectedMember) -> None:
        """The member has gone."""
        if drawer := self._drawers.pop(member, None):
            drawer.close()
            self._allowances.forget(drawer, member.seat)
            assert self.reserve is not None
            self.reserve.wake_at = -math.inf

    def notice(self, news: Gossip, now: float) -> None:
        """Takes another replica's gossip message."""
        if news.shape == self._shape and len(news.rate) == len(self.rules.names):
            self._reserve().hear(news, now)
            for credit in news.credits:
                if credit.route[0] == self._ledger.replica:
                    self._corrections().credit(credit, now)

    def poll(self, now: float) -> bool:
        """Serves the queue, and gives up rate that is no longer ours to hold."""
        if (reserve := self.reserve) is None:
            return self.allotment.is_due(now)
        funding, changed = self.funding, False
        if funding.seat is not None:
            reserve.fill(now)
            if not funding.retiring and (
                self.closed or not self.rules.has_reserve or not funding.is_anchored()
            ):
                funding.retire(now)
                reserve.close(now)
            if funding.retiring or self._allocation is not None:
                changed = self._shed(reserve, None if funding.retiring else self._allocation, now)
        if reserve.charges.owed and (funding.seat is None or funding.retiring):
            reserve.turn_charges_into_debts(now)
        if now < self._paused_until:
            # Permits saved during a pause would all go at its end, and be refused again.
            reserve.part.rest(self._paused_until)
        reserve.serve(now)
        if reserve.debts.changed:
            self.debts.take_from(reserve, now)
            changed = True
        if any(reserve.view.busy) and not funding.is_writing:
            changed |= funding.lacks_room(self.rules, reserve.stocks.room(now))
        beat = reserve.pulse.poll(reserve.view, len(self._drawers), self.pulsed, now)
        self._tell_recalls(reserve, now, to_all=beat)
        if self.allotment.is_known or self.allotment.quotas or self._allowances.is_busy:
            self._allowances.serve(now)
            self.allotment.set_replicas(self._replicas if self._drawers else 0)
            changed |= self.allotment.is_due(now)
        return changed

    def prepare(self, now: float) -> None:
        """Gets ready for a write."""
        if self.rules.has_reserve and not self.closed:
            nothing = [0.0] * len(self.rules.names)
            self.funding.prepare(
                self.rules, self.reserve.stocks.room(now) if self.reserve else nothing, now
            )

    def for_row(self, sums: Array, now: float) -> dict[str, Handover]:
        """Updates `sums` for a row that has these sums by tenant, and gives its handovers."""
        seats, rules = self._ledger.seats, self.rules
        self.sums = None
        if not rules.any_rate:
            return {}
        self.funding.is_writing = True
        drawn = [0.0] * len(rules.names)
        if self.reserve is not None:
            drawn = self.reserve.grants.draw_rate.rates(now)
        if any(drawn) or self.funding.seat or any(seat.limiter for seat in seats.each):
            self.sums = limiter_sums(seats, drawn, self.outlook.fenced)
        return self.funding.handovers(rules, sums) if rules.has_reserve else {}

    def read(self, reply: Reply, others: list[OtherRow], now: float) -> bool:
        """Takes the books after a write, once their releases have been heard."""
        if not self.rules.any_rate:
            return False
        fenced, peers = self.outlook.fenced, self.reserve and self.reserve.peers
        self.outlook.read(reply, others, self._shape, peers.owes if peers else lambda _: False, now)
        if self._ledger.recovery_is_new:
            self.funding.books_were_lost()
            if self.reserve is not None:
                self.reserve.part.drop_savings_without_rate()
        if any(parcel.replica == self._ledger.replica for parcel in reply.parcels.values()):
            self.funding.members_moved()
        changed = self.poll(now) if self.funding.seat and not self.funding.is_anchored() else False
        return changed or fenced != self.outlook.fenced

    def settle(
        self, reply: Reply, before: Array, allocations: Array, now: float
    ) -> tuple[dict[Seat, list[float]], bool]:
        """Follows the ledger's growth from the counts `before`. Gives the limiters' new permits."""
        funding, part, changed = self.funding, None, False
        if funding.seat is not None:
            reserve = self._reserve()
            part = reserve.part
            self.refreshed(now)
            if not funding.retiring:
                rate = part.rate
                changed = self._shed(reserve, allocations[funding.seat.index], now)
                funding.is_funded = True
                if part.rate != rate or reply.withdrawn:
                    reserve.gossip.announce(now)
        gifts = (
            funding.share_out(
                self.rules, reply.withdrawn, before, part, partial(self._within_max, now)
            )
            if reply.withdrawn
            else {}
        )
        for member, drawer in self._drawers.items() if gifts else ():
            if gift := gifts.get(member.seat):
                drawer.note_gift(gift)
        return gifts, changed or funding.has_deposit

    def review(self, totals: Totals, peers: Sequence[int], now: float) -> bool:
        """Tells the reserve how the pool stands after a write. `peers` are the other replicas."""
        self.funding.is_writing, self._replicas = False, 1 + len(peers)
        self.allotment.set_tenants(totals.tenants)
        if self.rules.counts:
            self.new_counts.look(self.rules.spec, self.allotment.earliest(now))
        if self.reserve is None or not self.rules.any_rate:
            return self.allotment.is_due(now)
        own = limiter_sums(self._ledger.seats, [0.0] * len(self.rules.names), ())
        recovering = self._ledger.recovery is not None
        view = self.outlook.view(self.rules, totals, own, recovering=recovering, shared=bool(peers))
        self.reserve.grants.draw_rate.capacity = self.rules.capacity.tolist()
        self.reserve.define(view, now)
        self.debts.give_to(self.reserve, now)
        self._corrections().peers = peers
        return self.poll(now)

    def refreshed(self, now: float) -> None:
        """The row has been extended."""
        if self.reserve is not None and self.funding.seat is not None:
            self.reserve.fill(now)
            part = self.reserve.part
            # A part whose row has ended is given up. A new row must not bring its savings back.
            if now < part.until or not self.funding.retiring:
                part.until = self._ledger.row_until

    def unspent(self, totals: Totals) -> Array | float:
        """What limiters and the reserve hold and do not spend."""
        if self.sums is None and not self.outlook.has_limiters:
            return 0.0
        return self.outlook.unspent(self.rules, totals, self.sums)

    def _warn(self, member: ConnectedMember, now: float) -> None:
        self._drawers[member].tell(now).stopping = True
        self._warned[member] = member.seat.report

    def _within_max(self, now: float, tenant: str, permits: list[float]) -> list[float]:
        """A tenant's max would not hold if each new rate came with a full bucket."""
        if not self.rules.has_max(tenant):
            return permits
        if self.reserve is None or tenant not in self.reserve.view.maximums:
            return [0.0] * len(permits)
        return self.reserve.grants.give_with_rate(tenant, permits, now)

    def _tell_recalls(self, reserve: Reserve, now: float, *, to_all: bool) -> None:
        recall, recalled = reserve.recalls.in_force(now), reserve.recalls.tenants.keys()
        to_all |= recall != self._recall
        if to_all or recalled != self._recalled:
            tenants = recalled ^ self._recalled
            self._recall, self._recalled = recall, set(recalled)
            for member, drawer in self._drawers.items():
                if to_all or member.seat.tenant in tenants:
                    drawer.tell(now)

    def _shed(self, reserve: Reserve, allocation: Array | None, now: float) -> bool:
        changed = self.funding.shed(reserve.part, self.rules, allocation, now)
        # Reservations can keep the part above its allocation, and then each poll tries again.
        above = allocation is not None and (reserve.part.rate > allocation * (1 + 1e-9)).any()
        self._allocation = allocation if above else None
        if changed:
            reserve.gossip.announce(now)
        return changed

    def _corrections(self) -> Corrector:
        if self._corrector is None:
            self._corrector = Corrector(
                self._reserve(), self.keys, self._overrides, self.rules.spec, self.warnings
            )
        return self._corrector

    def _reserve(self) -> Reserve:
        if self.reserve is None:
            rules, nothing = self.rules, [0.0] * len(self.rules.names)
            rate = (rules.target_amounts * rules.is_rate).tolist()
            view = View(
                burst=rules.bursts,
                whole_rate=rate,
                overdraft=rules.overdrafts,
                busy=nothing,
                idle=nothing,
                holders={},
                stuck=nothing,
                shares={RESERVE: rate},
                maximums={},
                contested=False,
                shared=False,
            )
            self.reserve = Reserve(
                self._ledger.replica, self._shape, view, self.allotment, self.funding
            )
        return self.reserve
