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
    assert [granted for _, granted in tries] == [4, 4, 4, 4, 0, 0]
    tries[1][0].say(report(1, {"ask": 4, "want": 4}, holds=[4]))
    assert tries[0][0].say()[1].end.reason == wire.REASON_REJOIN
    assert world.pools[replica].totals().by_tenant[:, col.COUNTED].sum() == 9
    assert [_bring(world, place, ticket, 4)[1] for place in (0, replica)] == [0, 0]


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
