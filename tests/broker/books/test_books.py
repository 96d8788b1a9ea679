"""One suite for the books in memory and in every kind of Redis."""

import contextlib
import itertools
import random

import pytest

from commonpool_broker.books.faults import BooksError
from commonpool_broker.books.memory import MemoryBooks, StaleWriteError
from commonpool_broker.model.control import Control
from commonpool_broker.model.documents import Tally
from commonpool_broker.model.records import Notice, Override, Parcel, Refresh, Release, Round, Write
from tests.broker.books.desks import FOREVER, MemoryDesk, RedisDesk, plain, row, write
from tests.chaos.links import Network
from tests.live import eventually, tool
from tests.redis_servers import Cluster, Sentinels, Server
from tests.rented_redis import Proxy

AWKWARD = ["{a}", "}{", "{}", "a:b", "a b", "a%20b", "row:1", '"\\/', "größe 池 🙂", "x" * 128]
_versions = itertools.count(1)
_DEBIAN = pytest.param("redis", marks=pytest.mark.integration)


@pytest.fixture(
    scope="module", params=["memory", "valkey", _DEBIAN, "sentinel", "cluster", "rented"]
)
def desk(request):
    if request.param == "memory":
        yield MemoryDesk()
        return
    with contextlib.ExitStack() as stack:
        if request.param == "sentinel":
            redis = stack.enter_context(Sentinels(down_after=30))
            desk = RedisDesk(redis.url, lambda _: redis.primary)
        elif request.param == "cluster":
            redis = stack.enter_context(Cluster())
            desk = RedisDesk(redis.url, redis.owner)
        elif request.param == "rented":
            redis = stack.enter_context(Server())
            desk = RedisDesk(Proxy(stack.enter_context(Network()), redis).url, lambda _: redis)
        else:
            binary = tool("redis-server") if request.param == "redis" else None
            redis = stack.enter_context(Server(binary=binary))
            desk = RedisDesk(redis.url, lambda _: redis)
        stack.enter_context(desk).check()
        yield desk


@pytest.fixture
def margin(request):
    """What is added to each lifetime, where the clock is read only to the millisecond."""
    return 0.001 * (request.node.callspec.params["desk"] == "rented")


@pytest.fixture
def pool(request):
    return request.node.name


@pytest.fixture
def send(desk, pool):
    """Writes a replica's next row."""
    return lambda replica, *more, **parts: desk.exchange(
        pool, write(replica, next(_versions), *more, **parts)
    )


def replicas(reply):
    return sorted(entry.row.replica for entry in reply.others)


def round_(number, level=1.0):
    return Round(number, 5.25, {"a": [Control(FOREVER, level, True, None, (0.1,))]})


def test_a_replica_reads_the_others_rows_bit_for_bit(desk, pool, send, margin):
    theirs = row(2**63 - 1, 7, held=0.1 + 0.2, tenants=("a", "b"), resources=("x", "y", "z"))
    theirs.sums[1, :3, 0] = (5e-324, 1e18, float.fromhex("0x1.0a200a200a200p+0"))
    first = desk.exchange(pool, Write(theirs._replace(cleared=3), 600.0))
    second = send(1)
    assert first.others == []
    (entry,) = second.others
    assert plain(entry.row) == plain(theirs._replace(cleared=3))
    assert entry.age == pytest.approx(second.now - first.now, abs=1e-5, rel=0)
    assert entry.age + entry.left == pytest.approx(600.0 + margin, abs=1e-5, rel=0)


def test_a_row_lasts_for_its_lifetime_and_no_less(send):
    written = send(1, 0.1).now
    gone = eventually(lambda: (reply := send(2)).others == [] and reply)
    assert gone.now >= written + 0.1 - 1e-5


def test_a_lifetime_of_zero_removes_the_row(send):
    send(1)
    send(1, 0.0)
    assert replicas(send(2)) == []


@pytest.mark.parametrize("late", [4, 5])
def test_a_late_write_changes_nothing(desk, pool, send, late):
    desk.exchange(pool, Write(row(1, 5, held=9.0), 600.0))
    with pytest.raises((BooksError, StaleWriteError)):
        desk.exchange(pool, write(1, late, commit=round_(1)))
    reply = send(2)
    assert plain(reply.others[0].row) == plain(row(1, 5, held=9.0))
    assert reply.round is None


def test_of_two_commits_of_one_round_the_first_stands(send):
    first = send(1, commit=round_(1, 2.0), after=0)
    second = send(2, commit=round_(1, 3.0), after=0)
    third = send(2, commit=round_(2, 4.0), after=1)
    assert [reply.committed for reply in (first, second, third)] == [True, False, True]
    assert (second.round, third.round) == (round_(1, 2.0), round_(2, 4.0))


