"""What shows only in a running version: metrics, JSON fields, and the variables that it reads."""

import contextlib
import json
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from commonpool import Client
from tests.compat.brokers import Broker
from tests.compat.callers import Caller
from tests.compat.documents import paths
from tests.compat.trees import INPUTS
from tests.live import eventually, metric

POOLS = """
pools:
  shared: {policy: level, resources: {cpu: 100}, tenants: {web: {min: {cpu: 1}, max: {cpu: 50}}}}
"""
#: What a version since 71a422c has besides.
LATER_POOLS = """\
  metered:
    policy: level
    learn: true
    resources: {calls: {capacity: 50/s, quotas: 5k/h, per_key: 9/h}}
    tenants: {web: {quotas: {calls: 2k/h}}}
  bays: {policy: binary, lease: 1min, resources: {bay: 1}}
"""
#: The arguments and variables for each command that has `--json` and calls no broker of ours.
ALONE = {
    "check": ([INPUTS / "application.yaml"], {}),
    "simulate": (["paper-binary"], {"ROUNDS": 5}),
    "replay": ([INPUTS / "trace.csv"], {"POLICY": "level", "CAPACITY": "cpu=100", "ROUND": "60s"}),
    "loadtest": ([], {"CLIENTS": 2, "DURATION": "500ms", "ROUND": "20ms"}),
    "demo": ([], {"DURATION": "500ms"}),
}
#: Since 71a422c, two of those commands have a second report, with other fields.
SECOND_REPORTS = {
    "replay": ([INPUTS / "requests.csv"], {"KIND": "requests", "CAPACITY": "tokens=90k/min"}),
    "loadtest": ([], {"CLIENTS": 2, "DURATION": "500ms", "CALLS": 50}),
}
#: The arguments for the others. The override comes first, so that the next three show it.
WITH_A_BROKER = {
    "pool set-capacity": ["shared", "cpu=80"],
    "status": [],
    "pool list": [],
    "pool show": ["shared"],
    "pool reset": ["shared"],
}


class Seen(NamedTuple):
    fields: set[str]
    variables: set[str]


@cache
def metrics(tree):
    """Names such as `commonpool_want`, and that with `{pool}` or `, as a gauge`."""
    with _busy_broker(tree) as broker:
        # A series may appear only with its first event.
        broker.config.write_text(_pools(tree).replace("100", "90"))
        eventually(lambda: broker.pool("shared").resources[0].capacity == 90)
        page = broker.get("/metrics")[1]
    names = set()
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            names |= {sample.name, f"{sample.name}, as a {family.type}"}
            names |= {f"{sample.name}{{{label}}}" for label in sample.labels}
    return names


def json_fields(tree):
    return set().union(*(seen.fields for seen in _everything(tree)))


def variables(tree):
    return set().union(*(seen.variables for seen in _everything(tree)))


def _everything(tree):
    runs = [*(run_alone(tree, command) for command in ALONE), _run_with_a_broker(tree)]
    return [*runs, _run_second_reports(tree)] if tree.is_since("71a422c") else runs


@cache
def run_alone(tree, command):
    arguments, settings = ALONE[command]
    seen = Seen(set(), set())
    _report(tree, command, arguments, settings, seen)
    return seen


@cache
def _run_second_reports(tree):
    seen = Seen(set(), set())
    for command, (arguments, settings) in SECOND_REPORTS.items():
        _report(tree, command, arguments, settings, seen, about=" (its second report)")
    return seen


def _later_commands(broker):
    """The arguments for what 71a422c added. Each finds something to show."""
    [member] = broker.members("bays")
    return {
        "pool spent": ["metered", "calls=7"],
        "members": ["bays"],
        "evict": ["bays", member.id],
    }


@cache
def _run_with_a_broker(tree):
    seen = Seen(set(), set())
    with tempfile.TemporaryDirectory() as folder:
        with _recording("commonpool serve", seen) as record, _busy_broker(tree, record) as broker:
            commands = WITH_A_BROKER | (_later_commands(broker) if tree.is_since("71a422c") else {})
            for command, arguments in commands.items():
                _report(tree, command, [*arguments, "--broker", broker.address], {}, seen)
            with _recording("the SDK", seen) as own:
                tree.program("settings.py", broker.address, folder, variables=own)
            broker.crash_a_thread()
            eventually(lambda: any("a test asked" in str(entry) for entry in broker.entries()))
            seen.fields.update(f"the log: {key}" for entry in broker.entries() for key in entry)

        # Addresses were given as flags, so that a lost variable cannot send a command to someone's
        # real broker. These runs have no such flags, and a missing file stops them in time.
        missing = Path(folder, "missing")
        stopped = {name: [*words, "--ca", missing] for name, words in commands.items()}
        if tree.is_since("71a422c"):
            stopped["run"] = ["bays", "--ca", missing, "--", sys.executable]
        for command, arguments in (stopped | {"serve": [missing]}).items():
            with _recording(f"commonpool {command}", seen) as record:
                tree.command(*command.split(), *arguments, variables=record, status=2)
        # The run above gave `--ca` as a flag, and `run` has no report in which to leave it out.
        if tree.is_since("71a422c"):
            with _recording("commonpool run", seen) as record:
                words = ["--client-cert", missing, "--client-key", missing, "--", sys.executable]
                tree.command("run", "bays", *words, variables=record, status=2)
    return seen


def _report(tree, command, arguments, settings, seen, about=""):
    """Settings go in as variables, which shows that variables take effect."""
    given = {f"COMMONPOOL_{name}": value for name, value in (settings | {"JSON": "true"}).items()}
    with _recording(f"commonpool {command}", seen) as record:
        output = tree.command(*command.split(), *arguments, variables=given | record).stdout
    assert output[:1] in ("{", "["), f"COMMONPOOL_JSON did not give `{command}` JSON: {output}"
    found = paths(json.loads(output))
    seen.fields.update(f"commonpool {command} --json: {path}{about}" for path in found)


@contextlib.contextmanager
def _recording(reader, seen):
    """Gives the environment that has site/sitecustomize.py record a process's variables."""
    with tempfile.NamedTemporaryFile("r") as file:
        yield {"COMPAT_RECORD_VARIABLES": file.name}
        seen.variables.update(f"{reader}: {name}" for name in file.read().split())


@contextlib.contextmanager
def _busy_broker(tree, environment=None):
    """A broker with a member, since a pool without one has no tenant to report."""
    with (
        Broker(tree, _pools(tree), variables=environment) as broker,
        Client(broker.address, tenant="web", timeout=30) as client,
    ):
        share = client.join("shared", want={"cpu": 8})
        eventually(lambda: share.granted["cpu"] and metric(broker, "commonpool_ready"))
        eventually(lambda: broker.pool("shared").tenants)
        if tree.is_since("71a422c"):
            _use_the_later_pools(broker, client)
        yield broker


def _pools(tree):
    return POOLS + LATER_POOLS if tree.is_since("71a422c") else POOLS


def _use_the_later_pools(broker, client):
    """Brings about a hold, spending, an admitted and a refused call, and a back-off."""
    client.slots("bays").hold(timeout=30)
    with Caller(broker) as caller:
        caller.take("metered", tenant="web", key="ann", amounts={"calls": 9})
        assert caller.permits("metered", tenant="web", key="ann").status_code == 429
    client.limiter("metered").throttled(300)
    eventually(lambda: metric(broker, "commonpool_backoff_timestamp_seconds"), every=0.1)
    eventually(lambda: all(quota.spent for quota in broker.pool("metered").quotas), every=0.1)
    eventually(lambda: broker.pool("metered").requests, every=0.1)
