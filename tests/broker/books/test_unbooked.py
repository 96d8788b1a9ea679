"""The bucket for unbooked rate, in memory and in Redis, on a clock that the test sets."""

import itertools
import random

import pytest

from commonpool_broker.books import codec
from commonpool_broker.books.memory import MemoryBooks
from commonpool_broker.books.scripts import Scripts
from commonpool_broker.model.gossip import Ask, Gossip, Head, Lent, Settled
from commonpool_broker.model.records import Handover, Parcel, Release
from tests.broker.books.desks import FOREVER, plain, write
from tests.redis_servers import Server

_START = 1_800_000_000
_names = itertools.count()


class InMemory:
    def __init__(self):
        self._books = MemoryBooks()

    def exchange(self, sent, now):
        return self._books.exchange(sent, now)[0]

    def move(self):
        self._books.intact = False

    flush = __init__


class InRedis:
    """The real script, except that the time is an argument."""

    def __init__(self, server):
        text = Scripts().exchange.text
        assert text.count("redis.call('TIME')") == 1
        self._sha = server.client.script_load(text.replace("redis.call('TIME')", "{0, ARGV[3]}"))
        self._server, self._pool = server, f"pool{next(_names)}"

    def exchange(self, sent, now):
        arguments = codec.encode_write(self._pool, sent, "channel")
        key = codec.key_of(self._pool)
        raw = self._server.call("EVALSHA", self._sha, 1, key, *arguments, round(now * 1e6))
        return codec.decode_reply(raw)

    def move(self):
        self._server.call("HSET", codec.key_of(self._pool), "server", "another")

    def flush(self):
        self._server.call("DEL", codec.key_of(self._pool))


@pytest.fixture(scope="module")
def server():
    with Server() as running:
        yield running


@pytest.fixture(params=["memory", "redis"])
def books(request):
    return InMemory() if request.param == "memory" else InRedis(request.getfixturevalue("server"))


@pytest.fixture
def hand(books):
    """Writes for a rate of 10 with a burst of 4 s, which saves up to 20. Rows last 100 s.

    Gives the rate, the permits and the savings that are withdrawn.
    """
    versions = {}

    def hand(replica, at, kept=0, booked=0, permits=0, savings=0, *, settles=True, **parts):
        handover = Handover(10, 10, 4, 20, kept, booked, permits, savings, booked > 0)
        before = versions.get(replica, 0)
        sent = write(replica, before + 1, **{"lifetime": 100.0} | parts)._replace(
            handovers={"cpu": handover} if settles else {},
            confirmed=before,
            intact_until=0.0 if versions else FOREVER,
        )
        versions[replica] = before + 1
        withdrawn = books.exchange(sent, _START + at).withdrawn
        return pytest.approx(tuple(withdrawn["cpu"])) if withdrawn else None

    return hand


def test_a_new_pool_is_full_and_growth_takes_its_part(hand):
    assert hand(1, 0, booked=2.5) == (2.5, 10, 20)
    assert hand(2, 0, booked=7.5) == (7.5, 30, 0)
    assert hand(3, 1, booked=5) is None


def test_permits_change_hands_with_their_rate_which_earns_meanwhile(hand):
    hand(1, 0, booked=10)
    hand(1, 1, kept=5, booked=5, permits=7)
    assert hand(2, 3, booked=5) == (5, 7 + 2 * 5, 0)


def test_no_more_is_left_than_the_rate_had_room_for(hand):
    hand(1, 0, booked=10)
    hand(1, 1, kept=9, booked=9, permits=40)
    assert hand(2, 1, booked=1) == (1, 4, 0)


def test_what_overflows_is_saved_up_to_the_most(hand):
    hand(1, 0, booked=10)
    hand(1, 1)
    assert hand(1, 6, booked=10) == (10, 40, 10)
    hand(1, 7)
    assert hand(1, 50, booked=10) == (10, 40, 20)


def test_a_debt_is_paid_off_and_goes_to_the_next_part(hand):
    hand(1, 0, booked=10)
    hand(1, 1, permits=-15, savings=20)
    assert hand(2, 2, booked=10) == (10, -5, 20)


def test_a_part_whose_members_have_moved_leaves_no_savings(hand):
    hand(1, 0, booked=10)
    hand(2, 1, parcels=[Parcel(1, [])])
    hand(1, 1, savings=20)
    assert hand(2, 2, booked=10) == (10, 10, 0)


def test_a_dead_replica_s_rate_earns_from_when_its_row_ended(hand):
    hand(1, 0, booked=10, lifetime=10.0)
    assert hand(2, 12, booked=10) == (10, 20, 0)


