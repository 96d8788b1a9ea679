"""Brokers of any version, on loopback."""

import contextlib
import json
import subprocess

import grpc
import yaml

from commonpool.v1 import admin_pb2 as admin
from commonpool.v1.admin_pb2_grpc import AdminServiceStub
from commonpool_broker.cli.launch import LocalBroker
from tests.live import eventually, samples
from tests.redis_servers import Server


class Broker(LocalBroker):
    """`commonpool serve` from a tree. `flags` come last, so they can replace the usual ones."""

    def __init__(self, tree, config, *flags, variables=None):
        super().__init__(config)
        self.tree = tree
        self._later_flags = flags
        self._variables = {"COMMONPOOL_CONFIG": self.config} | (variables or {})
        self._log_file = self.config.with_name("log")

    def start(self):
        flags = ["--listen", self.address, "--metrics", self.metrics, "--log-format", "json"]
        flags += ["--http", "127.0.0.1:0"] if self.tree.is_since("71a422c") else []
        flags += ["--data-dir", self.config.with_name("data"), *self._later_flags]
        with self._log_file.open("w") as log:
            self.process = self.tree.start(
                "serve.py", *flags, variables=self._variables, stdout=subprocess.DEVNULL, stderr=log
            )

        def listening():
            ended = self.process.poll() is not None
            entries = self.entries()
            assert not ended, f"the broker of {self.tree.name} ended:\n" + "\n".join(self.log)
            return next((entry for entry in entries if "listen" in entry), None)

        entry = eventually(listening, seconds=60)
        self.address, self.metrics = entry["listen"], entry["metrics"]
        self.http = entry.get("http", "")

    def entries(self):
        """Its JSON log so far."""
        # What follows the last line feed may be half written.
        self.log = self._log_file.read_text().split("\n")[:-1]
        return [json.loads(line) for line in self.log if line.startswith("{")]

    def complaints(self):
        """What it has logged as errors."""
        return [entry for entry in self.entries() if entry["level"] == "error"]

    def crash_a_thread(self):
        print(file=self.process.stdin, flush=True)

    def pool(self, name):
        """The status of one pool."""
        return self._call("ListPools", admin.ListPoolsRequest(pool=name)).pools[0]

    def override(self, pool, capacities, by):
        self._call("SetCapacity", admin.SetCapacityRequest(pool=pool, capacities=capacities, by=by))

    def set_spent(self, pool, spent, **which):
        self._call("SetSpent", admin.SetSpentRequest(pool=pool, spent=spent, by="ada", **which))

    def members(self, pool):
        return self._call("ListMembers", admin.ListMembersRequest(pool=pool)).members

    def evict(self, pool, member):
        self._call("EvictMember", admin.EvictMemberRequest(pool=pool, member=member, by="ada"))

    def _call(self, method, request):
        with grpc.insecure_channel(self.address, [("grpc.enable_http_proxy", 0)]) as channel:
            call = getattr(AdminServiceStub(channel), method)
            return call(request, timeout=30, wait_for_ready=True)


@contextlib.contextmanager
def intact_redis():
    """A Redis whose list of pools has long been intact, so a new pool need not wait for a lease."""
    with Server() as server:
        name = server.call("INFO", "replication")["master_replid"]
        server.client.hset("commonpool:pools", mapping={"format": 1, "server": name, "since": 0})
        yield server


def side_by_side(stack, redis, config, *trees):
    """Starts a replica of each tree on one Redis, and waits until each has seen the others."""
    replicas = [stack.enter_context(Broker(tree, config, "--redis", redis.url)) for tree in trees]

    def have_met():
        counts = [s.value for r in replicas for s in samples(r) if s.name == "commonpool_replicas"]
        return counts == [len(trees)] * len(trees) * len(yaml.safe_load(config)["pools"])

    eventually(have_met, every=0.1)
    return replicas
