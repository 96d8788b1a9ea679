"""A fault in one pool stays in it, and members are told what keeps their pool from growing."""

import pytest

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model.records import Write
from commonpool_broker.simulation.world import Alarm
from tests.faults.examples import MOMENT, add, expect, keeps, seats, start, writes_of
from tests.faults.peers import Peer, join, leave, report


def restart_on_fault(broker):
    def restart(pool, error):
        successor = broker.replica.restart(pool, broker.now)
        del broker.alarms[pool]
        broker.alarms[successor] = Alarm(broker, lambda: broker.poll(successor))
        broker.replica.on_change(successor)

    broker.replica.on_fault = restart


@pytest.mark.parametrize("method", ["join", "report", "leave"])
def test_a_note_that_breaks_the_pool_ends_its_sender_and_the_rest_keep_their_grants(method):
    world, a, b = start((6, 0), (0, 1))
    restart_on_fault(world.brokers[0])
    peer = Peer(world)
    peer.say(join(1))
    setattr(world.pools[0].roster, method, lambda *_: 1 / 0)
    note = {"join": join(2), "report": report(1), "leave": leave(1)}[method]
    assert peer.say(note, seconds=0)[note.member].end.reason == wire.REASON_INVALID
    keeps(world, 6.0, a)
    world.want(b, 4)
    expect(world, MOMENT, 6, 4)
    replica = world.brokers[0].replica
    assert (seats(world), replica.seats.total, replica.members.total) == ([1, 1], 1, 1)
    assert world.pools[0].counters.restarts == 1


def test_a_refused_write_is_not_sent_again_as_it_was():
    world, a, b = start((6, 0), (0, 1))
    world.run(1.0)
    broker, send = world.brokers[1], world.brokers[1].send

    def refuse_parcels(pool, write):
        if isinstance(write, Write) and write.parcels:
            pool.fail(broker.now, "too large", refused=True)
        else:
            send(pool, write)

    broker.send = refuse_parcels
    writes = writes_of(world, 1)
    world.hop(a, 1)
    world.run(12.0)
    assert (sum(bool(write.parcels) for write in writes), world.lapses) == (1, [])
    world.want(b, 4)
    expect(world, MOMENT, 6, 4)


def test_a_row_that_is_always_refused_is_tried_less_and_less_often():
    world, _ = start((6, 0), replicas=1)
    broker = world.brokers[0]
    broker.send = lambda pool, write: pool.fail(broker.now, "damaged", refused=True)
    writes = writes_of(world, 0, object)
    world.run(22.0)
    # After 0.2, 0.4 and 0.8 s, and then once in each tenth of the lease.
    assert 20 <= len(writes) <= 25


def test_members_are_told_of_a_recovery_and_of_its_end():
    world, a = start((6, 0))
    world.flush()
    b = add(world, 4, 0)
    world.run(MOMENT)
    assert [c.member.obstacle.kind for c in (a, b)] == [wire.OBSTACLE_KIND_RECOVERY] * 2
    expect(world, 10.5, 6, 4)
    assert [c.member.obstacle for c in (a, b)] == [None, None]


def test_members_are_told_of_an_outage_even_before_their_welcome():
    world, a = start((6, 0), replicas=1, timeout=0.5)
    world.books_away(3.0)
    b = add(world, 4, 0)
    world.run(1.0)
    assert [c.member.obstacle.kind for c in (a, b)] == [wire.OBSTACLE_KIND_OUTAGE] * 2
    assert not b.member.seated
    expect(world, 3.0, 6, 4)
    assert [c.member.obstacle for c in (a, b)] == [None, None]


def test_a_client_of_the_first_revision_gets_nothing_before_its_welcome():
    [world] = start(replicas=1, timeout=0.5)
    world.books_away(3.0)
    assert Peer(world).say(join(), seconds=2.0) == {}


def test_a_pool_that_cannot_be_written_still_finishes_once_it_is_removed():
    [world] = start(replicas=1)
    broker = world.brokers[0]
    broker.send = lambda pool, write: pool.fail(broker.now, "damaged", refused=True)
    broker.define({})
    assert world.wait_for(lambda: not broker.alarms, 11.0, 0.5)
