"""Limiters and replicas of two versions share a rate: all are served, and the bound holds."""

import contextlib
import json

import pytest

from tests.compat.brokers import Broker
from tests.compat.trees import CURRENT
from tests.live import eventually, metric
from tests.redis_servers import Server
from tests.sdk.limiter.central import burst_needed

RATE, BURST = 100, 1
# A new Redis begins with a recovery, which lasts a lease.
POOLS = f"pools: {{api: {{policy: level, lease: 4s, burst: {BURST}s, resources: {{n: {RATE}/s}}}}}}"
#: Calls of this size give a current limiter a rate of its own, and calls of that size are draws.
SMALL, LARGE = 1, 10


class Spender(contextlib.AbstractContextManager):
    """A running programs/spender.py."""

    def __init__(self, tree, broker, amount, log):
        self.name = f"calls for {amount} from {tree.name}, on a replica of {broker.tree.name}"
        self._log = log
        with log.open("w") as output:
            self._process = tree.start("spender.py", broker.address, "api", amount, stdout=output)

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def lines(self):
        assert not self._process.poll(), f"the program crashed: {self.name}"
        # What follows the last line feed may be half written.
        return self._log.read_text().split("\n")[:-1]

    def begin(self):
        print(file=self._process.stdin, flush=True)

    def admitted(self):
        return [json.loads(line) for line in self.lines()[1:]]

    def total(self):
        return sum(amount for _, _, amount in self.admitted())

    def finish(self):
        self._process.stdin.close()
        assert self._process.wait(60) == 0, self.name


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def contend(stack, tmp_path):
    """`contend((tree, broker, amount), …)` runs those limiters together, and checks them."""

    def run(*limiters):
        spenders = [
            stack.enter_context(Spender(*limiter, tmp_path / str(number)))
            for number, limiter in enumerate(limiters)
        ]
        eventually(lambda: all(spender.lines() for spender in spenders), 60, every=0.1)
        for spender in spenders:
            spender.begin()
        # Each must go on being served once the burst is spent and the rates have settled.
        eventually(lambda: sum(map(Spender.total, spenders)) >= RATE * (BURST + 2), every=0.1)
        before = {spender: spender.total() for spender in spenders}

        def starved():
            return [s.name for s in spenders if s.total() < before[s] + 2 * RATE / len(spenders)]

        try:
            eventually(lambda: not starved(), 20, every=0.1)
        except AssertionError as error:
            error.add_note(f"Starved: {starved()}.")
            raise
        for spender in spenders:
            spender.finish()
        admitted = [call for spender in spenders for call in spender.admitted()]
        # A limiter with no reserve may save up for one call beyond the room of its own rate.
        saved = sum(n for tree, broker, n in limiters if {tree, broker.tree} != {CURRENT})
        assert burst_needed(admitted, RATE) <= RATE * BURST + saved + 1e-6

    return run


def test_a_released_limiter_works_beside_current_ones(release, stack, contend):
    broker = stack.enter_context(Broker(CURRENT, POOLS))
    contend((release, broker, SMALL), (CURRENT, broker, SMALL), (CURRENT, broker, LARGE))


def test_current_limiters_work_on_a_released_replica(release, stack, contend):
    broker = stack.enter_context(Broker(release, POOLS))
    contend((release, broker, SMALL), (CURRENT, broker, SMALL), (CURRENT, broker, LARGE))


def test_limiters_work_on_replicas_of_both_versions_at_once(release, stack, contend):
    redis = stack.enter_context(Server())
    old, new = (
        stack.enter_context(Broker(tree, POOLS, "--redis", redis.url))
        for tree in (release, CURRENT)
    )
    for broker in (old, new):
        eventually(lambda b=broker: metric(b, "commonpool_recovering", pool="api") == 0, every=0.2)
    contend(
        (release, old, SMALL),
        (CURRENT, old, SMALL),
        (release, new, SMALL),
        (CURRENT, new, SMALL),
        (CURRENT, new, LARGE),
    )
