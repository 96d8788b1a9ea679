"""What shows only in a running version: metrics, JSON fields, and the variables that it reads."""

import contextlib
import json
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from commonpool import Client
from tests.compat.brokers import Broker
from tests.compat.documents import paths
from tests.compat.trees import INPUTS
from tests.live import eventually, metric

POOLS = """
pools:
  shared: {policy: level, resources: {cpu: 100}, tenants: {web: {min: {cpu: 1}, max: {cpu: 50}}}}
"""
#: The arguments and variables for each command that has `--json` and calls no broker of ours.
ALONE = {
    "check": ([INPUTS / "application.yaml"], {}),
    "simulate": (["paper-binary"], {"ROUNDS": 5}),
    "replay": ([INPUTS / "trace.csv"], {"POLICY": "level", "CAPACITY": "cpu=100", "ROUND": "60s"}),
    "loadtest": ([], {"CLIENTS": 2, "DURATION": "500ms", "ROUND": "20ms"}),
    "demo": ([], {"DURATION": "500ms"}),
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
        broker.config.write_text(POOLS.replace("100", "90"))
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
    return [*(run_alone(tree, command) for command in ALONE), _run_with_a_broker(tree)]


@cache
def run_alone(tree, command):
    arguments, settings = ALONE[command]
    seen = Seen(set(), set())
    _report(tree, command, arguments, settings, seen)
    return seen


@cache
def _run_with_a_broker(tree):
    seen = Seen(set(), set())
    with tempfile.TemporaryDirectory() as folder:
        with _recording("commonpool serve", seen) as record, _busy_broker(tree, record) as broker:
            for command, arguments in WITH_A_BROKER.items():
                _report(tree, command, [*arguments, "--broker", broker.address], {}, seen)
            with _recording("the SDK", seen) as own:
                tree.program("settings.py", broker.address, folder, variables=own)
            broker.crash_a_thread()
            eventually(lambda: any("a test asked" in str(entry) for entry in broker.entries()))
            seen.fields.update(f"the log: {key}" for entry in broker.entries() for key in entry)

        # Addresses were given as flags, so that a lost variable cannot send a command to someone's
        # real broker. These runs have no such flags, and a missing file stops them in time.
        missing = Path(folder, "missing")
        stopped = {name: [*words, "--ca", missing] for name, words in WITH_A_BROKER.items()}
        for command, arguments in (stopped | {"serve": [missing]}).items():
            with _recording(f"commonpool {command}", seen) as record:
                tree.command(*command.split(), *arguments, variables=record, status=2)
    return seen


def _report(tree, command, arguments, settings, seen):
    """Settings go in as variables, which shows that variables take effect."""
    given = {f"COMMONPOOL_{name}": value for name, value in (settings | {"JSON": "true"}).items()}
    with _recording(f"commonpool {command}", seen) as record:
        output = tree.command(*command.split(), *arguments, variables=given | record).stdout
    assert output.startswith("{"), f"COMMONPOOL_JSON did not make `{command}` print JSON: {output}"
    seen.fields.update(f"commonpool {command} --json: {path}" for path in paths(json.loads(output)))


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
        Broker(tree, POOLS, variables=environment) as broker,
        Client(broker.address, tenant="web", timeout=30) as client,
    ):
        share = client.join("shared", want={"cpu": 8})
        eventually(lambda: share.granted["cpu"] and metric(broker, "commonpool_ready"))
        eventually(lambda: broker.pool("shared").tenants)
        yield broker
