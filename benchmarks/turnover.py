"""What members leave behind: python -m benchmarks.turnover

Each member has a connection and a tenant of its own. A third of them leave, a third vanish so that
their leases run out, and a third move to the other replica before they leave.
"""

import argparse
import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import psutil

from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.cli.launch import LocalBroker
from tests.live import eventually, samples
from tests.redis_servers import Server
from tests.streams import RawStream, join, report

POLICIES = ("level", "aimd", "binary")
_AT_ONCE, _WAVES = 50, 4
_ZERO_AT_REST = [f"commonpool_{name}" for name in ("streams", "members", "granted", "recovering")]


class Traces(NamedTuple):
    #: Each replica's series, as names with their labels.
    series: list[set[tuple]]
    #: The fields of each Redis key, with replicas' and rounds' ids left out.
    fields: dict[bytes, list[bytes]]
    stored: bytes


class Site(contextlib.ExitStack):
    """Two replicas on one Redis, with a pool for each policy."""

    def __init__(self, lease):
        super().__init__()
        self._numbers = itertools.count()
        self._config = "pools:\n" + "".join(
            f"  {policy}: {{policy: {policy}, lease: {lease}s, resources: {{r: 5000}}}}\n"
            for policy in POLICIES
        )

    def start(self):
        self.redis = self.enter_context(Server())
        flags = ["--redis", self.redis.url]
        self.replicas = [self.enter_context(LocalBroker(self._config, flags)) for _ in range(2)]

    def turn_over(self, members):
        """Has that many members come, be granted what they ask, and go."""
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            list(threads.map(self._visit, itertools.islice(self._numbers, members)))

    def traces(self):
        """Waits until no stream is open, no lease runs, and both replicas know it."""
        return eventually(self._look, every=0.2)

    def memory(self):
        """Each replica's resident megabytes."""
        return [psutil.Process(r.process.pid).memory_info().rss / 1e6 for r in self.replicas]

    def _look(self):
        scrapes = [samples(replica) for replica in self.replicas]
        keys = self.redis.client.keys()
        hashes = {key: self.redis.client.hgetall(key) for key in keys}
        fields = {key: sorted(f.split(b":")[0] for f in each) for key, each in hashes.items()}
        stored = b" ".join(b" ".join(pair) for each in hashes.values() for pair in each.items())
        gauges = [s.value for scrape in scrapes for s in scrape if s.name in _ZERO_AT_REST]
        rows = sum(each.count(b"row") for each in fields.values())
        if gauges != [0] * 2 * (1 + 3 * len(POLICIES)) or rows != 2 * len(POLICIES):
            return None
        series = [{(s.name, *s.labels.items()) for s in scrape} for scrape in scrapes]
        return Traces(series, fields, stored)

    def _visit(self, number):
        # A lease can run out on a busy machine, and the member then starts again.
        eventually(lambda: self._try_visit(number), 120)

    def _try_visit(self, number):
        pool, way, tenant = POLICIES[number % 3], number // 3 % 3, f"visitor-{number}"
        here, there = self.replicas[number % 2], self.replicas[1 - number % 2]
        with RawStream(here.address) as stream:
            grant = _seat(stream, join(1, pool, tenant))
            if grant is None or way == 0:
                return _leave(stream) and grant
        if way == 1:
            return True
        with RawStream(there.address) as stream:
            grant = _seat(stream, join(1, pool, tenant, ticket=grant.ticket, holds={"r": 1}))
            return _leave(stream) and grant


def _seat(stream, note):
    """Joins and asks for 1. Gives the grant of that, or None if the seat was lost or refused."""
    stream.send(note)
    update = stream.answer()
    if not update.HasField("end"):
        stream.send(report(1, 1, update.grant.sequence, update.grant.amounts[0]))
    while not update.HasField("end"):
        if (update := stream.answer()).grant.amounts == [1]:
            return update.grant
    return None


def _leave(stream):
    stream.send(wire.Note(member=1, leave=wire.Leave()))
    return stream.finish()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=10_000, help="(default: 10,000)")
    options = parser.parse_args()
    print(f"{'members so far':>14}{'seconds':>9}{'memory, MB':>16}{'series':>10}", end="")
    print(f"{'Redis keys':>12}{'fields':>8}{'bytes':>8}")
    with Site(lease=2) as site:
        site.start()
        # The first few make each process load and allocate what it needs for any member at all.
        waves = [0, 500, *[options.members // _WAVES] * _WAVES]
        for members, total in zip(waves, itertools.accumulate(waves), strict=True):
            began = time.monotonic()
            site.turn_over(members)
            traces, seconds = site.traces(), time.monotonic() - began
            memory = ", ".join(f"{each:.1f}" for each in site.memory())
            series = ", ".join(str(len(each)) for each in traces.series)
            fields = sum(map(len, traces.fields.values()))
            print(f"{total:14,}{seconds:9.0f}{memory:>16}{series:>10}", end="")
            print(f"{len(traces.fields):12}{fields:8}{len(traces.stored):8}", flush=True)


if __name__ == "__main__":
    main()
