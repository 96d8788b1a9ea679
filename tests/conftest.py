import contextlib
import os
import types

import pytest

from commonpool_broker.cli import launch
from commonpool_broker.cli.launch import LocalBroker
from tests import live


def pytest_addoption(parser):
    parser.addoption("--broker-python", help="the Python for brokers, if this one has only the SDK")


def pytest_configure(config):
    if python := config.getoption("--broker-python"):
        # These two start `sys.executable`. Programs that use the SDK must keep the real one.
        launch.sys = live.sys = types.SimpleNamespace(executable=python)


@pytest.fixture(autouse=True, scope="session")
def _no_settings_from_the_shell():
    for name in [name for name in os.environ if name.startswith("COMMONPOOL_")]:
        del os.environ[name]


@pytest.fixture(autouse=True)
def _outside_tools_only_in_integration(request):
    """`make test` needs only Python, so a test that asks for another tool must have the mark."""
    asked = len(live.TOOLS_ASKED_FOR)
    yield
    if request.node.get_closest_marker("integration") is None:
        assert live.TOOLS_ASKED_FOR[asked:] == [], "mark this test with pytest.mark.integration"


@contextlib.contextmanager
def _brokers():
    with contextlib.ExitStack() as stack:
        yield lambda config, *flags, env=None: stack.enter_context(
            LocalBroker(config, [str(flag) for flag in flags], env)
        )


@pytest.fixture
def serve():
    """`serve(config, *flags)` starts a ready broker, which is stopped after the test."""
    with _brokers() as start:
        yield start


@pytest.fixture(scope="module")
def serve_for_module():
    """As `serve`, for a broker that a module's tests share, with a pool each."""
    with _brokers() as start:
        yield start
