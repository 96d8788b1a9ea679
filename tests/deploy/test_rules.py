"""The rules' own unit tests, and that every rule has them and a runbook entry."""

import re
import subprocess

import pytest
import yaml

from tests.deploy.chart import ROOT
from tests.live import tool

pytestmark = pytest.mark.integration

FOLDER = ROOT / "deploy/prometheus"
SUITES = sorted(FOLDER.glob("tests/*.yaml"))
RULES = [
    rule
    for group in yaml.safe_load((FOLDER / "rules.yaml").read_text())["groups"]
    for rule in group["rules"]
]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}


@pytest.mark.parametrize(
    "words",
    [["check", "config", "--lint-fatal", FOLDER / "prometheus.yaml"], ["test", "rules", *SUITES]],
    ids=["check", "test"],
)
def test_promtool_passes(words):
    done = subprocess.run([tool("promtool"), *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_is_tested_and_every_alert_both_firing_and_silent():
    cases = [case for path in SUITES for case in yaml.safe_load(path.read_text())["tests"]]
    seen = {
        (check["alertname"], bool(check["exp_alerts"]))
        for case in cases
        for check in case.get("alert_rule_test", [])
    }
    assert seen == {(name, firing) for name in ALERTS for firing in (False, True)}
    queried = " ".join(c["expr"] for case in cases for c in case.get("promql_expr_test", []))
    assert [r["record"] for r in RULES if "record" in r and r["record"] not in queried] == []


def test_every_alert_links_to_its_entry_in_the_runbook():
    runbook = (ROOT / "docs/guides/runbook.md").read_text()
    entries = re.findall(r"^### (\w+)\n\n\*\*(\w+), after (\w+)\.\*\*", runbook, re.M)
    assert entries == [
        (name, rule["labels"]["severity"].title(), rule["for"]) for name, rule in ALERTS.items()
    ]
    for name, rule in ALERTS.items():
        assert rule["annotations"]["runbook_url"] == f"docs/guides/runbook.md#{name.lower()}"


def test_every_selector_names_the_job_that_the_chart_replaces():
    for rule in RULES:
        selectors = re.findall(r"(?:\bup\b|[\w:]*commonpool_[\w:]*)(\{.*?\})?", rule["expr"])
        assert {re.sub(r",.*", "}", each) for each in selectors} == {'{job="commonpool"}'}, rule
