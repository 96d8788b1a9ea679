"""The stated limits that the protocol core enforces: taken at the limit, and refused past it."""

from dataclasses import replace

import pytest

from commonpool._inputs import limits
from commonpool._model.spec import ResourceSpec, TenantSpec
from commonpool._protocol.member import Member
from commonpool._protocol.session import Session
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.model import columns as col
from commonpool_broker.replica.claims import ContractError
from tests.faults.examples import expect, keeps, seats, start, writes_of
from tests.faults.holders import RESOURCE, Steady
from tests.faults.peers import Peer, join, leave, report
from tests.faults.world import POOL

# What gRPC lets a client receive unless it is told otherwise.
_DEFAULT_RECEIVE_BYTES = 4 << 20


def _ends(answers):
    return {n: update.end for n, update in answers.items() if update.HasField("end")}


def _is_full(answers, what):
    [end] = _ends(answers).values()
    return end.reason == wire.REASON_FULL and what in end.detail


@pytest.mark.parametrize("field", ["pool", "tenant"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("n" * (limits.NAME_LENGTH + 1), "longer than 128 characters"),
        ("n" * 500_000, "longer than 128 characters"),
        ("a\nb", "cannot be printed"),
        ("\x1b[2J", "cannot be printed"),
    ],
    ids=["one over", "huge", "newline", "escape"],
)
def test_a_bad_name_is_refused_and_not_echoed(field, name, cause):
    [world] = start()
    end = Peer(world).say(join(**{field: name}))[1].end
    assert end.reason == wire.REASON_INVALID
    assert cause in end.detail
    assert name not in end.detail


def test_a_name_of_the_greatest_length_is_taken():
    [world] = start()
    assert not _ends(Peer(world).say(join(tenant="é" * limits.NAME_LENGTH)))


def test_members_on_one_stream():
    [world] = start(replicas=1)
    peer, most = Peer(world), limits.MEMBERS_PER_STREAM
    answers = peer.say(*map(join, range(most + 1)), seconds=0.5)
    assert len(answers) == most + 1
    assert _is_full(answers, "members on one client")
    assert peer.say(leave(0), join(most + 1), seconds=0.5)[most + 1].HasField("grant")
    assert Peer(world).say(join(), seconds=0.5)[1].HasField("grant")


