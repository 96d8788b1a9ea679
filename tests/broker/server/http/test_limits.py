"""The limits on what callers keep open, on a real broker in which they are small."""

import contextlib

import pytest

from tests.api import HTTP, Api, answer, connect, detail, waiting
from tests.live import eventually, metric

CONFIG = """
pools:
  api: {policy: level, resources: {n: 1000/s}}
  garage: {policy: binary, lease: 1h, resources: {bay: 100}}
  shut: {policy: binary, resources: {bay: 0}}
"""


@pytest.fixture
def serve_with(serve, tmp_path):
    def start(**limits):
        code = f"from commonpool._inputs import limits\nvars(limits).update({limits})\n"
        (tmp_path / "sitecustomize.py").write_text(code)
        return serve(CONFIG, *HTTP, env={"PYTHONPATH": str(tmp_path)})

    return start


def test_holds_and_limiters(serve_with):
    with Api(serve_with(HOLDS_PER_TENANT=2, HOLDS_PER_REPLICA=3, LOCAL_LIMITERS=2)) as api:
        first, *_ = (api.hold("garage", tenant=tenant, wait=30) for tenant in "aa")
        assert "holds of one tenant" in detail(api.hold("garage", tenant="a"), 503)
        assert api.hold("garage", tenant="b", wait=30).status_code == 201
        assert "holds on one replica" in detail(api.hold("garage", tenant="c"), 503)
        api.release(first)
        assert api.hold("garage", tenant="c", wait=30).status_code == 201
        statuses = [api.permits("api", tenant=tenant, wait=30).status_code for tenant in "abca"]
        assert statuses == [200, 200, 503, 200]


def test_open_requests_and_connections(serve_with):
    broker = serve_with(OPEN_REQUESTS_PER_TENANT=1, OPEN_REQUESTS_PER_REPLICA=2, HTTP_CONNECTIONS=4)
    with Api(broker) as api:
        with contextlib.ExitStack() as stack:

            def wait_as(tenant, count):
                path = "/v1/pools/shut/holds"
                stack.enter_context(waiting(broker, path, tenant=tenant, wait=600))
                eventually(lambda: metric(broker, "commonpool_members", pool="shut") == count)

            wait_as("a", 1)
            assert "requests of one tenant" in detail(api.permits("api", tenant="a"), 503)
            assert api.permits("api", tenant="b", wait=30).status_code == 200
            wait_as("b", 2)
            assert "requests on one replica" in detail(api.permits("api", tenant="c"), 503)
            with connect(broker.http), connect(broker.http) as fifth:
                assert answer(fifth) == (503, "this replica is at its limit of 4 connections")
        eventually(lambda: api.permits("api", tenant="a", wait=30).status_code == 200)