def test_a_row_that_ended_leaves_no_permits_however_often_it_is_written_again(hand):
    hand(1, 0, booked=10, lifetime=10.0)
    hand(2, 12, booked=10)
    hand(1, 12, kept=10, booked=10)
    hand(2, 12)
    hand(1, 12, permits=40)
    assert hand(2, 13, booked=10) == (10, 10, 0)


def test_a_write_with_no_handovers_empties_the_bucket_until_its_row_ends(hand):
    hand(1, 0)
    hand(2, 1, settles=False, lifetime=10.0)
    hand(1, 2)
    assert hand(1, 9, booked=10) is None
    hand(1, 10)
    assert hand(1, 12, booked=10) == (10, 10, 0)


@pytest.mark.parametrize("loss", ["move", "flush"])
def test_after_a_loss_the_bucket_earns_from_the_end_of_the_recovery(hand, books, loss):
    hand(1, 0)
    getattr(books, loss)()
    assert hand(1, 1, lifetime=10.0) is None
    assert hand(1, 12, booked=10, lifetime=10.0) == (10, 10, 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_script_agrees_with_its_twin(server, seed):
    rng, twins = random.Random(seed), (InMemory(), InRedis(server))
    now, versions, booked, withdrawals = float(_START), {}, {}, 0
    for _ in range(150):
        # Sixty-fourths of a second are exact both as floats and in microseconds.
        now += rng.choice((0, 1, 1, 8, 32, 64, 200)) / 64
        replica, chance = rng.choice((1, 1, 2, 2, 3)), rng.random()
        for books in twins if chance < 0.02 else ():
            books.flush() if chance < 0.01 else books.move()
        handovers = {}
        for name in ("cpu", "a/b c")[: rng.choices((0, 1, 2), (1, 1, 60))[0]]:
            capacity = rng.choice((10.0,) * 9 + (4.0,))
            kept = booked.get((replica, name), 0.0) * rng.choice((0, 0.5, 1, 1))
            booked[replica, name] = most = kept + rng.choice((0, 0, rng.uniform(0, 6)))
            amounts = rng.choice((0, rng.uniform(-20, 50))), rng.choice((0, rng.uniform(0, 30)))
            handovers[name] = Handover(
                capacity, capacity * 0.9, 3.0, 20.0, kept, most, *amounts, rng.random() < 0.6
            )
        version = versions[replica] = versions.get(replica, 0) + 1
        parcels = [Parcel(rng.randint(1, 3), (Release(1, 1, "a", {}),))] * (rng.random() < 0.1)
        sent = write(replica, version, rng.choice((0.0, 2.0, 5.0, 5.0)))._replace(
            handovers=handovers,
            parcels=parcels,
            confirmed=rng.choice((0, version - 1, version - 1)),
            intact_until=FOREVER if now == _START else 0.0,
        )
        ours, theirs = (books.exchange(sent, now).withdrawn for books in twins)
        for name in handovers:
            expected = tuple(ours.get(name, (0, 0, 0)))
            found = tuple(theirs.get(name, (0, 0, 0)))
            assert found[1:] == pytest.approx(expected[1:], abs=1e-4)
            if min(abs(found[1]), abs(expected[1])) > 1e-4:
                withdrawals += 1
                assert found[0] == pytest.approx(expected[0])
    assert withdrawals > 10


def test_a_gossip_comes_back_from_the_codec_as_it_was():
    news = Gossip(
        (1 << 63) - 1,
        "level",
        [0.1, 0.0],
        [-2.5, 1e-300],
        [1 / 3, 0.0],
        [7.0, 0.0],
        Head("größe", 1.8e9 + 1e-6, [3.0, 4.0]),
        {"": 1.5, "a": 2.5},
        {"a": [1.0, 0.0]},
        {"b": [-1.0, 0.0]},
        ([90.0, 0.0], True),
        (60.0, 0.3),
        [Ask(2, 1, [1.0, 2.0], True, -5.5)],
        [Lent(2, 9, [1.0, 0.0], [0.0, 3.0], 12.25)],
        [Settled(3, 4, [0.5, 0.0])],
        [(2, [6.0, 0.0])],
        {"b": 1.8e9},
    )
    for sent in (news, Gossip(*news[:6])):
        pool, heard = codec.decode_notice(codec.encode_gossip("池", sent).encode())
        assert (pool, plain(heard)) == ("池", plain(sent))
        assert heard.head == sent.head
        assert [ask.clock for ask in heard.asks] == [ask.clock for ask in sent.asks]
        assert [lent.until for lent in heard.loans] == [lent.until for lent in sent.loans]
        assert [end.unused for end in heard.settled] == [end.unused for end in sent.settled]
