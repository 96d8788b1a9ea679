"""Check that the lock files satisfy both pyproject.toml files, and that floors are at theirs.

It asks no registry, so a new release elsewhere cannot make it fail.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version


def published(project: dict[str, Any]) -> list[str]:
    """What users install: the dependencies and every extra of a `[project]` table."""
    extras = project["optional-dependencies"].values()
    return [*project["dependencies"], *(each for extra in extras for each in extra)]


def floor(requirement: Requirement) -> Version | None:
    """The oldest version that a requirement allows, if it names one."""
    bounds = (s.version for s in requirement.specifier if s.operator in (">=", "==", "~="))
    return max(map(Version, bounds), default=None)


def faults(root: Path) -> Iterator[str]:
    """Each way in which the lock files under `root` are out of date."""
    project, sdk = (
        tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))
        for folder in (root, root / "client_sdk")
    )
    runtime, groups = project["project"]["dependencies"], project["dependency-groups"]
    needs = {"runtime": runtime, "dev": runtime + groups["dev"], "bench": groups["bench"]}
    needs["floors"] = runtime
    needs["sdk-floors"] = published(sdk["project"]) + sdk["dependency-groups"]["floors"]
    seen: dict[str, set[str]] = {}
    for lock, requirements in needs.items():
        path, is_floors = f"requirements/{lock}.txt", lock.endswith("floors")
        text = (root / path).read_text(encoding="utf-8")
        if "://" in text:
            yield f"{path} names a host"
        pins: dict[str, set[str]] = {}
        for name, version in re.findall(r"^([\w.-]+)==(\S+)", text, re.MULTILINE):
            pins.setdefault(canonicalize_name(name), set()).add(version)
        for requirement in map(Requirement, requirements):
            versions = pins.get(canonicalize_name(requirement.name))
            if not versions or not all(version in requirement.specifier for version in versions):
                yield f"{path} does not satisfy {requirement}"
            elif is_floors and set(map(Version, versions)) != {floor(requirement)}:
                yield f"{path} is not at the floor of {requirement}, which must be a release"
        # Each lock of floors has an environment of its own, and the other locks share one.
        for name, versions in () if is_floors else pins.items():
            if seen.setdefault(name, versions) != versions:
                yield f"{path} disagrees with another lock file about {name}"


if __name__ == "__main__":
    if found := list(faults(Path(__file__).parent.parent)):
        sys.exit("\n".join(f"{fault}; run make lock" for fault in found))
