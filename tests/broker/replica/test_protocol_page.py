"""A client that knows only what docs/reference/protocol.md says."""

import math

import numpy as np
import pytest

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.policy.controllers import CONTROLLERS
from tests.faults.examples import add, expect, start, usable
from tests.faults.holders import Agents
from tests.faults.peers import Peer, join, leave, report
from tests.faults.world import POLICIES


def _summary(update):
    grant = update.grant
    return grant.sequence, pytest.approx(grant.amounts[0]), grant.report, grant.acknowledge


def test_one_member_s_life():
    [world] = start()
    peer, claim = Peer(world), {"ask": 8, "want": 8}
    welcome = peer.say(join())[1]
    assert (welcome.terms.lease, welcome.signal.levels) == (10, [math.inf])
    assert _summary(welcome) == (1, 0, 0, False)
    assert welcome.grant.lease == pytest.approx(9.8, abs=0.01)
    assert _summary(peer.say(report(1, claim, renew=True))[1]) == (2, 8, 1, False)
    add(world, 8, 0)
    cut = peer.say()[1]
    assert _summary(cut) == (3, 5, 1, True)
    assert peer.say(report(1, claim, sequence=2, grant=3, holds=cut.grant.amounts)) == {}
    expect(world, 3.0, 5)
    renewal = report(1, claim, sequence=3, grant=3, holds=cut.grant.amounts, renew=True)
    assert _summary(peer.say(renewal)[1])[1:] == (5, 3, False)
    peer.say(leave())
    expect(world, 0, 8)


@pytest.mark.parametrize(("want", "share"), [(50, 2), (0.5, 0.5)])
def test_the_smallest_sdk_gets_an_equal_share(want, share):
    world, others = start((Agents(8, np.random.default_rng(0)), 1), round=0.1)
    peer = Peer(world)
    update = peer.say(join())[1]
    w = min(want, update.terms.resources[0].capacity)
    signal, grant = update.signal, update.grant
    for sequence in range(1, 60):
        x = min(signal.levels[0], w)
        line = "free" if x < w else "capped"
        claim = {"ask": x, "want": w, line: x, f"{line}_slope": x, f"{line}_pivot": math.log(x)}
        held = min(grant.amounts[0], x)
        note = report(1, claim, sequence=sequence, grant=grant.sequence, holds=[held])
        update = peer.say(note).get(1, wire.Update())
        signal = update.signal if update.HasField("signal") else signal
        grant = update.grant if update.HasField("grant") else grant
    # The eight other agents want 1 each, so an equal share leaves them whole.
    assert (held, usable(others)) == pytest.approx((share, 8), rel=1e-3)


def test_a_replica_sends_at_most_eight_signals_ahead():
    world, _ = start((Agents(8, np.random.default_rng(0)), 0), policy="aimd", round=0.05)
    peer, claim = Peer(world), {"ask": 9, "want": 10, "moving": 1}
    peer.say(join())
    peer.send(report(1, claim))
    updates = [peer.say(seconds=0.02).get(1, wire.Update()) for _ in range(50)]
    rounds = [update.signal.round for update in updates if update.HasField("signal")]
    assert len(rounds) == 8
    answer = peer.say(report(1, claim, sequence=2, round=rounds[-1]), seconds=0)[1]
    assert answer.signal.round == world.pools[0].rounds.current.number > rounds[-1] + 1


def test_a_member_sends_few_reports_that_go_unanswered():
    world, a = start((1, 0))
    a.link.down.hold(2.5)
    requests = world.requests
    for step in range(240):
        world.want(a, 2 + step / 100)
        world.run(0.01)
    # Three at once, and then after 0.25, 0.5, 1 and 2 s.
    assert world.requests - requests == 7
    expect(world, 0.3, 4.39)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_page_lists_every_parameter_and_reason(policy, pytestconfig):
    page = (pytestconfig.rootpath / "docs/reference/protocol.md").read_text(encoding="utf-8")
    [world] = start(policy=policy)
    [resource] = Peer(world).say(join())[1].terms.resources
    assert set(CONTROLLERS) == set(POLICIES)
    assert [name for name in resource.parameters if f"| `{name}` |" not in page] == []
    assert [name for name in wire.Reason.keys()[1:] if f"`{name}`" not in page] == []
