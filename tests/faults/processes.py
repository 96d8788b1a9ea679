"""Brokers and clients with clocks of their own, on links that delay, lose and break."""

import math
from collections import deque
from functools import partial

import numpy as np

from commonpool._protocol.member import Member
from commonpool._transport.backoff import Backoff
from commonpool_broker.books.codec import decode_notice, encode_gossip
from commonpool_broker.books.memory import StaleWriteError
from commonpool_broker.model import columns as col
from commonpool_broker.model.records import Write
from commonpool_broker.replica.stream import Stream
from commonpool_broker.simulation.world import Alarm, Process, WorldBroker, WorldClient

# Keeps a timer from ringing a rounding error before its time, and so for ever.
_TICK = 1e-9
_GRACE, _LEAVING_RATES = 3.0, 1.0
_KEY_TIMEOUT = 0.5


class Mortal(Process):
    """A process that can be paused or killed, on a clock that is offset and runs fast or slow."""

    def __init__(self, world):
        super().__init__(world)
        self.offset, self.rate = world.new_clock()
        self.dead = False
        self._paused_until = 0.0
        self._messages, self._timers = [], []

    @property
    def now(self):
        return self.offset + self.rate * self.world.now

    def at(self, time, action):
        when = (time - self.offset) / self.rate + _TICK
        self.world.at(when, partial(self.do, action, timer=True))

    def do(self, action, *, timer=False):
        """Runs an action as soon as the process can, and then checks the promise."""
        if self.dead:
            return
        if self._paused_until:
            (self._timers if timer else self._messages).append(action)
            return
        action()
        self.check_promise()

    def pause(self, seconds):
        self._paused_until = max(self._paused_until, self.world.after(seconds))
        self.world.at(self._paused_until, self._resume)

    def _resume(self):
        if self.world.now >= self._paused_until:
            backlogs = [self._messages, self._timers]
            self._paused_until, self._messages, self._timers = 0.0, [], []
            self.world.random.shuffle(backlogs)
            for action in (*backlogs[0], *backlogs[1]):
                self.do(action)


class Lane:
    """One direction of a link. Messages keep their order, and a hold stops those on the way too."""

    def __init__(self, world, receiver):
        self._world = world
        self._receiver = receiver
        self._queue = deque()
        self._held_until = 0.0

    def hold(self, seconds):
        self._held_until = max(self._held_until, self._world.after(seconds))

    def send(self, action):
        self._queue.append(action)
        self._world.at(self._world.now + self._world.latency(), self._pass)

    def _pass(self):
        if self._world.now < self._held_until:
            self._world.at(self._held_until, self._pass)
        else:
            self._receiver.do(self._queue.popleft())


class Link:
    """A stream. Each end goes on using it until that end learns that it is broken."""

    def __init__(self, client, broker):
        self.client, self.broker, self.world = client, broker, client.world
        self.up, self.down = Lane(self.world, broker), Lane(self.world, client)
        self._flush = Alarm(broker, self._send_responses)
        self.stream = Stream(broker.replica, None, lambda: self._flush.set(broker.now))
        self._unread_until = 0.0
        self.answered = False
        #: How long the requests that follow the first answer are held up.
        self.mute = 0.0
        broker.links[self] = None

    def send(self, request):
        self.up.send(partial(self._serve, request))

    def stop_reading(self, seconds):
        self._unread_until = max(self._unread_until, self.world.after(seconds))
        self.world.at(self._unread_until, partial(self.broker.do, self._send_responses))

    def tell_broker(self, lag):
        """The broker learns after `lag` that the stream is over, behind what is on its way."""
        self.world.at(self.world.after(lag), partial(self.up.send, self.close))

    def tell_client(self, lag):
        self.world.at(self.world.after(lag), partial(self.down.send, self._lose))

    def close(self):
        """The broker's end closes."""
        if self in self.broker.links:
            del self.broker.links[self]
            self.stream.close(self.broker.now)

    def _serve(self, request):
        if self in self.broker.links:
            self.stream.receive(request.notes, self.broker.now)

    def _send_responses(self):
        while self.world.now >= self._unread_until and (response := self.stream.poll()):
            self.world.responses += 1
            self.down.send(partial(self._receive, response))

    def _receive(self, response):
        client = self.client
        if client.link is self:
            if not self.answered:
                self.up.hold(self.mute)
            self.answered = True
            client.session.receive(response, client.now)
            client.poll()

    def _lose(self):
        if self.client.link is self:
            self.client.move_on()


