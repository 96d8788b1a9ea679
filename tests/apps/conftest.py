import itertools

import pytest

from tests.apps.servers import App, pools

_POOLS = 20


@pytest.fixture(scope="module")
def broker(serve_for_module):
    """Leases last an hour, so a member goes only if it leaves."""
    return serve_for_module(pools(_POOLS, lease="1h"))


@pytest.fixture(scope="module")
def _numbers():
    return itertools.count()


@pytest.fixture
def app(broker, _numbers, tmp_path):
    """A server that has yet to be started, whose pools nobody has used."""
    with App(broker, next(_numbers), tmp_path) as app:
        yield app
