import contextlib
from functools import cache

import pytest

from tests.compat.brokers import intact_redis
from tests.compat.releases import RELEASES, unpack
from tests.compat.trees import CURRENT, Tree

pytest.register_assert_rewrite("tests.compat.fleet", "tests.compat.callers")


@pytest.fixture(scope="session")
def tree_of(tmp_path_factory):
    """Unpacks each release once, so that what was compiled or read from it is kept."""

    @cache
    def tree(commit):
        folder = tmp_path_factory.mktemp("release").resolve()
        unpack(CURRENT.root, commit, folder)
        return Tree(f"release {commit}", folder, commit)

    return tree


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tree_of):
    """The tree of each release in turn."""
    return tree_of(request.param)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def redis():
    with intact_redis() as server:
        yield server
