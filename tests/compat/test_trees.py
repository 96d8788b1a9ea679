"""A release really comes from git, and its processes really run its sources."""

import subprocess

import pytest

from tests.compat.releases import unpack
from tests.compat.trees import CURRENT, Tree
from tests.live import tool

WHERE = "import commonpool as a, commonpool_broker as b; print(a.__file__, b.__file__, sep='\\n')"


def test_a_process_imports_the_sources_of_its_tree(release):
    for tree in (release, CURRENT):
        assert tree.python("-c", WHERE).stdout.splitlines() == [
            str(tree.root / "client_sdk/commonpool/__init__.py"),
            str(tree.root / "broker/commonpool_broker/__init__.py"),
        ]


def test_the_installed_sources_cannot_stand_in(tmp_path):
    refusal = Tree("an empty tree", tmp_path).command("--version", status=1).stderr
    assert f"commonpool_broker is not among the sources in {tmp_path}" in refusal


@pytest.mark.integration
def test_a_shallow_clone_is_explained(tmp_path):
    def git(*words):
        command = [tool("git"), "-c", "user.name=Ada", "-c", "user.email=ada@host.invalid", *words]
        done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
        return done.stdout.strip()

    git("init")
    for message in ("Release", "Carry on"):
        git("commit", "--allow-empty", "--no-gpg-sign", "--message", message)
    git("clone", "--depth=1", tmp_path.as_uri(), "shallow")
    with pytest.raises(pytest.fail.Exception, match="is shallow; run `git fetch --unshallow`"):
        unpack(tmp_path / "shallow", git("rev-parse", "HEAD~"), tmp_path)