def test_each_shape_has_its_own_round_until_it_is_abandoned(desk, pool, send):
    def other_shape(lifetime):
        return desk.exchange(pool, Write(row(2, next(_versions), shape="aimd"), lifetime))

    send(1, commit=round_(1))
    assert other_shape(600.0).round is None
    assert send(1, 0.0).round == round_(1)
    other_shape(600.0)
    assert send(1).round is None


def test_a_parcel_stays_until_it_is_heard_or_its_replica_is_gone(send):
    parcel = Parcel(1, [Release(2**64 - 1, 3, "a", {"cpu": 0.1})])
    send(1)
    send(2, parcels=[parcel, Parcel(9, parcel.releases)])
    waiting = send(1).parcels
    assert list(waiting.values()) == [parcel]
    assert send(1, heard=list(waiting)).parcels == {}
    assert len(send(2, parcels=[parcel]).parcels) == 1
    assert send(1, 0.0).parcels == {}


def test_the_latest_override_wins(send):
    later, reset = Override(1.8e9 + 1e-5, 5.0, "ops"), Override(1.8e9 + 1, None, "ops")
    send(1, overrides={"cpu": later})
    assert send(2, overrides={"cpu": Override(1.8e9, 7.0, "late")}).overrides == {"cpu": later}
    assert send(2, overrides={"cpu": reset}).overrides == {"cpu": reset}


@pytest.mark.parametrize("loss", ["flush", "move"])
def test_lost_books_recover_for_the_longest_lease(desk, pool, send, loss, margin):
    before = send(1, intact_until=FOREVER)
    assert before.recovering_until == 0
    getattr(desk, loss)(pool)
    found = send(2, 0.0)
    assert replicas(found) == []
    assert send(3, 600.0).recovering_until == pytest.approx(
        found.now + 600 + margin, abs=1e-5, rel=0
    )
    after = send(4, 5.0)
    assert after.recovering_until == pytest.approx(found.now + 600 + margin, abs=1e-5, rel=0)
    assert before.fence < found.fence < after.fence


def test_books_that_are_vouched_for_keep_their_rows_but_only_in_time(desk, pool, send):
    began = send(1, intact_until=FOREVER).now
    desk.move(pool)
    kept = send(2, intact_until=began + 600)
    assert (replicas(kept), kept.recovering_until) == ([1], 0)
    desk.move(pool)
    late = send(3, intact_until=began - 1)
    assert (replicas(late), late.recovering_until > late.now) == ([], True)


def test_a_row_that_has_gone_back_shows_a_loss(desk, pool, send):
    send(2, intact_until=FOREVER)
    assert not desk.exchange(pool, write(1, 5)).recovering_until
    assert not desk.exchange(pool, write(1, 7, confirmed=5)).recovering_until
    found = desk.exchange(pool, write(1, 9, confirmed=8))
    assert (replicas(found), found.recovering_until > found.now) == ([], True)


def test_thousands_of_parcels_fit_in_one_write(send):
    send(1)
    parcels = [Parcel(replica, [Release(1, 1, "a", {})]) for replica in range(1, 9000)]
    assert [parcel.replica for parcel in send(9000, parcels=parcels).parcels.values()] == [1]


def test_a_refresh_extends_the_row_and_changes_nothing_else(desk, pool, send):
    send(2)
    digest = desk.exchange(pool, write(1, 7, 100.0, resting=True)).digest
    # Another replica at rest may rewrite its row meanwhile, as those of the first release do.
    send(2)
    taken = desk.refresh(pool, Refresh(1, 7, 500.0, digest)).now
    assert desk.refresh(pool, Refresh(1, 7, 1.0, digest)).now
    reply = send(2)
    [entry] = reply.others
    assert plain(entry.row) == plain(row(1, 7))
    assert reply.now + entry.left == pytest.approx(taken + 500, abs=0.002, rel=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda desk, pool: desk.exchange(pool, Write(row(2, 2, held=5.0), 600.0)),
        lambda desk, pool: desk.exchange(pool, write(2, 2, 0.0)),
        lambda desk, pool: desk.exchange(pool, write(3, 1)),
        lambda desk, pool: desk.exchange(pool, write(1, 8)),
        lambda desk, pool: desk.exchange(pool, write(2, 2, commit=round_(1))),
        lambda desk, pool: desk.exchange(pool, write(2, 2, overrides={"cpu": Override(1, 2, "")})),
        lambda desk, pool: desk.exchange(pool, write(2, 2, parcels=[Parcel(1, [])])),
        lambda desk, pool: desk.flush(pool),
        lambda desk, pool: desk.move(pool),
    ],
    ids=["sums", "gone", "new", "own row", "round", "override", "parcel", "flush", "failover"],
)
def test_a_refresh_is_not_taken_after_any_change(desk, pool, change):
    desk.exchange(pool, write(2, 1))
    refresh = Refresh(1, 7, 600.0, desk.exchange(pool, write(1, 7, resting=True)).digest)
    assert desk.refresh(pool, refresh).now
    change(desk, pool)
    assert desk.refresh(pool, refresh).now is None


