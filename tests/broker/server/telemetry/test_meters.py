"""What a real broker serves at /metrics."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from commonpool import Client, DeniedError
from tests.gateway import over_grpc
from tests.live import eventually, metric, tool
from tests.redis_servers import Server

POOL, RESOURCE = 'a "pool" {x="1"}\\', "ü\\n,#"
# The long lease would keep gauges alive for most of an hour if only leases retired them.
TERMS = {"policy": "level", "enforce": "soft", "lease": "1h", "resources": {RESOURCE: 10}}
SHADOW = {"amount": "0/h", "shadow": True}
# A pool with every rule that has metrics of its own.
CALLS = {
    "capacity": "10/s",
    "quotas": {"amount": "1k/d", "resets": "UTC"},
    "per_key": ["5/min", SHADOW],
}
PROVIDER = {"policy": "level", "lease": "2s", "learn": True, "resources": {"calls": CALLS}}
TOKEN, ADMIN_TOKEN = "t" * 20, "a" * 20
PROMISED = {
    "capacity",
    "asked",
    "granted",
    "utilization_ratio",
    "overshoot_ratio",
    "overshoot_rounds_total",
    "capacity_events_total",
    "rounds_total",
}


@pytest.fixture(scope="module")
def books():
    with Server() as server:
        yield server


@pytest.fixture(scope="module")
def broker(serve_for_module, books):
    env = {"COMMONPOOL_TOKENS": f"shop={TOKEN}", "COMMONPOOL_ADMIN_TOKEN": ADMIN_TOKEN}
    pools = {POOL: TERMS, "provider": PROVIDER | {"descriptors": [{"key": "route"}]}}
    return serve_for_module(json.dumps({"pools": pools}), "--redis", books.url, env=env)


@pytest.fixture
def page(broker):
    """The metrics while a member holds 4."""
    with Client(broker.address, token=TOKEN, timeout=30) as client:
        client.join(POOL, want={RESOURCE: 4})
        limiter = client.limiter("provider")
        limiter.acquire(key="ann", timeout=30)
        with over_grpc(broker.address, TOKEN) as ask:
            ask(b"provider", [(b"route", b"chat")])
        limiter.pause(0.5)
        limiter.try_acquire()
        limiter.throttled(retry_after=0)
        eventually(lambda: metric(broker, "commonpool_refusals_total"))
        eventually(lambda: metric(broker, "commonpool_shadow_refusals_total"))
        eventually(lambda: metric(broker, "commonpool_keys") == 2)
        eventually(lambda: metric(broker, "commonpool_backoff_timestamp_seconds"))
        eventually(lambda: metric(broker, "commonpool_granted", pool=POOL, resource=RESOURCE) == 4)
        eventually(lambda: metric(broker, "commonpool_streams") == 1)
        yield broker.get("/metrics")[1]
    eventually(lambda: metric(broker, "commonpool_streams") == 0)


def test_the_reference_has_every_metric_with_its_type_and_labels(page):
    served = {}
    for family in text_string_to_metric_families(page):
        if not family.name.startswith("process_"):
            name = family.name + "_total" * (family.type == "counter")
            (labels,) = {frozenset(sample.labels) - {"le"} for sample in family.samples}
            served[name] = (family.type, labels)
    text = (Path(__file__).parents[4] / "docs/reference/monitoring.md").read_text()
    rows = re.findall(r"^\| `(commonpool_\w+)` \| (\w+) \|([^|]*)\|", text, re.M)
    assert served == {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows}
    assert served.keys() >= {f"commonpool_{name}" for name in PROMISED}
    used = {label for _, labels in served.values() for label in labels}
    of_pools = {"pool", "resource", "tenant", "window", "reason", "limit", "source"}
    assert used == of_pools | {"rule", "outcome"}


@pytest.mark.integration
def test_promtool_finds_no_fault(page):
    command = [tool("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=page.encode(), capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    ("token", "reason"), [("x" * 20, "unauthenticated"), (ADMIN_TOKEN, "denied")]
)
def test_a_refusal_is_counted_under_its_reason(broker, token, reason):
    before = metric(broker, "commonpool_refused_streams_total", reason=reason)
    with Client(broker.address, token=token, timeout=30) as client, pytest.raises(DeniedError):
        client.join(POOL)
    assert metric(broker, "commonpool_refused_streams_total", reason=reason) > before


def test_without_redis_errors_are_counted_and_pool_gauges_are_withdrawn(broker, books):
    eventually(lambda: metric(broker, "commonpool_capacity", pool=POOL) == 10)
    assert metric(broker, "commonpool_redis_latency_seconds_count") > 0
    errors = metric(broker, "commonpool_redis_errors_total")
    books.kill()
    try:
        eventually(lambda: metric(broker, "commonpool_ready") == 0)
        assert metric(broker, "commonpool_redis_errors_total") > errors
        assert metric(broker, "commonpool_capacity", pool=POOL) is None
        assert metric(broker, "commonpool_rounds_total", pool=POOL) is not None
    finally:
        books.start()
    eventually(lambda: metric(broker, "commonpool_ready") == 1)
    eventually(lambda: metric(broker, "commonpool_capacity", pool=POOL) == 10)