def test_a_client_at_its_limit_can_swap_one_member_for_another(monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS_PER_STREAM", 1)
    world, client = start((1, 0))
    newcomer = Member(POOL, "", Steady(1))
    client.session.add(newcomer)
    client.leave()
    world.run(0.1)
    assert (newcomer.error, newcomer.served) == (None, True)


def test_members_on_one_replica(monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS_PER_REPLICA", 3)
    [world] = start()
    first, second = Peer(world), Peer(world)
    assert not _ends(first.say(join(1), join(2)))
    assert _is_full(second.say(join(1), join(2)), "members on one replica")
    first.close()
    assert not _ends(second.say(join(3), join(4)))


def test_members_of_one_tenant_leave_room_for_others(monkeypatch):
    monkeypatch.setattr(limits, "MEMBERS_PER_TENANT", 2)
    [world] = start()
    assert not _ends(Peer(world, token="greedy").say(join(1), join(2)))
    assert _is_full(Peer(world, token="greedy").say(join()), "members of one tenant")
    assert not _ends(Peer(world, token="modest").say(join(1), join(2)))


@pytest.mark.parametrize(
    ("limit", "what", "others_fit"),
    [("SEATS_PER_TENANT", "of one tenant", True), ("SEATS_PER_REPLICA", "on one replica", False)],
)
def test_leases_left_running_by_broken_streams(monkeypatch, limit, what, others_fit):
    monkeypatch.setattr(limits, limit, 6)
    [world] = start()
    for _ in range(2):
        peer = Peer(world)
        assert not _ends(peer.say(*map(join, range(3))))
        peer.close()
    assert _is_full(Peer(world).say(join()), f"running leases {what}")
    assert (not _ends(Peer(world, token="another").say(join()))) == others_fit
    world.run(10.0)
    assert not _ends(Peer(world).say(join()))


def test_made_up_tenants_cannot_keep_out_one_that_is_in_the_config(monkeypatch):
    monkeypatch.setattr(limits, "TENANTS_PER_POOL", 2)
    [world] = start(tenants={"listed": TenantSpec()})
    peer = Peer(world)
    assert _is_full(peer.say(*(join(n, tenant=f"t{n}") for n in range(3))), "tenants in one pool")
    assert not _ends(peer.say(join(9, tenant="listed")))


def test_tenants_in_one_pool():
    [world] = start(replicas=1)
    peer, most = Peer(world), limits.TENANTS_PER_POOL
    answers = peer.say(*(join(n, tenant=f"t{n}") for n in range(most + 1)), seconds=0.2)
    assert _is_full(answers, "tenants in one pool")
    assert not _ends(peer.say(join(most + 1, tenant="t5"), seconds=0.2))
    assert not _ends(peer.say(leave(0), join(most + 2, tenant="new"), seconds=0.2))


def test_agents_in_one_member():
    [world] = start()
    peer, most = Peer(world), limits.AGENTS_PER_MEMBER
    peer.say(join(1), join(2))
    ends = _ends(peer.say(report(1, agents=most), report(2, agents=most + 1)))
    assert list(ends) == [2]
    assert "at most 10,000,000 agents" in ends[2].detail


@pytest.mark.filterwarnings("error")
def test_amounts_brought_to_a_replica_that_cannot_check_them():
    world, _ = start((4, 0))
    world.flush()
    world.crash(1, down=0.1)
    world.run(0.2)
    holds = {RESOURCE: 1.7e308}
    joins = [join(n, ticket=wire.Ticket(replica=1, seat=n), holds=holds) for n in (1, 2)]
    peer = Peer(world, 1)
    answers = peer.say(*joins, seconds=1.0)
    assert [update.grant.amounts for update in answers.values()] == [[limits.AMOUNT]] * 2
    expect(world, 12.0, 4)


def test_a_client_that_joins_and_never_reads_is_cut_off():
    [world] = start()
    peer = Peer(world)
    with pytest.raises(ContractError, match="does not read"):
        peer.send(*(join(n, pool="") for n in range(3 * limits.MEMBERS_PER_STREAM)))
    assert len(peer.stream._outbox) <= 2 * limits.MEMBERS_PER_STREAM + 1


def test_a_member_that_never_reports_does_not_keep_the_books_busy():
    [world] = start(replicas=1)
    writes = world.writes
    Peer(world).say(join(), seconds=5.0)
    assert world.writes - writes < 10


def test_a_stream_gets_only_a_few_of_the_costly_hints_at_a_pool_s_name():
    [world] = start()
    ends = _ends(Peer(world).say(*(join(n, pool="pol") for n in range(100)))).values()
    assert [end.reason for end in ends] == [wire.REASON_UNKNOWN_POOL] * 100
    assert 1 <= sum("did you mean" in end.detail for end in ends) <= 20


def _tickets(world, count, token):
    welcomes = Peer(world, 0, token).say(*map(join, range(count)), seconds=1.0)
    return [update.grant.ticket for update in welcomes.values()]


def _move_and_leave(world, tickets, token):
    peer = Peer(world, 1, token)
    for number, ticket in enumerate(tickets):
        peer.send(join(number, ticket=ticket), leave(number))


def test_releases_do_not_pile_up_while_the_books_are_away(monkeypatch):
    [world] = start()
    greedy, modest = _tickets(world, 100, "greedy"), _tickets(world, 3, "modest")
    monkeypatch.setattr(limits, "MEMBERS_PER_TENANT", 20)
    world.books_away(3.0)
    _move_and_leave(world, greedy, "greedy")
    _move_and_leave(world, modest * 50, "modest")
    queues = world.pools[1].roster.moves._releases
    assert {tenant: len(queue) for tenant, queue in queues.items()} == {"greedy": 20, "modest": 3}
    world.run(5.0)
    assert (queues, seats(world)) == ({}, [80, 0])


def test_a_write_carries_few_releases_and_some_of_every_tenant_s(monkeypatch):
    monkeypatch.setattr(limits, "RELEASES_PER_WRITE", 10)
    [world] = start()
    tickets = {"greedy": _tickets(world, 100, "greedy"), "modest": _tickets(world, 3, "modest")}
    writes = writes_of(world, 1)
    for token, own in tickets.items():
        _move_and_leave(world, own, token)
    assert world.wait_for(lambda: seats(world) == [0, 0], 8.0)
    carried = [[r.tenant for parcel in w.parcels for r in parcel.releases] for w in writes]
    assert max(map(len, carried)) == 10
    assert carried[0].count("modest") == 3


def test_tickets_from_replicas_that_never_were_reach_nothing():
    world, other = start((10, 1, "another"))
    writes, peer = writes_of(world, 1), Peer(world, 1, "noisy")
    for number in range(7200):
        made_up = {"ticket": wire.Ticket(replica=number, seat=number), "holds": {RESOURCE: 5}}
        peer.send(join(number, **made_up), *[leave(number)] * (number % 100 > 0))
    keeps(world, 1.0, other)
    assert not any(write.parcels or write.row.sums[:, col.ARRIVING].any() for write in writes)


def test_the_widest_pool_s_messages_fit():
    names = [
        f"{n:02}".ljust(limits.NAME_LENGTH, "\U00020000") for n in range(limits.RESOURCES_PER_POOL)
    ]
    [world] = start(policy="aimd", replicas=1)
    world.reload(replace(world.spec, resources=tuple(ResourceSpec(n, 1e6) for n in names)))
    session, stream, broker = Session(), Peer(world).stream, world.brokers[0]
    for _ in range(220):
        session.add(Member(POOL, "", Steady(1)))
    for _ in ("a first join", "a join that names what it holds"):
        session.connect()
        while request := session.poll(broker.now):
            assert request.ByteSize() <= limits.MESSAGE_BYTES
            assert len(request.notes) <= limits.NOTES_PER_REQUEST
            stream.receive(request.notes, broker.now)
        world.run(0.6)
        while response := stream.poll():
            assert response.ByteSize() <= _DEFAULT_RECEIVE_BYTES
            session.receive(response, broker.now)
        assert all(member.seated for member in session.members)


def test_members_with_distinct_names_leave_nothing_behind():
    [world] = start()
    for batch in range(10):
        peer = Peer(world, batch % 2)
        peer.say(*(join(n, tenant=f"{batch}-{n}") for n in range(50)), seconds=0.6)
        peer.say(*map(report, range(50)))
        peer.say(*map(leave, range(25)))
        peer.close()
    world.run(15.0)
    assert seats(world) == [0, 0]
    for pool in world.pools:
        assert pool.totals().tenants == ()
        assert len(pool.ledger.seats._store) <= 16
        assert not pool.ledger._given_back.total.any()
