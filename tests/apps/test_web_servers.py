"""A limiter and slots made at import, under gunicorn and uvicorn."""

import pytest

from commonpool import Client
from tests.apps.servers import share_the_pools
from tests.live import eventually

pytestmark = pytest.mark.integration

GUNICORN = "gunicorn --bind fd://{fd} --timeout 120"
UVICORN = "uvicorn --fd {fd} asgi:app"
GEVENT = {
    "gevent": "-k gevent wsgi:app",
    "gevent, preload, worker patches": "-k gevent --preload wsgi:app",
    "gevent, preload, config patches": "-k gevent --preload -c python:patches wsgi:app",
    "gevent, preload, app patches": "-k gevent --preload patches:load()",
}
WORKERS = {
    "sync": "wsgi:app",
    "sync, preload": "--preload wsgi:app",
    "gthread": "--threads 4 wsgi:app",
    "gthread, preload": "--threads 4 --preload wsgi:app",
    **GEVENT,
}


def other_requests_go_on_while_some_wait(app):
    """More callers wait for the slot than there are workers, so a worker that blocks is stuck."""
    with Client(app.broker.address, timeout=30) as client, client.slots(app.slots).hold(timeout=30):
        held = len(app.events("hold"))
        app.do("queue", 4)
        app.do("ping", 4)
        assert len(app.events("hold")) == held
    app.wait_for("hold", held + 4)


@pytest.mark.parametrize("kind", WORKERS)
def test_gunicorn(app, kind):
    app.serve(*f"{GUNICORN} --workers 2 {WORKERS[kind]}".split())
    assert app.process.pid not in share_the_pools(app)
    if kind in GEVENT:
        other_requests_go_on_while_some_wait(app)
    app.stop()


@pytest.mark.parametrize("kind", ["sync, preload", "gevent, preload, config patches"])
def test_each_of_gunicorn_s_short_lived_workers_is_served_at_once_and_leaves(app, kind):
    app.serve(*f"{GUNICORN} --max-requests 2 {WORKERS[kind]}".split())
    workers = set()
    for _ in range(2):
        [attempt], [kept] = app.do("attempt"), app.do("keep")
        assert attempt["allowed"]
        workers.add(kept["pid"])
        # Only the master stays, since the next worker has made no call.
        eventually(lambda: app.members() == [1, 1])
    assert len(workers) == 2
    app.stop()


@pytest.mark.parametrize("workers", [1, 2])
def test_uvicorn(app, workers):
    app.serve(*f"{UVICORN} --workers {workers}".split())
    eventually(lambda: app.members() == [workers, workers], 90)
    share_the_pools(app)
    app.stop()
