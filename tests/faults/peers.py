"""A client written by hand, for saying what the SDK never would."""

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.replica.stream import Stream
from tests.faults.world import POOL


def join(member=1, pool=POOL, **fields):
    return wire.Note(member=member, join=wire.Join(pool=pool, **fields))


def report(member=1, claim=None, **fields):
    """By default the first report after a welcome, from one agent that asks for 1."""
    claims = [wire.Claim(**{"ask": 1, "want": 1} | (claim or {}))]
    given = {"sequence": 1, "grant": 1, "holds": [0], "claims": claims, "agents": 1} | fields
    return wire.Note(member=member, report=wire.Report(**given))


def leave(member=1):
    return wire.Note(member=member, leave=wire.Leave())


class Peer:
    """`token` is the only tenant that its credentials allow."""

    def __init__(self, world, replica=0, token=None):
        self._world, self._broker = world, world.brokers[replica]
        self.stream = Stream(self._broker.replica, token, lambda: None)

    def send(self, *notes):
        self.stream.receive(notes, self._broker.now)

    def say(self, *notes, seconds=0.05):
        """Sends notes, waits, and gives the updates that have come, by member."""
        self.send(*notes)
        self._world.run(seconds)
        responses = iter(self.stream.poll, None)
        return {update.member: update for response in responses for update in response.updates}

    def close(self):
        self.stream.close(self._broker.now)
