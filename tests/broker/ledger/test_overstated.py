"""An old ticket frees nothing that its seat has given up since."""

import math

import pytest

from commonpool._inputs import limits
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.model.records import Refresh
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, seats, start, writes_of
from tests.faults.holders import RESOURCE
from tests.faults.peers import Peer, join, leave, report
from tests.faults.world import POOL

NOTHING = {"ask": 0, "want": 0}
UNSTATED = mutants.rule_4_a_ticket_is_taken_to_state_its_seat_s_count


def _hold(world, amount):
    """A peer on the first replica that holds that much, and its grant."""
    peer = Peer(world)
    peer.say(join(), seconds=1.0)
    grant = peer.say(report(1, {"ask": amount, "want": amount}, renew=True))[1].grant
    assert grant.amounts == [amount]
    return peer, grant


def _row(world):
    return world.books[POOL]._rows[world.pools[0].ledger.replica][0]


def _booked_after_moves(world, *amounts):
    """What the surviving replica takes the dead one's row to book."""
    expect(world, 2.0, *amounts)
    assert seats(world) == [1]
    return world.pools[0].totals().booked_elsewhere.sum()


def _replay(world, a, b, ticket):
    """`a` takes the whole pool. Its replica then misses a move that tries to free 6 for `b`."""
    world.want(a, 10)
    expect(world, MOMENT, 10, 0)
    world.brokers[0].pause(3.0)
    world.want(b, 10)
    thief = Peer(world, 1)
    assert thief.say(join(ticket=ticket, holds={RESOURCE: 6}))[1].grant.amounts == [6]
    thief.say(leave())
    expect(world, 1.0, 10, 0)


@breaks_with(UNSTATED)
def test_what_was_given_up_by_a_report():
    world, a, b = start((0, 0), (0, 1))
    peer, grant = _hold(world, 6)
    peer.say(report(1, NOTHING, sequence=2, grant=grant.sequence))
    _replay(world, a, b, grant.ticket)


@breaks_with(UNSTATED)
def test_what_was_given_up_by_a_leave():
    world, a, b = start((0, 0), (0, 1))
    peer, grant = _hold(world, 6)
    peer.say(leave())
    _replay(world, a, b, grant.ticket)


@breaks_with(UNSTATED)
def test_what_was_given_up_by_a_move_on_the_same_replica():
    world, a, b = start((0, 0), (0, 1))
    _, grant = _hold(world, 6)
    successor = Peer(world)
    successor.say(join(ticket=grant.ticket))
    successor.say(report(1, NOTHING))
    assert seats(world) == [2, 1]
    _replay(world, a, b, grant.ticket)


@breaks_with(UNSTATED)
def test_what_was_given_up_before_the_tenant_came_back():
    world, b = start((0, 1))
    peer, grant = _hold(world, 6)
    peer.say(leave(), seconds=1.0)
    assert _row(world).tenants == ()
    a = add(world, 0, 0)
    world.clients.reverse()
    world.run(1.0)
    _replay(world, a, b, grant.ticket)


@breaks_with(mutants.rule_4_peaks_are_forgotten_while_their_tickets_count)
def test_a_ticket_that_is_older_than_the_record():
    world, a, b = start((0, 0), (0, 1))
    peer, grant = _hold(world, 6)
    peer.say(leave(), seconds=25.0)
    assert _row(world).overstated == ()
    _replay(world, a, b, grant.ticket)


@breaks_with(mutants.rule_4_a_ticket_that_was_not_checked_is_subtracted)
def test_a_ticket_that_could_not_be_checked():
    world, a, b = start((10, 0), (0, 1))
    world.run(1.0)
    ticket = type(a.member._ticket)(replica=a.member._ticket.replica, seat=7, version=1)
    world.brokers[0].pause(3.0)
    world.want(b, 10)
    # The second replica is as it would be after a start during a recovery, with the first unread.
    moves = world.pools[1].roster.moves
    moves._issuers.clear()
    moves._has_read_intact_books = False
    moves.read = lambda reply, now: moves._rows.update((e.row.replica, e.row) for e in reply.others)
    thief = Peer(world, 1)
    assert thief.say(join(ticket=ticket, holds={RESOURCE: 6}))[1].grant.amounts == [6]
    del moves.read
    world.run(2.1)
    thief.say(leave())
    expect(world, MOMENT, 10, 0)


