"""What the worked examples are written with. The world checks the promise after every event."""

import pytest

from commonpool_broker.model.records import Write
from tests.faults.holders import RESOURCE, Steady
from tests.faults.promise import BrokenPromiseError
from tests.faults.world import FaultyWorld, pool_spec

#: Long enough for a cut, its acknowledgement and a grant. Rounds last a minute, so play no part.
MOMENT = 0.2


def start(*members, policy="level", replicas=2, timeout=1.0, **settings):
    """A settled pool of 10 with a lease of 10 s, and then its clients.

    A member is (a want or a holder, its replica), and may add its tenant.
    """
    spec = pool_spec(policy, 10, **{"lease": 10.0, "round": 60.0} | settings)
    world = FaultyWorld(spec, replicas=replicas, timeout=timeout)
    clients = [add(world, *member) for member in members]
    world.run(MOMENT)
    return world, *clients


def add(world, want, replica, tenant="default"):
    return world.add(Steady(want) if isinstance(want, int) else want, tenant, replica)


def usable(client):
    return client.holder.usable(client.now).get(RESOURCE, 0.0)


def expect(world, seconds, *amounts):
    """After that long, these are what the clients can use, in the order that they were added."""
    world.run(seconds)
    found = [usable(client) for client in world.clients]
    assert found == pytest.approx(amounts, abs=1e-9), f"at {world.now:.3f} s {found}, not {amounts}"


def keeps(world, seconds, client):
    """Runs for that long, during which the client's grant never dips."""
    before = usable(client)
    dipped = world.wait_for(lambda: usable(client) < before - 1e-9, seconds, step=0.002)
    assert not dipped, f"at {world.now:.3f} s the grant fell from {before} to {usable(client)}"


def strand(world, client):
    """Loses the books and the client's replica, so that nothing tells of what it still holds."""
    world.kill(client)
    world.crash(world.brokers.index(client.broker))
    world.flush()


def seats(world):
    """How many seats each serving replica counts."""
    return [len(pool.ledger.seats.each) for pool in world.pools]


def writes_of(world, replica, kind=Write):
    """A list that gets each write, or each refresh, that a replica sends from now on."""
    broker, sent = world.brokers[replica], []
    send = broker.send

    def record(pool, write):
        if isinstance(write, kind):
            sent.append(write)
        send(pool, write)

    broker.send = record
    return sent


def breaks_with(*mutants):
    """Runs an example on the real code, and then with each mutant, which must break the promise."""

    def decorate(example):
        cases = [pytest.param(mutant, id=mutant.__name__) for mutant in mutants]

        @pytest.mark.parametrize("mutant", [pytest.param(None, id="intact"), *cases])
        def test(mutant, monkeypatch):
            if mutant is None:
                example()
                return
            mutant(monkeypatch)
            with pytest.raises(BrokenPromiseError):
                example()

        return test

    return decorate
