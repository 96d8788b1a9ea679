import os

import pytest

from tests.sdk.http.servers import serving


@pytest.fixture(autouse=True)
def _no_proxies_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def origin():
    with serving() as server:
        yield server


@pytest.fixture
def proxy():
    """It answers by itself, so a request that reaches `origin` went around it."""
    with serving() as server:
        yield server