class FaultyClient(WorldClient, Mortal):
    """Reconnects with the SDK's own backoff."""

    is_hostile = False

    def __init__(self, world, pool, holder, tenant):
        super().__init__(world, Member(pool, tenant, holder))
        self.holder, self.tenant = holder, tenant
        self.link = None
        self._backoff = Backoff(len(world.brokers), world.random)
        self._attempt = None
        lapse = holder.lapse

        def note_lapse(now):
            if self.member.error is None:
                world.lapses.append((world.now, self))
            lapse(now)

        holder.lapse = note_lapse

    def check_promise(self):
        self.world.promise.check_client(self)

    def connect(self, broker):
        self.disconnect()
        self.link = Link(self, broker)
        self.broker, self.stream = broker, self.link.stream
        self.session.connect()
        self.touch()
        if broker.dead or broker.closing:
            self.link.close()
            self.link.tell_client(0)

    def disconnect(self, lag=0.0):
        link, self.link, self.stream, self._attempt = self.link, None, None, None
        self.session.disconnect()
        if link is not None:
            link.tell_broker(lag)

    def send(self, request):
        self.link.send(request)

    def move_on(self):
        delay = self._backoff.after_failure(self.link.answered)
        self.disconnect()
        self.connect_at(self.now + delay, self._backoff.address)

    def connect_at(self, time, replica, up=0.0, down=0.0, mute=0.0):
        """Opens a stream at that time, unless another comes first, and holds its two lanes."""

        def attempt():
            if self._attempt is attempt and self.session.members:
                self.connect(self.world.brokers[replica])
                self.link.up.hold(up)
                self.link.down.hold(down)
                self.link.mute = mute

        self._attempt = attempt
        self.at(time, attempt)


class FaultyBroker(WorldBroker, Mortal):
    """Gives up on a write after the world's timeout, though the write may land at any time."""

    def __init__(self, world, *, first=False):
        self.links = {}
        self.closing = False
        #: Until when each of "writes", "replies", "notices" and "gossip" is held up, and is
        #: lost. Gossip leaves as a write and comes as a notice, so it shares their faults too.
        self.held, self.lost = {}, {}
        #: How much later than the writes after it the next write lands.
        self.straggle = 0.0
        #: The same for its next gossip, last first.
        self.late_gossip = []
        self._flights = {}
        super().__init__(world, first=first)

    def check_promise(self):
        self.world.promise.check_broker()

    def define(self, specs=None):
        opened = super().define(specs)
        for pool in opened if self.world.most_dropped is not None else ():
            pool.ledger.most_dropped = self.world.most_dropped
        return opened

    def send(self, pool, write):
        if isinstance(write, Write):
            assert np.isfinite(write.row.sums[:, : col.SINCE]).all(), "a row is not finite"
        self._flights[pool] = write
        self.at(self.now + self.world.timeout, partial(self._time_out, pool, write))
        late, self.straggle = self.straggle, 0.0
        self._travel("writes", partial(self._land, pool, write), late)

    def publish(self, name, news, on_arrival=lambda broker: None):
        late = self.late_gossip.pop() if self.late_gossip else 0.0
        message = encode_gossip(name, news).encode()
        self._travel("writes", partial(self._spread, message, on_arrival), late)

    def count_keys(self, pool, counts):
        world, spec, pending = self.world, pool.rules.spec, [True]

        def land():
            if world.now >= world.books_away_until:
                verdicts = world.keys[spec.name].count(spec, counts, world.now)
                self._travel("replies", partial(self.do, partial(answer, verdicts)))

        def answer(verdicts):
            if pending and pending.pop():
                self.keys_counted(pool, verdicts)

        self.at(self.now + _KEY_TIMEOUT, partial(answer, []))
        self._travel("writes", land)

    def exchange(self, books, write):
        return books.exchange(write, self.world.books_now)

    def answer(self, pool, write, reply):
        if self._flights.get(pool) is write:
            del self._flights[pool]
            super().answer(pool, write, reply)

    def crash(self, lag=0.0):
        self.dead = True
        for link in self.links:
            link.tell_client(lag)

    def shut_down(self):
        """As on SIGTERM: sends clients away, and exits when its grace period is over."""
        self.closing = True
        self.define({})
        for link in list(self.links):
            link.close()
            link.tell_client(0)
        self.at(self.now + _GRACE, self.crash)

    def warn_and_shut_down(self):
        """The same, but it first gives its limiters time to take rates."""
        pools = list(self.alarms)
        for pool in pools:
            pool.warn_of_stop(self.now)
        deadline = self.now + _LEAVING_RATES

        def look():
            if self.now < deadline and not all(pool.is_ready_to_stop for pool in pools):
                self.at(self.now + 0.02, look)
            elif not self.closing:
                self.shut_down()

        look()

    def _travel(self, kind, action, late=0.0):
        world = self.world
        if world.now >= self.lost.get(kind, -math.inf):
            start = max(world.after(late), self.held.get(kind, 0.0))
            world.at(start + world.latency(), action)

    def _land(self, pool, write):
        world, name = self.world, pool.spec.name
        if world.now < world.books_away_until:
            return
        try:
            reply, notice = self.exchange(world.books[name], write)
        except StaleWriteError:
            return
        self._travel("replies", partial(self.do, partial(self.answer, pool, write, reply)))
        for broker in world.brokers if notice else ():
            if broker is not self or len(self.alarms) > 1:
                broker._travel("notices", partial(broker.do, partial(broker.notice, name, notice)))

    def _spread(self, message, on_arrival):
        world = self.world

        def hear(broker):
            on_arrival(broker)
            broker.notice(*decode_notice(message))

        for broker in world.brokers if world.now >= world.books_away_until else ():
            listens = broker is not self or len(self.alarms) > 1
            if listens and world.now >= broker.lost.get("gossip", -math.inf):
                late = max(broker.held.get("gossip", 0.0) - world.now, 0.0)
                broker._travel("notices", partial(broker.do, partial(hear, broker)), late)

    def _time_out(self, pool, write):
        if self._flights.get(pool) is write:
            del self._flights[pool]
            pool.fail(self.now)
            self._schedule(pool)
