"""A member's mistakes end that member, and reach no other."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from commonpool.v1 import broker_pb2 as wire
from tests.faults.examples import MOMENT, expect, keeps, seats, start, usable
from tests.faults.holders import RESOURCE, Agents
from tests.faults.peers import Peer, join, leave, report
from tests.faults.world import POLICIES

_NUMBERS = [field.name for field in wire.Claim.DESCRIPTOR.fields]


def _contended(policy):
    members = [(Agents(8, np.random.default_rng(n)), n) for n in (0, 1)]
    return start(*members, policy=policy, round=0.1)


def _refusal(update):
    assert [field.name for field, _ in update.ListFields()] == ["member", "end"]
    return update.end.reason, update.end.detail


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf, -1e3, 1e6, 1e300])
def test_a_bad_number_anywhere_in_a_claim_changes_nothing_for_others(policy, number):
    def signals_and_grants(note):
        world, *clients = _contended(policy)
        peer = Peer(world)
        peer.say(*map(join, range(len(_NUMBERS))))
        answers = peer.say(*map(note, range(len(_NUMBERS))), seconds=0.5)
        controls = world.pools[0].rounds.current.controls
        return answers, (controls, [usable(client) for client in clients])

    answers, outcome = signals_and_grants(lambda n: report(n, {_NUMBERS[n]: number}))
    assert [answers[n].end.reason for n in range(len(_NUMBERS))] == [wire.REASON_INVALID] * 10
    # A note that is refused before its claims are read is the control.
    assert outcome == signals_and_grants(lambda n: report(n, sequence=0))[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("policy", POLICIES)
def test_the_worst_claims_within_bounds_stay_within_their_tenant(policy):
    world, *clients = _contended(policy)
    peer, agents = Peer(world), 10_000_000
    want = agents * (1 if policy == "binary" else 20)
    grant = peer.say(join(tenant="stranger"))[1].grant
    extremes = itertools.product(
        (0, 20 * want), (5e-324, 20 * want), (-750, 750), ("free", "capped"), range(10)
    )
    held, due = [], []
    for sequence, (amount, slope, pivot, line, _) in enumerate(extremes, 1):
        claim = {"ask": want, "want": want, line: amount}
        claim |= {f"{line}_slope": slope, f"{line}_pivot": pivot}
        obeys = {"grant": grant.sequence, "holds": grant.amounts}
        note = report(1, claim, sequence=sequence, agents=agents, **obeys)
        update = peer.say(note, seconds=0.02).get(1, wire.Update())
        assert not update.HasField("end")
        assert all(level >= 0 for level in update.signal.levels)
        grant = update.grant if update.HasField("grant") else grant
        if sequence > 40:
            held.append(sum(map(usable, clients)))
            due.append(min(sum(client.holder.claims()[0].ask for client in clients), 5))
    # The other tenant gets what it asks for, up to its half, and its signal keeps it asking.
    assert np.mean(held) == pytest.approx(np.mean(due), rel=0.1)
    assert np.mean(held) > 3.5


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("pivot", [-750, 750])
def test_a_tenant_s_signal_heals_when_a_liar_within_bounds_has_left(policy, pivot):
    world, *clients = _contended(policy)
    peer = Peer(world)
    peer.say(join())
    lines = {"free": 20, "capped": 20, "free_slope": 20, "capped_slope": 20}
    peer.say(report(1, lines | {"free_pivot": pivot, "capped_pivot": pivot}), seconds=2.0)
    peer.say(leave())
    assert world.wait_for(lambda: sum(map(usable, clients)) > 9.5, 3.0)


def test_a_small_member_s_wild_line_moves_the_level_only_a_little():
    world, *clients = _contended("level")
    peer = Peer(world)
    peer.say(join())
    claim = {"ask": 0.1, "want": 0.1, "free": 0.1, "free_slope": 0.1, "free_pivot": -750}
    peer.say(report(1, claim), seconds=2.0)
    # It has a hundredth of the slope, and is taken as 5 below the level: about 5% off the asks.
    assert sum(map(usable, clients)) > 9.3


@pytest.mark.parametrize(
    ("note", "cause"),
    [
        (report(sequence=0), "sequence must rise"),
        (report(grant=0), "grant must have been sent"),
        (report(grant=2), "grant must have been sent"),
        (report(holds=[]), "holds has 0 entries for 1 resources"),
        (report(holds=[math.nan]), "negative, NaN or infinite"),
        (report(holds=[-1]), "negative, NaN or infinite"),
        (report(claims=[]), "claims has 0 entries for 1 resources"),
        (report(claim={"ask": 2}), "ask is 2; it must be from 0 to the want, 1"),
        (report(claim={"want": 21}), "want is 21; it must be from 0 to 20"),
        (report(claim={"spare": 21}), "spare is 21"),
        (report(claim={"moving": 2}), "moving is 2"),
        (report(claim={"free_slope": 21}), "slope must be from 0 to 20"),
        (report(claim={"capped_pivot": 751}), "within ±750"),
        (join(), "a number that is not in use"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_note_that_breaks_the_contract_ends_its_member_alone(note, cause):
    [world] = start()
    peer = Peer(world)
    peer.say(join(1), join(2))
    answers = peer.say(note, report(2))
    reason, detail = _refusal(answers[1])
    assert reason == wire.REASON_INVALID
    assert cause in detail
    assert answers[2].grant.amounts == [1]


@pytest.mark.parametrize("claim", [{"ask": 0.5}, {"want": 2}, {"spare": 1}])
def test_a_binary_pool_takes_only_whole_slots_and_one_for_each_agent(claim):
    [world] = start(policy="binary")
    peer = Peer(world)
    peer.say(join())
    assert peer.say(report(1, claim))[1].end.reason == wire.REASON_INVALID


def test_a_report_before_the_welcome_is_refused_and_leaves_no_seat():
    [world] = start()
    assert "before the welcome" in Peer(world).say(join(), report())[1].end.detail
    assert seats(world) == [0, 0]


def test_notes_for_members_that_are_gone_are_ignored():
    [world] = start()
    assert Peer(world).say(report(7), leave(8), wire.Note(member=9)) == {}


def test_a_member_ended_for_a_mistake_stays_counted_until_its_lease_ends():
    world, other = start((0, 1))
    peer = Peer(world)
    peer.say(join())
    assert peer.say(report(1, {"ask": 10, "want": 10}))[1].grant.amounts == [10]
    peer.say(report(1, {"ask": math.nan}, sequence=2, grant=2))
    world.want(other, 10)
    expect(world, 9.0, 0)
    expect(world, 1.0 + MOMENT, 10)


def test_a_report_cannot_raise_what_is_counted():
    world, other = start((0, 1))
    peer = Peer(world)
    peer.say(join())
    peer.say(report(holds=[1e300]))
    world.want(other, 9)
    expect(world, MOMENT, 9)


@pytest.mark.parametrize("replica", [0, 1])
@pytest.mark.parametrize("ticket", ["none", "invented", "another tenant's"])
def test_a_newcomer_brings_nothing_without_a_ticket_of_its_own(ticket, replica):
    world, owner = start((6, 0))
    tickets = {"invented": wire.Ticket(replica=1), "another tenant's": owner.member._ticket}
    peer = Peer(world, replica, token="stranger")
    welcome = peer.say(join(ticket=tickets.get(ticket), holds={RESOURCE: 6}))[1]
    assert welcome.grant.amounts == [0]
    peer.send(report(holds=[6]))
    link = owner.link
    keeps(world, MOMENT, owner)
    assert (owner.link, sum(seats(world))) == (link, 2)


def test_a_newcomer_cannot_bring_more_than_its_old_seat_counts():
    [world] = start()
    old = Peer(world)
    old.say(join())
    ticket = old.say(report())[1].grant.ticket
    for replica, brings, gets in [(0, 2, 0), (1, 1e300, 0), (1, 1, 1)]:
        welcome = Peer(world, replica).say(join(ticket=ticket, holds={RESOURCE: brings}))[1]
        assert welcome.grant.amounts == [gets]


@pytest.mark.parametrize(
    ("note", "token", "reason", "cause"),
    [
        (join(pool="pol"), "x", wire.REASON_UNKNOWN_POOL, "did you mean 'pool'?"),
        (join(pool="other"), "x", wire.REASON_UNKNOWN_POOL, "or use one of: pool"),
        (join(tenant="y"), "x", wire.REASON_DENIED, "this client acts as tenant 'x'"),
        (join(), "y", wire.REASON_DENIED, "does not allow tenant 'y'"),
        (join(holds={RESOURCE: math.inf}), "x", wire.REASON_INVALID, "NaN or infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_join_is_refused_with_its_cause(note, token, reason, cause):
    [world] = start(allow=("x",))
    refusal = _refusal(Peer(world, token=token).say(note)[1])
    assert refusal[0] == reason
    assert cause in refusal[1]
    assert seats(world) == [0, 0]


def test_a_tenant_is_not_told_of_pools_that_do_not_allow_it():
    [world] = start(allow=("x",))
    assert "'pool'" not in Peer(world, token="y").say(join(pool="pol"))[1].end.detail


def test_a_tenant_taken_off_the_list_is_ended():
    world, a, b = start((5, 0, "x"), (5, 0, "y"))
    world.reload(replace(world.spec, allow=("x",)))
    expect(world, MOMENT, 5, 0)
    assert (a.member.error, isinstance(b.member.error, PermissionError)) == (None, True)
