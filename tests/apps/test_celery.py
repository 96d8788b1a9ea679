"""A limiter and slots made at import, in Celery's workers, with Redis as the queue."""

import pytest
from celery import Celery

from tests.apps.servers import assert_within_the_bound, share_the_pools
from tests.live import eventually, tool
from tests.redis_servers import Server

pytestmark = pytest.mark.integration

WORKER = "-m celery -A tasks worker --without-mingle --without-gossip --without-heartbeat"


@pytest.fixture(scope="module")
def queue():
    with Server(binary=tool("redis-server")) as redis:
        yield redis.url


@pytest.fixture
def start(app, queue):
    with Celery(broker=queue, set_as_current=False) as sender:
        app.submit = lambda job: sender.send_task("run", [job], queue=app.rates)
        yield lambda flags: app.start(*f"{WORKER} {flags}".split(), QUEUE=queue)


@pytest.mark.parametrize("pool", ["prefork", "threads", "gevent"])
def test_each_pool(app, start, pool):
    start(f"--pool {pool} --concurrency 3")
    assert (app.process.pid in share_the_pools(app)) == (pool != "prefork")
    app.stop()


def test_children_that_are_replaced_keep_to_the_bound(app, start):
    start("--concurrency 2 --max-tasks-per-child 5")
    sent = app.do("send", 40)
    assert len({event["pid"] for event in sent}) >= 40 / 5
    assert_within_the_bound(sent)
    # The parent, and at most the two children that have not had their five tasks.
    eventually(lambda: app.members()[0] <= 3)


def test_a_child_that_is_replaced_leaves(app, start):
    start("--concurrency 1 --max-tasks-per-child 2")
    for _ in range(2):
        [attempt], [kept] = app.do("attempt"), app.do("keep")
        assert attempt["allowed"]
        assert attempt["pid"] == kept["pid"]
    app.assert_the_slot_is_free()
