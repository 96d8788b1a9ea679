"""The check names what is gone from an edited copy of this checkout."""

import re
import shutil

import pytest

from tests.compat.releases import RELEASES, only
from tests.compat.surface import require_kept
from tests.compat.surface.api import require_no_stricter_requests, routes_and_fields
from tests.compat.surface.files import chart_values, config_keys, extras, require_proto_kept, rules
from tests.compat.surface.flags import commands_and_flags
from tests.compat.surface.runs import metrics, run_alone
from tests.compat.surface.sdk import require_no_new_arguments, sdk_names
from tests.compat.trees import CURRENT, Tree

# The readers are the same for every release, and the latest has the most names.
pytestmark = only(RELEASES[-1])

#: (files, pattern, replacement). The patterns hold public names only, so internals may change.
EDITS = [
    ("broker/**/*.py", r'"--insecure"', '"--unsafe"'),
    ("broker/**/*.py", r'"debug", ', ""),
    ("broker/**/*.py", r'"commonpool_streams"', '"commonpool_open_streams"'),
    ("broker/**/*.py", r'"reason"', '"cause"'),
    ("broker/**/*.py", r'"busy_rounds"', '"active_rounds"'),
    ("broker/**/*.py", r'"--on-recall"', '"--when-recalled"'),
    ("broker/**/*.py", r"\bquota_left\b", "quota_rest"),
    ("broker/**/openapi.yaml", r"\bexpires_in\b", "ends_in"),
    ("broker/**/openapi.yaml", r"Idempotency-Key", "Request-Key"),
    ("broker/**/openapi.yaml", r"required: \[id, remaining\]", "required: [id]"),
    ("broker/**/openapi.yaml", r"required: \[amounts\]", "required: [amounts, reason]"),
    ("broker/**/openapi.yaml", r"maximum: 600\b", "maximum: 60"),
    ("client_sdk/pyproject.toml", r"\nlangchain = ", "\nchains = "),
    ("client_sdk/**/*.py", r"\bRateLimitMiddleware\b", "Middleware"),
    ("client_sdk/**/*.py", r"def cut_off\(", "def disconnect("),
    ("client_sdk/**/*.py", r"def try_acquire\(", "def try_to_acquire("),
    ("client_sdk/**/*.py", r"\bself\.recalled = ", "self.asked_back = "),
    ("client_sdk/**/*.py", r"of_sum: bool = False", "of_sum: bool"),
    ("client_sdk/**/*.py", r"\blongest_pause\b", "most_pause"),
    ("client_sdk/**/*.py", r"CommonpoolError, PermissionError", "CommonpoolError"),
    ("proto/**/*.proto", r"bool stale = \d+;", ""),
    ("docs/config.schema.json", r'"burst"', '"bucket"'),
    ("helm/*/values.*", r"checkPools", "checkFirst"),
    ("helm/*/files/rules.yaml", r"alert: CommonpoolDown", "alert: CommonpoolAbsent"),
]


@pytest.fixture(scope="module")
def mutant(tmp_path_factory):
    root = tmp_path_factory.mktemp("mutant").resolve()
    for folder in ("broker", "client_sdk", "proto", "docs", "helm"):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CURRENT.root / folder, root / folder, ignore=skipped)
    shutil.copy(CURRENT.root / "pyproject.toml", root)
    for files, pattern, replacement in EDITS:
        edits = 0
        for file in root.glob(files):
            text, count = re.subn(pattern, replacement, file.read_text("utf-8"))
            file.write_text(text, "utf-8")
            edits += count
        assert edits, f"{pattern} is no longer in {files}; if that is meant, change this edit"
    return Tree("the mutant", root)


def faults(check, *arguments):
    """The names that a check lists when it fails."""
    with pytest.raises(pytest.fail.Exception, match="the mutant") as failure:
        check(*arguments)
    return {line.strip() for line in str(failure.value).splitlines() if line.startswith(" ")}


def fields_of_replay(tree):
    return run_alone(tree, "replay").fields


NAMED = {
    sdk_names: {
        "commonpool.Limiter.try_acquire",
        "commonpool.aio.Limiter.try_acquire",
        "commonpool.Slot.recalled",
        "commonpool.aio.Slot.recalled.wait(timeout)",
        "commonpool.httpx.Transport(longest_pause)",
        "commonpool.DeniedError, as a PermissionError",
        "commonpool.asgi.RateLimitMiddleware(limiter)",
        "commonpool.testing.AsyncFakeClient.cut_off",
    },
    extras: {"commonpool-sdk[langchain]"},
    commands_and_flags: {
        "commonpool serve --insecure",
        "commonpool serve --log-level=debug",
        "commonpool run --on-recall",
    },
    routes_and_fields: {
        "PUT /v1/holds/{id}, reply 200: expires_in",
        "POST /v1/pools/{pool}/holds, request: header Idempotency-Key",
        "POST /v1/pools/{pool}/permits, reply 200: remaining, always",
    },
    metrics: {
        "commonpool_streams",
        "commonpool_streams, as a gauge",
        "commonpool_refused_streams_total{reason}",
        "commonpool_quota_left{window}",
    },
    fields_of_replay: {"commonpool replay --json: busy_rounds"},
    config_keys: {"pools.*.burst"},
    chart_values: {"values.yaml: checkPools", "values.schema.json: checkPools"},
    rules: {"alert CommonpoolDown", "alert CommonpoolDown{severity}"},
}


@pytest.mark.parametrize("read", NAMED, ids=lambda read: read.__name__)
def test_what_is_gone_is_named(release, mutant, read):
    assert faults(require_kept, read, release, mutant) >= NAMED[read]


def test_an_argument_that_lost_its_default_is_named(release, mutant):
    named = faults(require_no_new_arguments, release, mutant)
    assert "commonpool.costs.polynomial(of_sum)" in named


def test_a_new_rule_for_a_request_is_named(release, mutant):
    assert faults(require_no_stricter_requests, release, mutant) >= {
        "PUT /v1/permits/{id}, request: reason, always",
        "POST /v1/pools/{pool}/holds, request: wait has maximum 60",
    }


@pytest.mark.integration
def test_a_proto_field_that_is_gone_is_named(release, mutant):
    named = faults(require_proto_kept, release, mutant)
    assert any('"stale" on message "PoolStatus" was deleted' in fault for fault in named), named
