"""Python runs this first in every process that a Tree starts, and in that process's children."""

import os
import sys
from importlib.machinery import PathFinder


class OnlyFromTheTree:
    """Refuses other sources, since the venv's editable install would stand in for them silently."""

    root = os.environ["COMPAT_TREE"]
    folders = (os.path.join(root, "client_sdk", ""), os.path.join(root, "broker", ""))

    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] not in ("commonpool", "commonpool_broker"):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or not (spec.origin or "").startswith(self.folders):
            raise ModuleNotFoundError(f"{name} is not among the sources in {self.root}", name=name)
        return spec


def record_variables(path):
    """Writes down each COMMONPOOL_* variable that this process looks up, whether set or not."""
    environment = type(os.environ)
    look_up = environment.__getitem__

    def recorded(self, name):
        if isinstance(name, str) and name.startswith("COMMONPOOL_"):
            with open(path, "a") as file:
                print(name, file=file)
        return look_up(self, name)

    environment.__getitem__ = recorded


sys.meta_path.insert(0, OnlyFromTheTree())
# Taken out, so that a child's variables do not count as its parent's.
if record := os.environ.pop("COMPAT_RECORD_VARIABLES", None):
    record_variables(record)
