"""Each function takes one clause of the reserve's rules out of the code, through a monkeypatch."""

import math
from dataclasses import replace

from commonpool._protocol.draws import Draws
from commonpool_broker.books import memory
from commonpool_broker.model.amounts import at_least_zero, minus, plus
from commonpool_broker.permits.grants import Grants
from commonpool_broker.permits.large import Large
from commonpool_broker.permits.maximums import Maximums
from commonpool_broker.permits.part import Part
from commonpool_broker.permits.peers.gossip import Gossiper
from commonpool_broker.permits.peers.loans import Peers
from commonpool_broker.permits.reserve import Reserve
from commonpool_broker.replica.limiters.draws import Drawer
from commonpool_broker.replica.limiters.funding import Funding
from commonpool_broker.replica.limiters.outlook import Outlook
from tests.faults.mutants import _wrap


def rule_1_new_room_comes_full(patch):
    def resize(real, self, *arguments):
        top, leaving = self.top, real(self, *arguments)
        self.add(at_least_zero(minus(self.top, top)))
        return leaving

    _wrap(patch, Part, "resize", resize)


def rule_1_lost_books_start_full(patch):
    def hand_over(real, bucket, handover, facts):
        return real(bucket, handover, facts._replace(first=facts.first or facts.lost))

    _wrap(patch, memory, "hand_over", hand_over)


def rule_1_what_was_never_drawn_is_refunded(patch):
    def settle(real, self, *arguments):
        self._refundable = [math.inf] * len(self._refundable)
        real(self, *arguments)

    _wrap(patch, Drawer, "settle", settle)


def rule_2_lent_room_refills(patch):
    def add(real, self, amounts):
        lent, self.lent = self.lent, [0.0] * len(amounts)
        real(self, amounts)
        self.lent = lent

    _wrap(patch, Part, "add", add)


def rule_2_lent_room_is_given_up_with_its_rate(patch):
    patch.setattr(Part, "least_rate", lambda self: [0.0] * len(self.rate))


def rule_2_a_limiter_uses_a_loan_that_has_ended(patch):
    _wrap(patch, Draws, "take", lambda take, self, draw, now: take(self, draw, -math.inf))


def rule_2_a_replica_uses_a_loan_that_has_ended(patch):
    def borrow(real, self, peer, lender, lent, now):
        real(self, peer, lender, lent._replace(until=math.inf), now)

    _wrap(patch, Peers, "_borrow", borrow)


def rule_3_permits_stay_with_a_part_that_gives_up_their_rate(patch):
    def resize(real, self, *arguments):
        leaving = real(self, *arguments)
        self.permits = plus(self.permits, leaving)
        return leaving

    _wrap(patch, Part, "resize", resize)


def rule_3_a_rate_that_is_given_up_leaves_its_room_full(patch):
    def hand_over(real, bucket, handover, facts):
        return real(bucket, handover._replace(permits=math.inf), facts)

    _wrap(patch, memory, "hand_over", hand_over)


def rule_3_permits_are_left_though_others_have_used_their_room(patch):
    def hand_over(real, bucket, handover, facts):
        bucket = bucket and replace(bucket, safe=bucket.safe | {facts.writer: math.inf})
        return real(bucket, handover, facts)

    _wrap(patch, memory, "hand_over", hand_over)


def rule_4_an_overdraft_leaves_no_debt(patch):
    def payment(real, self, excess, savings):
        return [0.0] * len(excess), real(self, excess, savings)[1]

    _wrap(patch, Large, "payment", payment)


def rule_4_savings_are_not_used_up(patch):
    def payment(real, self, excess, savings):
        return real(self, excess, savings)[0], [0.0] * len(excess)

    _wrap(patch, Large, "payment", payment)


def rule_4_a_debt_needs_no_savings(patch):
    patch.setattr(Large, "payment", lambda self, excess, savings: (excess, [0.0] * len(excess)))
    patch.setattr(
        Part,
        "savings",
        property(lambda self: self.most_saved.copy(), lambda *_: None),
        raising=False,
    )


def rule_4_savings_are_lent_without_their_debt(patch):
    patch.setattr(Part, "free_savings", property(lambda self: self.savings.copy()))


