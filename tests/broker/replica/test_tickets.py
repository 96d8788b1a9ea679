"""A ticket is good once, for what its seat counted, and only if a replica made it."""

import pytest

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model import columns as col
from tests.faults import mutants
from tests.faults.examples import MOMENT, add, breaks_with, expect, keeps, seats, start, strand
from tests.faults.holders import RESOURCE
from tests.faults.peers import Peer, join, leave, report


def _ticket(world, amount, token=None):
    """From a member on the first replica that holds that much, and the peer that it is on."""
    peer = Peer(world, 0, token)
    peer.say(join(), seconds=1.0)
    grant = peer.say(report(1, {"ask": amount, "want": amount}, renew=True))[1].grant
    assert grant.amounts == [amount]
    return grant.ticket, peer


def _counted(world, replica):
    return world.pools[replica].totals().by_tenant[:, col.COUNTED].sum()


def _bring(world, replica, ticket, amount, token=None):
    """Joins with a ticket, and gives the peer and what the welcome grants."""
    peer = Peer(world, replica, token)
    [granted] = peer.say(join(ticket=ticket, holds={RESOURCE: amount}))[1].grant.amounts
    return peer, granted


@breaks_with(mutants.rule_4_a_ticket_is_believed_without_its_seal)
def test_an_invented_seat_releases_nothing_of_a_neighbour_s():
    world, _, b = start((9, 0), (0, 1))
    ticket, _ = _ticket(world, 1)
    ticket.seat, ticket.most[0] = 7, 9
    world.brokers[0].pause(3.0)
    peer, granted = _bring(world, 1, ticket, 9)
    peer.say(report(holds=[granted]), leave())
    world.want(b, 9)
    expect(world, 1.0, 9, 0)


@pytest.mark.parametrize("replica", [0, 1])
def test_a_ticket_brings_no_more_than_its_own_seat_counted(replica):
    world, _ = start((9, 0))
    ticket, _ = _ticket(world, 1)
    assert _bring(world, replica, ticket, 5)[1] == 0
    assert _bring(world, replica, ticket, 1)[1] == 1


@pytest.mark.parametrize("replica", [0, 1])
def test_a_ticket_is_good_for_one_move(replica):
    world, _ = start((5, 0))
    ticket, _ = _ticket(world, 4)
    tries = [_bring(world, replica, ticket, 4) for _ in range(6)]
    assert [granted for _, granted in tries] == [4] * 6
    assert _counted(world, replica) == 5 + 4 + 4
    assert tries[0][0].say()[1].end.reason == wire.REASON_REJOIN
    tries[-1][0].say(report(1, {"ask": 4, "want": 4}, holds=[4]))
    assert _counted(world, replica) == 5 + 4
    assert [_bring(world, place, ticket, 4)[1] for place in (0, replica)] == [0, 0]


def test_the_tickets_of_unconfirmed_seats_do_not_multiply():
    world, _ = start((5, 0))
    tickets, peer = [_ticket(world, 1)[0]], Peer(world)
    for depth in range(4):
        notes = [
            join(10 * depth + n, ticket=t, holds={RESOURCE: 1}) for n, t in enumerate(tickets * 2)
        ]
        welcomes = [peer.say(note)[note.member] for note in notes]
        tickets = [welcome.grant.ticket for welcome in welcomes][:4]
    assert _counted(world, 0) == 5 + 1 + 1


def test_a_member_keeps_its_grant_however_many_welcomes_are_lost():
    world, a = start((6, 0))
    for _ in range(8):
        world.hop(a, 1, lag=0.1, down=5.0)
        keeps(world, 0.3, a)
    world.hop(a, 1)
    keeps(world, 12.0, a)


def test_a_late_copy_of_a_join_does_not_cost_its_member_the_grant():
    world, a, b = start((10, 0), (0, 1))
    world.run(1.0)
    old = a.member._ticket
    world.hop(a, 1, mute=1.0)
    world.run(0.1)
    late = Peer(world, 1)
    late.send(join(ticket=old, holds={RESOURCE: 10}))
    late.close()
    keeps(world, 12.0, a)
    world.want(b, 10)
    expect(world, MOMENT, 5, 5)


def test_the_ticket_of_a_seat_that_was_left_does_not_empty_its_tenant_s_row():
    world, _, b = start((10, 0), (0, 1, "another"))
    ticket, old = _ticket(world, 0)
    old.say(leave())
    world.brokers[0].pause(3.0)
    world.want(b, 10)
    Peer(world, 1).say(join(ticket=ticket), leave())
    expect(world, 1.0, 10, 0)


@pytest.mark.parametrize("policy", ["level", "binary"])
def test_a_member_that_moved_in_a_recovery_is_not_cut_for_a_newcomer(policy):
    world, a = start((10, 0), policy=policy)
    world.run(1.0)
    world.flush()
    world.hop(a, 1)
    world.run(MOMENT)
    add(world, 10, 1)
    keeps(world, 9.0, a)
    expect(world, 1.5, 5, 5)


def test_a_forged_ticket_brings_nothing_during_a_recovery():
    world, _ = start((4, 0))
    ticket, _ = _ticket(world, 1)
    world.flush()
    ticket.most[0] = 6
    assert [_bring(world, 1, t, 6)[1] for t in (ticket, wire.Ticket(replica=1))] == [0, 0]


@breaks_with(mutants.rule_5_what_a_member_brings_is_trusted)
def test_what_a_member_brings_to_a_recovery_is_not_handed_out():
    world, stranded, b = start((0, 0), (0, 1))
    ticket, old = _ticket(world, 10, "hostile")
    old.say(leave())
    world.want(stranded, 10)
    expect(world, MOMENT, 10, 0)
    strand(world, stranded)
    world.want(b, 10)
    world.run(MOMENT)
    peer, granted = _bring(world, 1, ticket, 10, "hostile")
    peer.say(report(1, {"ask": 10, "want": 10}, holds=[granted]))
    peer.say(leave())
    expect(world, 1.0, 10, 0)


def test_a_member_of_a_replica_that_was_never_read_keeps_its_grant():
    world, _ = start((0, 1))
    world.lose(1, "notices", 60)
    world.crash(0, down=0.1)
    world.run(0.2)
    a = add(world, 6, 0)
    expect(world, MOMENT, 0, 6)
    assert a.member._ticket.replica not in world.pools[1].roster.moves._issuers
    world.hop(a, 1)
    keeps(world, 3.0, a)
    assert seats(world) == [0, 2]


def test_a_member_that_moved_in_a_recovery_and_lost_its_stream_gets_no_growth():
    world, a, b = start((6, 0), (2, 1))
    world.run(1.0)
    world.flush()
    world.hop(a, 1)
    world.run(MOMENT)
    world.kill(a)
    world.want(b, 0)
    world.run(1.0)
    assert _counted(world, 1) == 6
