"""A real Prometheus scrapes two replicas under load, and answers every query that we ship."""

import contextlib
import itertools
import json
import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from commonpool import Client
from tests.deploy.chart import NAME, ROOT, render
from tests.deploy.prometheus import Prometheus, fill
from tests.live import command
from tests.redis_servers import Server

pytestmark = pytest.mark.integration

DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
# The same replicas, labelled as the compose file does and as the chart's ServiceMonitor does.
INSTALLS = ({"namespace": "", "job": "commonpool"}, {"namespace": "shop", "job": NAME})
ODD_TENANT = 'R&D "ü" \\n}'
POOLS = """
pools:
  api: {policy: level, lease: 4s, resources: {requests: 100/s}}
  batch: {policy: aimd, lease: 4s, enforce: soft, resources: {cpu: 20}}
  disk: {policy: level, lease: 4s, resources: {space: 200}, tenants: {checkout: {weight: 3}}}
  garage: {policy: binary, lease: 4s, resources: {bay: 4}}
  provider:
    policy: level
    lease: 4s
    learn: true
    resources: {calls: {capacity: 100/s, quotas: 1000/d, per_key: {amount: 0/h, shadow: true}}}
    tenants: {checkout: {quotas: {calls: 200/h}}}
"""


@contextlib.contextmanager
def load(client):
    """Keeps a limiter, a slot and 50 agents busy. Gives the client's share of the quiet pool."""
    stop = threading.Event()
    limiter, agents = client.limiter("api"), client.join_many("batch", 50)
    slots = client.slots("garage")

    def work():
        for step in itertools.count():
            limiter.try_acquire(5)
            if step % 10 == 0:
                agents.set_want({"cpu": 1 + step % 3})
            if stop.wait(0.05):
                return

    with ThreadPoolExecutor() as threads, slots.hold("bay", timeout=60):
        worker = threads.submit(work)
        try:
            yield client.join("disk", want={"space": 30})
        finally:
            stop.set()
            worker.result()


def watch(folder, replicas):
    settings = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yaml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    targets = [replica.metrics for replica in replicas]
    (job,) = settings["scrape_configs"]
    job["static_configs"] = [{"targets": targets}, {"targets": targets, "labels": INSTALLS[1]}]
    charts = render("prometheusRule: {enabled: true}")["PrometheusRule", NAME]["spec"]
    (folder / "chart.yaml").write_text(json.dumps(charts))
    (folder / "rules.yaml").symlink_to(ROOT / "deploy/prometheus/rules.yaml")
    settings["rule_files"].append("chart.yaml")
    return Prometheus(folder, settings)


class Viewer:
    """Reads the dashboard with every pool and tenant chosen."""

    def __init__(self, prometheus, install):
        self.prometheus = prometheus
        self.variables = install | {"__rate_interval": "1m"}
        for variable in DASHBOARD["templating"]["list"]:
            if variable.get("includeAll"):
                self.variables[variable["name"]] = variable["allValue"]

    def lines(self, target):
        """Each line's value by its legend, which must tell it from the others."""
        series = self.prometheus.query(fill(target["expr"], self.variables))
        legend = re.sub(r"\{(\{\w+\})\}", r"\1", target.get("legendFormat", ""))
        lines = {legend.format_map(labels): value for labels, value in series}
        assert len(lines) == len(series)
        return lines

    def panel(self, title):
        return dict(pair for each in PANELS[title]["targets"] for pair in self.lines(each).items())

    def blank(self):
        """The queries that would draw nothing."""
        targets = [target for panel in PANELS.values() for target in panel["targets"]]
        return [
            target["expr"]
            for target in (*targets, *DASHBOARD["annotations"]["list"])
            if not any(map(math.isfinite, self.lines(target).values()))
        ]

    def expect(self, title, lines):
        def wrong():
            shown = self.panel(title)
            same = {legend: shown.get(legend) for legend in lines} == pytest.approx(lines, abs=1e-4)
            return None if same else (title, shown)

        self.prometheus.wait_until_empty(wrong)


def check_utilization(viewer, shares, amounts, capacity):
    viewer.prometheus.wait_for(
        lambda: [share.granted["space"] for share in shares] == pytest.approx(amounts)
    )
    viewer.expect("Utilization", {"disk/space": sum(amounts) / capacity, "garage/bay": 2 / 4})
    legends = [f"{tenant}: disk/space" for tenant in ("checkout", ODD_TENANT)]
    parts = [amount / capacity for amount in amounts]
    viewer.expect("Share of capacity", dict(zip(legends, parts, strict=True)))


