"""Format 1 as it stands in Redis. If a test here has to change, so must codec.FORMAT."""

import math
import struct

import numpy as np
import pytest

from commonpool_broker.books.faults import BooksError
from commonpool_broker.model import columns as col
from commonpool_broker.model.control import Control
from commonpool_broker.model.documents import History, Tally
from commonpool_broker.model.records import Override, Parcel, Release, Round, Row, Write
from tests.broker.books.desks import FOREVER, RedisDesk, plain, write
from tests.redis_servers import Server

POOL, KEY, LIST = "my {pool}", "commonpool:{my%20%7Bpool%7D}:books", "commonpool:pools"
ORDER = """ASK WANT SPARE MOVING FREE FREE_SLOPE FREE_MOMENT CAPPED CAPPED_SLOPE CAPPED_MOMENT
AGENTS MEMBERS SEATS HELD PARKED ARRIVING GROWTH SINCE"""
TOTALS = np.arange(72.0).reshape(2, 18, 2)
ROW = Row(7, 3, 2, (9,), '{"name":"x"}', "level", ("cpu", "a:b"), ("s", "t"), TOTALS)
ROUND = Round(5, 1.5, {"s": [Control(math.inf, 2.0, True, None, (0.25,))]})
PARCEL = Parcel(7, [Release(11, 2, "s", {"cpu": 0.5})])
OVERRIDES = {"a:b": Override(1700000000.5, 4.0, "ops")}
STORED_ROW = b'[2,[9],"{\\"name\\":\\"x\\"}","level",["cpu","a:b"],["s","t"]]\n' + struct.pack(
    "<72d", *range(72)
)
STORED = {
    b"format": b"1",
    # The first 16 digits of `printf level | sha256sum`.
    b"round:0081779c287d567d": b'5 [1.5,{"s":[[Infinity,2.0,true,null,[0.25]]]}]',
    b"parcel:7:7:3": b'[[11,2,"s",{"cpu":0.5}]]',
    b"override:a%3Ab": b'1700000000.5 [4.0,"ops"]',
}


@pytest.fixture
def redis():
    with Server() as server:
        yield server


@pytest.fixture
def desk(redis):
    with RedisDesk(redis.url) as desk:
        yield desk


def identity(redis):
    return redis.call("INFO", "replication")["master_replid"].encode()


def test_the_order_of_a_rows_numbers():
    assert [getattr(col, name) for name in ORDER.split()] == list(range(col.ROW_COLUMNS))


def test_format_1_is_written(redis, desk):
    now = round(
        desk.exchange(POOL, Write(ROW, 10, False, ROUND, 4, [PARCEL], (), OVERRIDES)).now * 1e6
    )
    assert redis.client.hgetall(KEY) == STORED | {
        b"server": identity(redis),
        b"fence": b"%d" % now,
        b"lost_at": b"%d" % now,
        b"recovering_until": b"%d" % (now + 10**7),
        b"row:7": b"3 %d %d " % (now, now + 10**7) + STORED_ROW,
    }
    now = b"%d" % round(desk.register(POOL).now * 1e6)
    listed = {b"format": b"1", b"server": identity(redis), b"since": now, b"pool:my {pool}": now}
    assert redis.client.hgetall(LIST) == listed
    assert sorted(redis.client.keys()) == [LIST.encode(), KEY.encode()]


@pytest.mark.parametrize("additions", [{}, {"news": "x", "news:1": "x"}])
def test_format_1_is_read(redis, desk, additions):
    kept = {"server": identity(redis), "fence": 8 * 10**15, "recovering_until": 1_500_000}
    kept["row:7"] = b"3 1000000 8000000000000000 " + STORED_ROW
    redis.client.hset(KEY, mapping=STORED | kept | additions)
    reply = desk.exchange(POOL, write(1, 1))
    assert [plain(entry.row) for entry in reply.others] == [plain(ROW)]
    assert (reply.round, reply.parcels, reply.overrides) == (ROUND, {"7:7:3": PARCEL}, OVERRIDES)
    assert (reply.recovering_until, reply.fence) == (1.5, 8 * 10**15 + 1)


def test_a_later_format_is_refused_and_left_alone(redis, desk):
    later = {b"format": b"4", b"row:1": b"?"}
    for key in (KEY, LIST):
        redis.client.hset(key, mapping=later)
    with pytest.raises(BooksError, match="format 4; upgrade the broker"):
        desk.exchange(POOL, write(1, 1, intact_until=FOREVER))
    with pytest.raises(BooksError, match="format 4; upgrade the broker"):
        desk.register(POOL)
    assert [redis.client.hgetall(key) for key in (KEY, LIST)] == [later, later]


@pytest.mark.parametrize(
    "damage",
    [
        {"row:7": "3 1 8000000000000000 nonsense"},
        {"row:7": "nonsense"},
        {"fence": "nonsense"},
        {"kept/history": '1 [0,0,{"q":[[1,NaN]]}]'},
        {"kept/tally/7": "1 nonsense"},
        {"override:cpu": '1.0 [NaN,"ops"]'},
    ],
)
def test_damaged_books_name_their_key_and_spare_other_pools(redis, desk, damage):
    desk.exchange(POOL, write(1, 1))
    redis.client.hset(KEY, mapping=damage)
    with pytest.raises(BooksError, match=r"my%20.*is damaged.*delete it"):
        desk.exchange(POOL, write(1, 2))
    connections = redis.client.info("stats")["total_connections_received"]
    assert desk.exchange("another", write(1, 1)).others == []
    assert redis.client.info("stats")["total_connections_received"] == connections


def test_what_a_row_s_tickets_overstate_follows_its_checksums(redis, desk):
    amounts = tuple((n + 0.5,) * len(ROW.resources) for n in range(2))
    row = ROW._replace(secret="c0ffee", checksums=(5, 6), overstated=amounts)
    desk.exchange(POOL, Write(row, 600))
    assert b'"c0ffee",[5,6],[[0.5' in redis.client.hget(KEY, "row:7")
    assert desk.exchange(POOL, write(1, 1)).others[0].row.overstated == amounts


def test_a_row_s_secret_and_checksums_come_last_where_the_first_release_ignores_them(redis, desk):
    desk.exchange(POOL, Write(sealed := ROW._replace(secret="c0ffee", checksums=(5, 6)), 600))
    assert redis.client.hget(KEY, "row:7").endswith(
        STORED_ROW.replace(b"]]\n", b'],"c0ffee",[5,6]]\n')
    )
    assert plain(desk.exchange(POOL, write(1, 1)).others[0].row) == plain(sealed)


def test_a_guarded_pool_has_format_2_and_its_documents(redis, desk):
    documents = {
        "history": History(2, 1.5, 60.0, {"q": {90.0: 4.0}}),
        "tally/7": Tally(3, 80.0, {"q": [(70.0, 90.0, 2.0)]}, {"q": (1.0, 95.0)}, {}),
    }
    desk.exchange(POOL, Write(ROW, 600, documents=documents, format=2))
    assert redis.client.hmget(KEY, "format", "kept/history", "kept/tally/7") == [
        b"2",
        b'2 [1.5,60.0,{"q":[[90.0,4.0]]}]',
        b'3 [80.0,{"q":[[70.0,90.0,2.0]]},{"q":[1.0,95.0]},{}]',
    ]
    # A replica that has just started has not yet read the rules of the others.
    assert desk.exchange(POOL, write(1, 1)).documents == documents
    assert redis.client.hget(KEY, "format") == b"2"
    desk.exchange(POOL, write(1, 2, confirmed=1))
    assert redis.client.hget(KEY, "format") == b"1"
