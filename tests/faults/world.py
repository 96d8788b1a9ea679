"""One pool on the real protocol and ledger, with every fault as a method."""

import copy
import math
from collections import deque
from dataclasses import replace
from functools import partial

from commonpool._model.spec import DEFAULT_TENANT, PoolSpec, ResourceSpec
from commonpool_broker.books.memory import MemoryBooks
from commonpool_broker.ledger.ledger import CLOCK_SLACK
from commonpool_broker.simulation.world import World
from tests.faults.holders import RESOURCE
from tests.faults.processes import FaultyBroker, FaultyClient
from tests.faults.promise import Promise

POLICIES = ("aimd", "binary", "level")
POOL = "pool"
# The slowest and the fastest clock are as far apart as the ledger says that they may be.
_RATES = (math.sqrt(CLOCK_SLACK), 1 / math.sqrt(CLOCK_SLACK))


def pool_spec(policy, capacity, **settings):
    return PoolSpec(POOL, policy, (ResourceSpec(RESOURCE, capacity),), **settings)


def with_capacity(spec, capacity):
    return replace(spec, resources=tuple(replace(r, capacity=capacity) for r in spec.resources))


class FaultyWorld(World):
    """The promise is checked after every event in every process.

    A replica is named by its place in `brokers`, which a restart gives to its successor.
    """

    broker_type = FaultyBroker

    def __init__(self, spec, *, replicas=2, seed=0, latency=0.001, timeout=1.0, most_dropped=None):
        super().__init__([spec], replicas=0, seed=seed)
        self.timeout = timeout
        #: How many dropped seats a row names, if not the usual number.
        self.most_dropped = most_dropped
        self.tenants = {DEFAULT_TENANT, *spec.tenants}
        self.promise = Promise(self)
        #: Brokers that were replaced, whose leases may still run.
        self.departed = []
        #: When, and in which client, a lease ran out.
        self.lapses = []
        #: When the last of the faults so far is over.
        self.calm_at = 0.0
        self.books_away_until = 0.0
        self._latency = latency
        self._books_offset, self._books_rate = 1.8e9, self.new_clock()[1]
        self._snapshots = deque(maxlen=4)
        self.brokers += [self.broker_type(self, first=True) for _ in range(replicas)]
        # A pool's first start vouches for empty books, so no fault may come before it.
        self.run(4 * latency)

    @property
    def spec(self):
        """What a replica reads from its file when it starts."""
        return self.specs[POOL]

    @property
    def books_now(self):
        return self._books_offset + self._books_rate * self.now

    @property
    def pools(self):
        """The pool on each replica that is serving."""
        return [b.replica.pools[POOL] for b in self.brokers if not (b.dead or b.closing)]

    @property
    def use(self):
        return self.promise.held()[None, RESOURCE]

    def new_clock(self):
        return self.random.uniform(-1e4, 1e4), self.random.choice(_RATES)

    def latency(self):
        return self._latency * (0.2 + self.random.random())

    def after(self, seconds):
        """The time at which a fault of that length ends."""
        self.calm_at = max(self.calm_at, self.now + seconds)
        return self.now + seconds

    def wait_for(self, condition, within, step=0.01):
        """Runs until the condition holds, and says whether it did in time."""
        deadline = self.now + within
        while not condition():
            if self.now >= deadline:
                return False
            self.run_until(min(self.now + step, deadline))
        return True

    def add(self, holder, tenant=DEFAULT_TENANT, replica=None):
        client = FaultyClient(self, POOL, holder, tenant)
        self.tenants.add(tenant)
        place = len(self.clients) % len(self.brokers) if replica is None else replica
        self.clients.append(client)
        client.connect(self.brokers[place])
        return client

    def want(self, client, amount):
        client.do(lambda: (client.holder.change_want(amount), client.touch()))

    def let_go(self, client):
        client.do(lambda: (client.holder.let_go(), client.touch()))

    def kill(self, client, lag=0.0):
        client.dead = True
        if client.link is not None:
            client.link.tell_broker(lag)

    def hop(self, client, replica, *, lag=0.0, up=0.0, down=0.0, mute=0.0, margin=math.inf):
        """The client drops its stream, which its replica learns after `lag`, and opens another.

        It stays away until its lease has only `margin` left. `up` and `down` hold the new stream
        at its start, and `mute` holds the requests after the welcome.
        """

        def move():
            client.disconnect(lag)
            away = max(0.0, client.holder.until - margin - client.now) if margin < math.inf else 0
            self.after(away + max(up, down))
            client.connect_at(client.now + away, replica, up, down, mute)

        client.do(move)

    def sever(self, client, lag):
        """The replica sees the stream break, and the client only after `lag`."""
        if link := client.link:
            link.broker.do(link.close)
            link.tell_client(lag)

    def hold(self, replica, kind, seconds):
        self.brokers[replica].held[kind] = self.after(seconds)

    def lose(self, replica, kind, seconds):
        self.brokers[replica].lost[kind] = self.after(seconds)

    def crash(self, replica, *, lag=0.0, down=math.inf):
        """Kills a replica, which its clients learn after `lag`. Another starts after `down`."""
        self.brokers[replica].crash(lag)
        self._replace(replica, down)

    def shut_down(self, replica, *, down=math.inf, warns=False):
        broker = self.brokers[replica]
        broker.do(broker.warn_and_shut_down if warns else broker.shut_down)
        self._replace(replica, down)

    def reload(self, spec, replicas=None):
        """Gives a new file to those replicas, or to all, and to any that starts from now on."""
        self.specs = {POOL: spec}
        for place in range(len(self.brokers)) if replicas is None else replicas:
            broker = self.brokers[place]
            broker.do(partial(self._load, broker, self.specs))

    def override(self, replica, capacity):
        broker = self.brokers[replica]

        def command():
            if pool := broker.replica.pools.get(POOL):
                pool.definition.override({RESOURCE: capacity}, "operator", broker.now)
                broker.replica.on_change(pool)

        broker.do(command)

    def books_away(self, seconds):
        self.books_away_until = self.after(seconds)

    def snapshot(self):
        """Copies the books to a standby."""
        standby = copy.copy(self.books[POOL])
        for name, value in vars(standby).items():
            setattr(standby, name, copy.copy(value))
        self._snapshots.append(standby)

    def flush(self):
        self.books[POOL] = MemoryBooks()

    def fail_over(self, skew=0.0):
        """The oldest standby takes over, with its clock off by `skew`."""
        self.books[POOL] = self._snapshots.popleft() if self._snapshots else MemoryBooks()
        self.books[POOL].intact = False
        self._books_offset += skew

    def _load(self, broker, specs):
        if not broker.closing:
            broker.define(specs)

    def _replace(self, replica, down):
        old = self.brokers[replica]

        def start():
            if self.brokers[replica] is old:
                old.crash()
                self.departed.append(old)
                self.brokers[replica] = self.broker_type(self)

        if down < math.inf:
            self.at(self.after(down), start)