def test_a_refresh_is_not_taken_beside_a_row_that_is_running_out(desk, pool, send):
    began = send(2, 1.0).now
    refresh = Refresh(1, 7, 600.0, desk.exchange(pool, write(1, 7, resting=True)).digest)
    while (taken := desk.refresh(pool, refresh).now) is not None:
        assert taken < began + 0.501


def test_a_refresh_does_not_bring_back_a_row_that_has_ended(desk, pool):
    first = desk.exchange(pool, write(1, 7, 0.05, resting=True))
    eventually(
        lambda: desk.exchange(f"{pool} clock", write(1, next(_versions))).now > first.now + 0.06
    )
    assert desk.refresh(pool, Refresh(1, 7, 600.0, first.digest)).now is None


def test_only_commits_and_news_for_others_are_published(desk, pool, send):
    with desk.listening(pool) as heard:
        send(1, notify=True)
        send(2)
        send(2, notify=True)
        send(1, commit=round_(1))
        assert heard(2) == [
            (pool, Notice(2, "level", None)),
            (pool, Notice(1, "level", round_(1))),
        ]


def test_names_stay_text_and_keep_pools_apart(desk):
    with desk.listening(*AWKWARD) as heard:
        for name in AWKWARD:
            mine = row(1, 1, shape=name, tenants=(name,), resources=(name,))
            overrides, commit = {name: Override(1.0, 2.0, name)}, Round(1, 0.0, {name: []})
            parcel = Parcel(1, [Release(1, 1, name, {name: 1.0})])
            desk.exchange(name, Write(mine, 600.0, False, commit, 0, [parcel], (), overrides))
            reply = desk.exchange(name, Write(mine._replace(replica=2), 600.0))
            assert [plain(entry.row) for entry in reply.others] == [plain(mine)]
            assert (reply.overrides, reply.round) == (overrides, commit)
            assert list(reply.parcels.values()) == [parcel]
        assert sorted(pool for pool, _ in heard(len(AWKWARD))) == sorted(AWKWARD)


def test_random_writes_get_the_same_replies_as_in_memory(desk, pool, margin):
    rng, model, names = random.Random(1), MemoryBooks(), []
    for step in range(1, 250):
        if step > 1 and rng.random() < 0.06:
            desk.move(pool)
            model.intact = False
        version = step - rng.choice([0, 0, 0, 6])
        sent = Write(
            row(rng.randrange(3), max(version, 1), rng.random(), rng.choice("aaab")),
            rng.choice([0.0, 600.0, 600.0 + step]),
            commit=rng.choice([None, round_(step)]),
            after=step - rng.randrange(1, 6),
            parcels=[Parcel(rng.randrange(4), [Release(step, 1, "a", {})])][: rng.randrange(2)],
            heard=rng.sample(names, len(names) // 2),
            overrides={rng.choice("xy"): Override(step + rng.uniform(-9, 9) + 9, 1.0, "ops")},
            intact_until=rng.choice([0.0, FOREVER]),
        )
        try:
            reply = desk.exchange(pool, sent)
        except (BooksError, StaleWriteError):
            with pytest.raises(StaleWriteError):
                model.exchange(sent, 0.0)
            continue
        sent = sent._replace(lifetime=sent.lifetime and sent.lifetime + margin)
        expected, names = model.exchange(sent, reply.now)[0], list(reply.parcels)
        assert _comparable(reply) == _comparable(expected), step
        assert reply.recovering_until == pytest.approx(expected.recovering_until, abs=1e-5, rel=0)


def _comparable(reply):
    rows = {entry.row.replica: plain(entry.row) for entry in reply.others}
    return rows, reply.parcels, reply.round, reply.committed, reply.overrides


def test_documents_go_by_rank_and_a_replica_does_not_read_its_own_tally(desk):
    old, new = (Tally(rank, 5.0, {}, {}, {}) for rank in (1, 2))

    def exchange(replica, **parts):
        step = write(replica, next(_versions), intact_until=FOREVER, **parts)
        return desk.exchange("documents", step).documents

    assert exchange(1, documents={"tally/1": new}) == {}
    assert exchange(2, documents={"tally/1": old}) == {"tally/1": new}
    assert exchange(2, discards={"tally/1": old.rank}) == {"tally/1": new}
    assert exchange(2, discards={"tally/1": new.rank}) == {}