@breaks_with(mutants.rule_5_a_doubt_ends_while_a_release_is_unheard)
def test_a_second_move_does_not_let_a_recovery_hand_out_what_was_given_up():
    world, a, b = start((0, 0), (0, 1))
    peer, grant = _hold(world, 6)
    peer.say(leave())
    world.want(a, 10)
    expect(world, MOMENT, 10, 0)
    world.brokers[0].pause(5.0)
    for _ in range(2):
        thief = Peer(world, 1)
        thief.say(join(ticket=grant.ticket, holds={RESOURCE: 6}))
        grant = thief.say(report(1, {"ask": 6, "want": 6}, holds=[6]), seconds=MOMENT)[1].grant
    world.flush()
    world.want(b, 10)
    world.run(MOMENT)
    thief.say(leave())
    expect(world, 1.0, 10, 0)


@pytest.mark.parametrize(("wait", "booked"), [(1.0, 2 + 3), (25.0, 2)])
def test_a_dead_replica_s_row_keeps_what_was_given_up_for_two_leases(wait, booked):
    world, mover, stranded = start((7, 0), (2, 0))
    world.run(1.0)
    world.want(mover, 4)
    world.run(wait)
    world.kill(stranded)
    world.crash(0)
    assert _booked_after_moves(world, 4, 2) == pytest.approx(booked)


def test_a_dead_replica_s_row_keeps_nothing_once_the_whole_tenant_has_moved():
    world, a = start((7, 0))
    world.run(1.0)
    world.want(a, 4)
    world.run(1.0)
    assert _row(world).overstated == ((3,),)
    world.crash(0)
    assert _booked_after_moves(world, 4) == 0


def test_the_pool_rests_once_both_generations_have_expired():
    world, a = start((8, 0), replicas=1, round=0.25)
    for want in (6, 3):
        world.run(1.0)
        world.want(a, want)
    refreshes = writes_of(world, 0, Refresh)
    world.run(5.0)
    assert (_row(world).overstated, refreshes) == (((5,),), [])
    world.run(8.0)
    assert (_row(world).overstated, refreshes) == (((3,),), [])
    world.run(12.0)
    writes = writes_of(world, 0)
    expect(world, 20.0, 3)
    assert (_row(world).overstated, writes) == ((), [])


@pytest.mark.parametrize(
    "overstated", [((math.nan,),), ((math.inf,),), ((-1.0,),), ((),), ((0.0,), (0.0,))], ids=str
)
def test_a_statement_that_makes_no_sense_lets_nothing_be_subtracted(overstated):
    world, _, stranded = start((4, 0), (2, 0))
    world.run(1.0)
    row, rows = _row(world), world.books[POOL]._rows
    rows[row.replica] = (row._replace(overstated=overstated), *rows[row.replica][1:])
    world.kill(stranded)
    world.crash(0)
    assert _booked_after_moves(world, 4, 2) == pytest.approx(6)


def test_tenants_that_come_and_go_take_bounded_memory():
    ledger = Ledger(1, 1)
    for version in range(1, 2 * limits.TENANTS_PER_POOL):
        ledger.written(version, 10.0, None)
        seat = ledger.seat(version, f"tenant {version}", 10.0, 0.0)
        ledger.bring(seat, [1.0])
        ledger.issue(seat, 10.0)
        ledger.leave(seat)
        ledger.expire_peaks(-math.inf)
        if not ledger.overstated.recorded:
            break
    assert (ledger.overstated.recorded, ledger.cleared) == (False, version)
