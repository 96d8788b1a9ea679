"""Two replicas on one Redis, and applications of several versions that use them."""

import contextlib
import json
import subprocess
from collections import Counter

import yaml

from tests.chaos.checker import Checker
from tests.compat.brokers import Broker
from tests.compat.trees import INPUTS
from tests.live import eventually, metric, samples
from tests.redis_servers import Server, free_port

CONFIG = (INPUTS / "fleet.yaml").read_text()
POOLS = yaml.safe_load(CONFIG)["pools"]
CONTESTED = {name: POOLS[name]["resources"] for name in ("level", "aimd", "binary")}
SIDES = ("left", "right")


class Application:
    """A running programs/holder.py."""

    def __init__(self, tree, folder):
        folder.mkdir()
        self.tree, self.log, self._errors = tree, folder / "held", folder / "errors"
        with self._errors.open("w") as errors:
            self._process = tree.start("holder.py", self.log, stdout=subprocess.PIPE, stderr=errors)

    def call(self, *words):
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(words), file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        assert reply, f"the application of {self.tree.name} crashed:\n{self._errors.read_text()}"
        return json.loads(reply)

    def stop(self):
        self._process.kill()
        self._process.communicate()


class Fleet(contextlib.ExitStack):
    """Each application has a client that stays with each side's replica, and one that roams."""

    def __init__(self):
        super().__init__()
        self.replicas = {}
        self.applications = []
        self._addresses = {side: f"127.0.0.1:{free_port()}" for side in SIDES}

    def start(self, brokers, sdks, folder):
        self._redis = self.enter_context(Server())
        for side in SIDES:
            self._start_replica(side, brokers)
        for number, tree in enumerate(sdks):
            self.applications.append(Application(tree, folder / str(number)))
            self.callback(self.applications[-1].stop)
        # A new Redis looks like one that has lost its books, so the pools begin with a recovery.
        eventually(lambda: self._recovering() == [0] * len(SIDES) * len(POOLS), 60, every=0.2)
        self._each("open", "roaming", list(self._addresses.values()), "roaming")
        self._each("keep", "roaming")
        self.want("roaming", units=5, slots=0)
        for side in SIDES:
            self._open(side)

    def replace(self, side, tree):
        """Stops one replica, which sends the roaming clients to the other, and starts another."""
        self._each("close", side)
        assert self.replicas.pop(side).stop() == 0
        [other] = self.replicas.values()
        self.wait(lambda: metric(other, "commonpool_streams") == 2 * len(self.applications))
        self._start_replica(side, tree)
        self._open(side)

    def want(self, client, units, slots):
        self._each("want", client, units, slots)

    def holds(self, client):
        """What the clients of that name hold together, by pool."""
        return sum(map(Counter, self._each("holds", client)), Counter())

    def wait(self, check):
        """Waits for a condition, and fails if a replica is seen in a recovery meanwhile."""

        def checked():
            assert not any(self._recovering()), f"a recovery began with {self}"
            return check()

        return eventually(checked, every=0.1)

    def finish(self):
        """Closes every client, and gives a Checker with all that they held."""
        for client in (*SIDES, "roaming"):
            self._each("close", client)
        checker = Checker(CONTESTED)
        for number, application in enumerate(self.applications):
            for line in application.log.read_text().splitlines():
                client, record = line.split("\t")
                checker.add((number, client), record)
        return checker

    def __str__(self):
        return " and ".join(replica.tree.name for replica in self.replicas.values())

    def _start_replica(self, side, tree):
        flags = ["--redis", self._redis.url, "--listen", self._addresses[side]]
        self.replicas[side] = self.enter_context(Broker(tree, CONFIG, *flags))

    def _open(self, side):
        # One tenant on both sides, so that replicas must agree on its signal.
        self._each("open", side, self._addresses[side], "contenders")

    def _each(self, *words):
        return [application.call(*words) for application in self.applications]

    def _recovering(self):
        scraped = [sample for replica in self.replicas.values() for sample in samples(replica)]
        return [sample.value for sample in scraped if sample.name == "commonpool_recovering"]
