"""The pools file. docs/reference/config.md describes it, and every fault in it is an InputError."""

from importlib import resources
from pathlib import Path

from commonpool._config.document import load_document, parse_document
from commonpool._config.node import Node
from commonpool._config.pools import read_pool, read_pools
from commonpool._config.quotas import reserve_keys
from commonpool._model.spec import PoolSpec

__all__ = [
    "Node",
    "example_pools",
    "load",
    "load_document",
    "parse",
    "parse_document",
    "read_pool",
    "reserve_keys",
]


def load(path: Path) -> dict[str, PoolSpec]:
    """The pools in the file at `path`, by name."""
    return read_pools(load_document(path))


def parse(data: bytes, source: str) -> dict[str, PoolSpec]:
    """The pools in a file's bytes, by name. Errors call the file `source`."""
    return read_pools(parse_document(data, source))


def example_pools() -> dict[str, PoolSpec]:
    """The pools that `serve` runs when it is given no file."""
    return parse(resources.files(__name__).joinpath("example.yaml").read_bytes(), "example.yaml")
