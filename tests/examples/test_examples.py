"""Each example runs as a newcomer runs it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, folder):
    command = [sys.executable, EXAMPLES / name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=150)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.integration
def test_the_provider_refuses_nothing_once_services_share_its_quota(tmp_path):
    output = run("llm_quota.py", tmp_path)
    without, with_ = re.findall(r"served (\d+) requests and refused (\d+)", output)
    assert int(without[1]) > 0
    assert with_ == ("36", "0")


def test_every_car_is_charged_and_two_at_a_time(tmp_path):
    plugged, full, most = set(), set(), 0
    for line in run("garage.py", tmp_path).splitlines():
        car, event = line.split(maxsplit=1)
        (plugged.add if event == "plugs in" else plugged.remove)(car)
        most = max(most, len(plugged))
        if event == "is full":
            full.add(car)
    assert (most, len(full), plugged) == (2, 5, set())


def test_workers_follow_the_share(tmp_path):
    sizes = re.findall(r"(\d+) batch workers, +(\d+) web", run("workers.py", tmp_path))
    assert [(int(batch), int(web)) for batch, web in sizes] == [(12, 0), (4, 8), (10, 2), (12, 0)]