def rule_4_an_overlooked_part_keeps_its_savings(patch):
    def hand_over(real, bucket, handover, facts):
        return real(bucket, handover, facts._replace(released=set(facts.released) - {facts.writer}))

    patch.setattr(Funding, "members_moved", lambda self: None)
    _wrap(patch, memory, "hand_over", hand_over)


def rule_5_a_part_is_taken_while_a_member_remains(patch):
    def read(real, self, reply, others, *arguments):
        left = {parcel.replica for parcel in reply.parcels.values()}
        others[:] = [other._replace(deserted=other.replica in left) for other in others]
        real(self, reply, others, *arguments)

    _wrap(patch, Outlook, "read", read)


def rule_5_a_part_is_taken_while_it_is_borrowed_from(patch):
    patch.setattr(Peers, "owes", lambda self, replica: False)


def rule_5_a_deserted_replica_keeps_its_part(patch):
    patch.setattr(Funding, "is_anchored", lambda self: True)


def rule_1_stocks_are_not_used_up(patch):
    def take(real, self, amounts):
        kept = self.kept
        real(self, amounts)
        self.kept = kept

    _wrap(patch, Part, "_take", take)


def rule_1_spare_permits_stay_in_the_reserve(patch):
    def spare_for(real, self, *arguments):
        spare = real(self, *arguments)
        self._state.part.permits = plus(self._state.part.permits, spare)
        return spare

    _wrap(patch, Grants, "_spare_for", spare_for)


def rule_1_all_spare_permits_that_are_asked_for_are_given(patch):
    patch.setattr(Grants, "_spare_for", lambda self, draw, now: draw.spare)


def rule_2_stocks_refill_lent_room(patch):
    def receive(real, self, amounts, *arguments):
        kept = list(map(min, plus(self.kept, amounts), self._most_kept, self.top))
        real(self, amounts, *arguments)
        self.kept = kept

    _wrap(patch, Part, "receive", receive)


def rule_3_stocks_stay_when_their_room_changes(patch):
    def resize(real, self, *arguments):
        kept, leaving = self.kept, real(self, *arguments)
        self.kept = at_least_zero(minus(kept, leaving))
        return leaving

    _wrap(patch, Part, "resize", resize)


def rule_4_an_overdraft_leaves_stocks_that_have_no_room(patch):
    def grant(real, self, draw, needs, excess, now):
        real(self, draw, needs, excess, now)
        if excess:
            self._state.part.kept = self._state.stocks.for_modest(now)

    _wrap(patch, Grants, "grant", grant)


def rule_4_an_overdraft_always_leaves_the_stocks(patch):
    def grant(real, self, draw, needs, excess, now):
        real(self, draw, needs, excess, now)
        if excess:
            part = self._state.part
            part.kept = list(map(min, self._state.stocks.for_modest(now), part.top))

    _wrap(patch, Grants, "grant", grant)


def rule_4_a_stock_pays_for_an_overdraft(patch):
    def supply(real, self, draw, now):
        draw.from_stock = self.stocks.cover(draw.tenant, draw.amounts, now)
        return real(self, draw, now)

    _wrap(patch, Reserve, "_supply", supply)


def max_is_not_charged_for_spare_permits(patch):
    def count(real, self, draw, amounts, now):
        real(self, draw, draw.amounts, now)

    _wrap(patch, Grants, "_count", count)


def max_fills_at_the_rate_that_members_hold_too(patch):
    def define(real, self, view, now):
        real(self, view._replace(maximums=view.full_maximums), now)

    _wrap(patch, Maximums, "define", define)


def max_is_full_after_each_write(patch):
    def define(real, self, *arguments):
        self._buckets = {}
        real(self, *arguments)

    _wrap(patch, Maximums, "define", define)


def max_leaves_out_other_replicas_draws(patch):
    _wrap(
        patch,
        Gossiper,
        "hear",
        lambda real, self, news, now: real(self, news._replace(drawn={}), now),
    )


def max_forgives_an_overdraft(patch):
    def take(real, self, tenant, amounts, now):
        real(self, tenant, self.left(tenant, amounts), now)

    _wrap(patch, Maximums, "take", take)


def max_is_not_charged_for_permits_that_come_with_a_rate(patch):
    patch.setattr(Grants, "give_with_rate", lambda self, tenant, permits, now: permits)
