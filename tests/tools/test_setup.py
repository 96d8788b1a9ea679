import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from tools import check_locks

ROOT = Path(__file__).parents[2]
FILES = ("pyproject.toml", "client_sdk/pyproject.toml")
TABLES = [tomllib.loads((ROOT / name).read_text(encoding="utf-8")) for name in FILES]
BOTH, SDK = (table["project"] for table in TABLES)
SDK_GROUPS = TABLES[1]["dependency-groups"]


def floors(requirements):
    return {each.name: check_locks.floor(each) for each in map(Requirement, requirements)}


def test_the_sdk_needs_three_packages_and_fits_beside_libraries_that_cap_them():
    """Apache Beam and google-generativeai cap protobuf, and apps pin old grpcio and numpy."""
    allowed = {each.name: each.specifier for each in map(Requirement, SDK["dependencies"])}
    oldest = {"grpcio": "1.62.0", "protobuf": "4.25.0", "numpy": "1.26.0"}
    assert allowed.keys() == oldest.keys()
    for name, version in oldest.items():
        assert version in allowed[name]
        assert [bound.operator for bound in allowed[name]] == [">="]


def test_the_stubs_come_from_a_generator_at_the_floors():
    ours, generator = floors(SDK["dependencies"]), floors(SDK_GROUPS["floors"])["grpcio-tools"]
    assert generator == ours["grpcio"]
    stubs = "".join(p.read_text() for p in ROOT.glob("client_sdk/commonpool/v1/*_pb2*.py"))
    [protobuf] = set(re.findall(r"Protobuf Python Version: (.+)", stubs))
    assert Version(protobuf).release[:2] == ours["protobuf"].release[:2]


@pytest.mark.parametrize(
    ("action", "ci", "status"), [("check", "", 0), ("check", "1", 1), ("write", "", 1)]
)
def test_without_the_stubs_generator_only_a_check_outside_ci_passes(tmp_path, action, ci, status):
    command = ["sh", ROOT / "tools/stubs.sh", action, tmp_path]
    result = subprocess.run(command, env=os.environ | {"CI": ci}, capture_output=True, text=True)
    assert result.returncode == status
    assert "Python 3.11 or 3.12" in result.stderr


def test_the_two_distributions_agree():
    whole = floors(BOTH["dependencies"])
    assert all(whole[name] >= floor for name, floor in floors(SDK["dependencies"]).items())
    for key in ("version", "requires-python", "license", "optional-dependencies"):
        assert SDK[key] == BOTH[key]


@pytest.mark.parametrize(
    ("path", "old", "new", "words"),
    [
        ("pyproject.toml", '"rich>=', '"rich>=9', "runtime.txt does not satisfy rich"),
        ("pyproject.toml", '"ruff"', '"ruff", "novel"', "dev.txt does not satisfy novel"),
        ("requirements/dev.txt", "\nrich==", "\nrich==9", "another lock file about rich"),
        ("requirements/dev.txt", "\nrich==", "\n-i https://host.invalid\nrich==", "names a host"),
        ("requirements/floors.txt", "\nrich==", "\nrich==9", "not at the floor of rich"),
        ("requirements/sdk-floors.txt", "\nhttpx==", "\nother==", "does not satisfy httpx"),
        ("requirements/sdk-floors.txt", "\nnumpy==", "\nnumpy==9", "not at the floor of numpy"),
        ("client_sdk/pyproject.toml", '"numpy>=', '"numpy>=0.', "not at the floor of numpy"),
        ("pyproject.toml", '"rich>=', '"rich>=0.', "not at the floor of rich"),
        ("pyproject.toml", '"rich>=', '"rich!=0.', "not at the floor of rich"),
    ],
)
def test_a_stale_lock_is_found(tmp_path, path, old, new, words):
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    (tmp_path / "client_sdk").mkdir()
    for name in FILES:
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / path).write_bytes((ROOT / path).read_bytes().replace(old.encode(), new.encode()))
    assert words in "\n".join(check_locks.faults(tmp_path))


@pytest.mark.parametrize(
    ("fails_on", "words"),
    [("version_info", "needs Python 3.11 or later"), ("ensurepip", "install python3-venv")],
)
def test_an_unfit_python_is_explained(tmp_path, fails_on, words):
    python = tmp_path / "python"
    python.write_text(f'#!/bin/sh\ncase "$2" in *{fails_on}*) exit 1;; esac\n')
    python.chmod(0o755)
    command = ["sh", ROOT / "tools/create_venv.sh", tmp_path / "venv", python]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert words in result.stderr
