import pytest

from tests.compat.releases import RELEASES, unpack
from tests.compat.trees import CURRENT, Tree

pytest.register_assert_rewrite("tests.compat.fleet")


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """The tree of each release in turn."""
    folder = tmp_path_factory.mktemp("release").resolve()
    unpack(CURRENT.root, request.param, folder)
    return Tree(f"release {request.param}", folder)
