"""Each limiter behind one interface: `open(quota, tenant)` gives a call that makes one decision.

The call takes the size of the request. It never waits, except for ours on the quota "queue".
"""

import contextlib
import itertools
import shutil
import threading
import time
from functools import partial

import limits
import pyrate_limiter as pyrate
import redis
import throttled

from commonpool import Client
from commonpool_broker.cli.launch import LocalBroker
from tests.live import eventually, samples
from tests.redis_servers import Server

#: Requests a second. Every limiter may save up one second of its quota.
QUOTAS = {
    "ample": 100_000_000,
    "tight": 10,
    "shared": 1000,
    "scattered": 100,
    "sudden": 100,
    "queue": 10,
    "large": 10_000,
}
OURS, FLOOR = "commonpool", "bare bucket, not shared"


class BareBucket:
    """The least that a thread-safe token bucket can do."""

    def __init__(self, rate):
        self._lock = threading.Lock()
        self._rate = self._level = float(rate)
        self._stamp = time.monotonic()

    def try_acquire(self):
        with self._lock:
            now = time.monotonic()
            level = self._level + (now - self._stamp) * self._rate
            if level > self._rate:
                level = self._rate
            if level < 1.0:
                return False
            self._level, self._stamp = level - 1.0, now
            return True


class Contenders(contextlib.ExitStack):
    """The peers share one Redis and the broker has another, so that commands are counted apart."""

    def start(self, replicas=1):
        binary = shutil.which("redis-server")
        self._theirs, self._ours = (self.enter_context(Server(binary=binary)) for _ in range(2))
        config = "pools:\n" + "".join(
            f"  {name}: {{policy: level, resources: {{requests: {rate}/s}}}}\n"
            for name, rate in QUOTAS.items()
        )
        self.brokers = [
            self.enter_context(LocalBroker(config, ["--redis", self._ours.url]))
            for _ in range(replicas)
        ]
        self._addresses = itertools.cycle(broker.address for broker in self.brokers)
        eventually(self._recovered, every=0.5)
        self._openers = {
            OURS: self._commonpool,
            FLOOR: lambda stack, quota, tenant: BareBucket(QUOTAS[quota]).try_acquire,
            "limits, fixed window": partial(self._limits, "FixedWindowRateLimiter"),
            "limits, moving window": partial(self._limits, "MovingWindowRateLimiter"),
            "pyrate-limiter, GCRA": self._pyrate,
            "throttled-py, fixed window": partial(self._throttled, "fixed_window"),
            "throttled-py, GCRA": partial(self._throttled, "gcra"),
        }
        self.names = list(self._openers)
        self.peers = [name for name in self.names if name not in (OURS, FLOOR)]
        return self

    @contextlib.contextmanager
    def open(self, name, quota, tenants=("default",)):
        """One limiter for each entry of `tenants`, each on its own connection as in a process."""
        self._theirs.call("FLUSHALL")
        with contextlib.ExitStack() as stack:
            yield [self._openers[name](stack, quota, tenant) for tenant in tenants]

    def commands(self, name):
        """How many commands the contender's Redis has run, those inside scripts included."""
        server = self._ours if name == OURS else self._theirs
        counts = server.client.info("commandstats")
        return sum(each["calls"] for key, each in counts.items() if key != "cmdstat_info")

    def redis_version(self):
        info = self._ours.client.info("server")
        valkey = info.get("valkey_version")
        return f"Valkey {valkey}" if valkey else f"Redis {info['redis_version']}"

    def _recovered(self):
        states = [s.value for s in samples(self.brokers[0]) if s.name == "commonpool_recovering"]
        return states == [0] * len(QUOTAS)

    def _commonpool(self, stack, quota, tenant):
        client = stack.enter_context(Client(next(self._addresses), tenant=tenant))
        limiter = client.limiter(quota)
        return limiter.acquire if quota == "queue" else limiter.try_acquire

    def _limits(self, strategy, stack, quota, tenant):
        storage = limits.storage.storage_from_string(self._theirs.url)
        limiter = getattr(limits.strategies, strategy)(storage)
        item = limits.RateLimitItemPerSecond(QUOTAS[quota])
        return lambda cost=1: limiter.hit(item, quota, cost=cost)

    def _pyrate(self, stack, quota, tenant):
        client = stack.enter_context(redis.Redis.from_url(self._theirs.url))
        rates = [pyrate.Rate(QUOTAS[quota], pyrate.Duration.SECOND)]
        bucket = pyrate.StateBucket(rates, store=pyrate.RedisStateStore(client, quota))
        limiter = stack.enter_context(pyrate.Limiter(bucket))
        return lambda cost=1: limiter.try_acquire(weight=cost, blocking=False)

    def _throttled(self, algorithm, stack, quota, tenant):
        store = throttled.RedisStore(server=self._theirs.url)
        limit = throttled.per_sec(QUOTAS[quota])
        limiter = throttled.Throttled(key=quota, using=algorithm, quota=limit, store=store)
        return lambda cost=1: not limiter.limit(cost=cost).limited
