"""Runs the code of one version, in processes that can import no other version."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.compat.releases import RELEASES

HERE = Path(__file__).resolve().parent
PROGRAMS = HERE / "programs"
INPUTS = HERE / "inputs"


@dataclass(frozen=True)
class Tree:
    """The files of one version. `name` is what messages call it."""

    name: str
    root: Path
    #: None for a tree that is later than every release.
    commit: str | None = None

    def is_since(self, commit):
        """Whether this is that release or a later version."""
        return self.commit is None or RELEASES.index(self.commit) >= RELEASES.index(commit)

    def environment(self, variables=None):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("COMMONPOOL_")}
        # The programs check with `assert`, and most of a short run would be compiling.
        for name in ("PYTHONOPTIMIZE", "PYTHONDONTWRITEBYTECODE"):
            inherited.pop(name, None)
        path = [self.root / "client_sdk", self.root / "broker", HERE / "site"]
        own = {"PYTHONPATH": os.pathsep.join(map(str, path)), "COMPAT_TREE": self.root}
        return inherited | {name: str(value) for name, value in (own | (variables or {})).items()}

    def python(self, *words, variables=None, status=0):
        """Runs Python to its end, and fails the test unless it exits with `status`."""
        words = list(map(str, words))
        result = subprocess.run(
            [sys.executable, *words],
            env=self.environment(variables),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        if result.returncode != status:
            pytest.fail(
                f"with {self.name}, `python {' '.join(words)}` exited with {result.returncode}, "
                f"not {status}:\n{result.stderr}",
                pytrace=False,
            )
        return result

    def command(self, *words, **options):
        """Runs `commonpool`."""
        return self.python("-m", "commonpool_broker", *words, **options)

    def program(self, name, *words, **options):
        """Runs a file in programs/."""
        return self.python(PROGRAMS / name, *words, **options)

    def start(self, name, *words, variables=None, **options):
        """Starts a file in programs/. It ends when its standard input does, so never after us."""
        return subprocess.Popen(
            [sys.executable, PROGRAMS / name, *map(str, words)],
            env=self.environment(variables),
            stdin=subprocess.PIPE,
            text=True,
            **options,
        )


CURRENT = Tree("this checkout", HERE.parents[1])
