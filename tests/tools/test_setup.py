import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from tools import check_locks

ROOT = Path(__file__).parents[2]
BOTH, SDK = (
    tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for folder in (ROOT, ROOT / "client_sdk")
)


def test_the_sdk_needs_three_packages_at_the_floors_of_its_stubs():
    stubs = "".join(p.read_text() for p in ROOT.glob("client_sdk/commonpool/v1/*_pb2*.py"))
    grpcio = re.search(r"GRPC_GENERATED_VERSION = '(.+)'", stubs)[1]
    protobuf = re.search(r"Protobuf Python Version: (.+)", stubs)[1]
    floors = dict(requirement.split(">=") for requirement in SDK["dependencies"])
    assert floors == {"grpcio": grpcio, "protobuf": protobuf, "numpy": floors["numpy"]}


def test_the_two_distributions_agree():
    assert set(SDK["dependencies"]) < set(BOTH["dependencies"])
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
        ("requirements/floors.txt", "\nhttpx==", "\nother==", "floors.txt does not satisfy httpx"),
        ("pyproject.toml", '"rich>=', '"rich>=0.', "not at the floor of rich"),
        ("pyproject.toml", '"rich>=', '"rich!=0.', "not at the floor of rich"),
    ],
)
def test_a_stale_lock_is_found(tmp_path, path, old, new, words):
    shutil.copytree(ROOT / "requirements", tmp_path / "requirements")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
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
