"""Waiting for, and reading from, real processes."""

import os
import shutil
import subprocess
import sys
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

TOOLS_ASKED_FOR = []


def eventually(check, seconds=30.0, every=0.01):
    """Waits until `check()` gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(every)
    return result


def samples(broker):
    """One scrape of a broker's metrics."""
    status, text = broker.get("/metrics")
    assert status == 200, text
    return [s for family in text_string_to_metric_families(text) for s in family.samples]


def metric(broker, name, **labels):
    """The value of the one series that has these labels, or None if there is none."""
    values = [
        s.value for s in samples(broker) if s.name == name and labels.items() <= s.labels.items()
    ]
    assert len(values) <= 1, f"{name} {labels} matches {len(values)} series"
    return values[0] if values else None


def command(*words, env=None, timeout=90, **options):
    """Runs `commonpool` with these arguments, and returns the finished process."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith("COMMONPOOL_")}
    return subprocess.run(
        [sys.executable, "-m", "commonpool_broker", *map(str, words)],
        env=clean | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def tool(name):
    """The path of a tool. Without it the test is skipped, or in CI fails."""
    TOOLS_ASKED_FOR.append(name)
    path = os.pathsep.join(
        [os.environ.get("PATH", ""), os.path.dirname(sys.executable), "/usr/sbin"]
    )
    if found := shutil.which(name, path=path):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
