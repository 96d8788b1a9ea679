"""The releases that must keep working, and how their files are taken from git."""

import subprocess

import pytest

from tests.live import tool

#: A commit for each release, oldest first.
RELEASES = ["923d987", "71a422c"]


def since(commit):
    """Marks a test of something that this release added. It runs for later releases too."""
    return only(*RELEASES[RELEASES.index(commit) :])


def only(*commits):
    """Marks a test that is for these releases alone, such as one of what they lack."""
    assert set(commits) <= set(RELEASES)
    return pytest.mark.parametrize("release", commits, indirect=True, scope="session")


def unpack(repository, commit, folder):
    """Writes the files of a commit into `folder`."""
    git = [tool("git"), "-C", repository]
    archive = subprocess.run([*git, "archive", commit], capture_output=True)
    if archive.returncode:
        shallow = subprocess.run(
            [*git, "rev-parse", "--is-shallow-repository"], capture_output=True, text=True
        )
        if shallow.stdout.strip() == "true":
            cause = "this clone is shallow; run `git fetch --unshallow`"
        else:
            said = archive.stderr.decode(errors="replace").strip()
            cause = f'git says "{said}"; use a clone that has the whole history'
        pytest.fail(f"cannot read release {commit}: {cause}", pytrace=False)
    subprocess.run([tool("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
