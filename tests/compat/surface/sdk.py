"""The SDK's public names, from a process that imports it."""

import json
from functools import cache

from tests.compat.surface import refuse


def sdk_names(tree):
    return set(_inspect(tree)["names"])


def require_no_new_arguments(release, tree):
    """An argument that a call now needs breaks a program as surely as a name that is gone."""
    old, new = _inspect(release)["needs"], _inspect(tree)["needs"]
    added = [f"{call}({x})" for call in old for x in new.get(call, []) if x not in old[call]]
    if added:
        refuse(f"{tree.name} requires these arguments, and {release.name} does not", added)


@cache
def _inspect(tree):
    return json.loads(tree.program("sdk_names.py").stdout)
