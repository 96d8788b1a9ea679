"""Nothing public is gone."""

import re

import pytest

from tests.compat.releases import since
from tests.compat.surface import require_kept
from tests.compat.surface.api import require_no_stricter_requests, routes_and_fields
from tests.compat.surface.files import chart_values, config_keys, extras, require_proto_kept, rules
from tests.compat.surface.flags import commands_and_flags
from tests.compat.surface.runs import json_fields, metrics, variables
from tests.compat.surface.sdk import require_no_new_arguments, sdk_names
from tests.compat.trees import CURRENT

READERS = [
    sdk_names,
    extras,
    commands_and_flags,
    variables,
    config_keys,
    json_fields,
    metrics,
    rules,
    chart_values,
]
#: The flags that by design have no variable.
NO_VARIABLE = {
    "commonpool replay: COMMONPOOL_CONFIG",
    "commonpool replay: COMMONPOOL_POOL",
    "commonpool pool spent: COMMONPOOL_TENANT",
}


@pytest.mark.parametrize("read", READERS, ids=lambda read: read.__name__)
def test_nothing_is_gone(release, read):
    require_kept(read, release, CURRENT)


@pytest.mark.integration
def test_the_proto_has_no_breaking_change(release):
    require_proto_kept(release, CURRENT)


def test_no_call_needs_a_new_argument(release):
    require_no_new_arguments(release, CURRENT)


@since("71a422c")
def test_nothing_is_gone_from_the_http_api(release):
    require_kept(routes_and_fields, release, CURRENT)


@since("71a422c")
def test_no_http_request_must_meet_a_new_rule(release):
    require_no_stricter_requests(release, CURRENT)


def test_every_command_with_json_is_run(release):
    released = {name for name in commands_and_flags(release) if name.endswith(" --json")}
    run = {name.partition(":")[0] for name in json_fields(release)}
    assert released
    assert not released - run, "add these commands to tests/compat/surface/runs.py"


def test_the_variable_of_every_flag_is_seen(release):
    flags = re.findall(r"^(.+) --([\w-]+)$", "\n".join(commands_and_flags(release)), re.MULTILINE)
    expected = {
        f"{command}: COMMONPOOL_{flag.upper().replace('-', '_')}"
        for command, flag in flags
        if flag not in ("help", "version")
    }
    assert expected
    unseen = expected - variables(release) - NO_VARIABLE
    assert not unseen, f"have tests/compat/surface/runs.py leave these unset: {sorted(unseen)}"


def test_every_field_of_an_operator_s_report_is_seen(release):
    """A field inside a list that happens to be empty could go unnoticed."""
    proto = (release.root / "proto/commonpool/v1/admin.proto").read_text("utf-8")
    messages = re.findall(r"^message (\w+) \{(.*?)^\}", proto, re.MULTILINE | re.DOTALL)
    reports = "".join(body for name, body in messages if not name.endswith(("Request", "Response")))
    expected = set(re.findall(r"(\w+) = \d+;", reports))
    seen = {re.split(r"[. ]", name)[-1] for name in json_fields(release)}
    assert expected
    assert not expected - seen, f"have tests/compat/surface/runs.py show {sorted(expected - seen)}"


def test_every_documented_metric_and_label_is_seen(release):
    # Releases keep the page in different folders.
    [path] = (release.root / "docs").rglob("monitoring.md")
    page = path.read_text("utf-8")
    rows = re.findall(r"^\| `(commonpool_\w+)` \| (\w+) \|([\w, ]*)\|", page, re.MULTILINE)
    expected = set()
    for name, kind, labels in rows:
        series = f"{name}_count" if kind == "histogram" else name
        expected |= {series, *(f"{series}{{{label}}}" for label in re.findall(r"\w+", labels))}
    assert expected
    unseen = expected - metrics(release)
    assert not unseen, f"have tests/compat/surface/runs.py bring these about: {sorted(unseen)}"