def check_dashboard(viewer, replicas):
    prometheus = viewer.prometheus
    prometheus.wait_until_empty(viewer.blank)
    for title, value in {
        "Ready replicas": 2,
        "Members": 9,
        "Hard pools over capacity": 0,
        "Recovering pools": 0,
        "Overrides": 1,
        "Broken files": 1,
    }.items():
        viewer.expect(title, {"": value})
    viewer.expect("Members and agents", {"batch members": 2, "batch agents": 100})
    left = {"provider/calls per d": 1 - 950 / 1000, "checkout: provider/calls per h": 1 - 50 / 200}
    viewer.expect("Quota left", left)
    viewer.expect("Learned capacity", {"provider/calls": 0.9, "provider paused": 1})
    viewer.expect("Streams by replica", {replica.metrics: 1 for replica in replicas})
    assert {
        variable["name"]: set(prometheus.options(fill(variable["query"], viewer.variables)))
        for variable in DASHBOARD["templating"]["list"]
        if variable["type"] == "query"
    } == {
        "namespace": {"shop"},
        "job": {viewer.variables["job"]},
        "pool": {"api", "batch", "disk", "garage", "provider"},
        "tenant": {"checkout", ODD_TENANT},
    }


def check_rules(prometheus):
    prometheus.wait_until_empty(lambda: [r for r in prometheus.rules() if r["health"] != "ok"])
    # A misspelt name is no error to Prometheus. The rule would just never fire.
    selectors = {s for r in prometheus.rules() for s in re.findall(r"[\w:]+\{.*?\}", r["query"])}
    prometheus.wait_until_empty(lambda: [s for s in selectors if not prometheus.query(s)])

    def amiss():
        active = [(r, alert["labels"]) for r in prometheus.rules() for alert in r.get("alerts", [])]
        missing = {
            (f"Commonpool{name}", install["job"])
            for name in ("ConfigInvalid", "OverrideLeftOn", "QuotaRunningOut")
            for install in INSTALLS
        } - {(rule["name"], labels["job"]) for rule, labels in active}
        return [*missing, *(labels for _, labels in active if labels["severity"] == "critical")]

    prometheus.wait_until_empty(amiss)


def check_documented_queries(prometheus):
    pages = ("docs/reference/monitoring.md", "docs/guides/runbook.md")
    text = "".join((ROOT / page).read_text() for page in pages)
    blocks = "".join(re.findall(r"```promql\n(.*?)```", text, re.S))
    queries = re.findall(r"^[^#\n].*", blocks, re.M)
    assert queries
    prometheus.wait_until_empty(lambda: [query for query in queries if not prometheus.query(query)])


def test_two_replicas_under_load(serve, tmp_path):
    with contextlib.ExitStack() as stack:
        books = stack.enter_context(Server())
        one, two = replicas = [serve(POOLS, "--redis", books.url) for _ in range(2)]
        prometheus = stack.enter_context(watch(tmp_path, replicas))
        clients = [
            stack.enter_context(Client(replica.address, tenant=tenant, timeout=60))
            for replica, tenant in ((one, "checkout"), (two, ODD_TENANT))
        ]
        shares = [stack.enter_context(load(client)) for client in clients]
        prometheus.wait_for_page(9090, "/-/ready")
        viewers = [Viewer(prometheus, install) for install in INSTALLS]

        check_utilization(viewers[0], shares, [30, 30], 200)
        for share in shares:
            share.set_want({"space": 200})
        check_utilization(viewers[1], shares, [150, 50], 200)
        done = command("pool", "set-capacity", "disk", "space=20", "--broker", two.address)
        assert done.returncode == 0, done.stderr
        check_utilization(viewers[0], shares, [15, 5], 20)
        viewers[0].expect("Overshoot", {"disk/space": 0, "disk/space peak": 200 / 20 - 1})

        # The books may hear of this before the counts are set or after, so it is next to nothing.
        clients[0].limiter("provider").acquire(0.001, key="ann", timeout=60)
        for words in (["calls=950"], ["calls=50", "--tenant", "checkout"]):
            done = command("pool", "spent", "provider", *words, "--broker", two.address)
            assert done.returncode == 0, done.stderr
        clients[0].limiter("provider").throttled(retry_after=300)

        one.config.write_text(f"{POOLS}# saved again")
        two.config.write_text("pools: [")
        for viewer in viewers:
            check_dashboard(viewer, replicas)
        check_rules(prometheus)
        check_documented_queries(prometheus)
