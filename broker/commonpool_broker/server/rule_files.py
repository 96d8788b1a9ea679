"""A folder of envoyproxy/ratelimit's config files, read as pools."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from commonpool._config import Node, parse_document
from commonpool._config.descriptors import RuleReader, with_descriptors
from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.files import read_past
from commonpool._inputs.text import printable, quote
from commonpool._model.spec import PoolSpec, ResourceSpec

_SUFFIXES = (".yaml", ".yml")
_REQUESTS = ResourceSpec("requests", limits.UNLIMITED, rate=True, period=60.0, unit="/min")

#: Each file's path and contents. What is not a rule file has None.
Contents = tuple[tuple[str, bytes | None], ...]


class Loaded(NamedTuple):
    """All the pools to serve, and what is likely to be a mistake in the rule files."""

    pools: Mapping[str, PoolSpec]
    warnings: tuple[str, ...] = ()


class RuleFolder(NamedTuple):
    """`merges` lets several files have rules for one domain."""

    path: Path
    merges: bool

    def read(self) -> Contents:
        """Raises InputError. Hidden names are left out, such as a Kubernetes volume's own."""
        name, room = printable(str(self.path)), limits.RULE_FOLDER_BYTES
        try:
            paths = [self.path] if self.path.is_file() else sorted(self.path.iterdir())
        except OSError as error:
            raise InputError(
                f"{name}: cannot be read ({error.strerror}); give the folder of rule files"
            ) from None
        if len(paths) > limits.RULE_FILES:
            raise InputError(f"{name}: has over {limits.RULE_FILES:,} files; check the path")
        contents = []
        for path in (each for each in paths if not each.name.startswith(".")):
            is_rules = path == self.path or (path.suffix.lower() in _SUFFIXES and path.is_file())
            data = read_past(path, room) if is_rules else None
            if (room := room - len(data or b"")) < 0:
                raise InputError(
                    f"{name}: its files are over the limit of {limits.RULE_FOLDER_BYTES >> 20} MiB "
                    "in all; check the path"
                )
            contents.append((str(path), data))
        if all(data is None for _, data in contents):
            below = next((printable(str(path)) for path in paths if path.is_dir()), "")
            raise InputError(
                f"{name}: has no .yaml file; give the folder that has the rule files"
                + f", since those below it, such as {below}, are not read" * bool(below)
            )
        return tuple(contents)

    def add_to(self, pools: Mapping[str, PoolSpec], contents: Contents) -> Loaded:
        """A domain gives its rules to the pool of that name, or is a pool with no capacity."""
        pools, warnings = dict(pools), []
        domains: dict[str, tuple[Node, list[Node]]] = {}
        for path, data in contents:
            if data is None:
                warnings.append(
                    f"{printable(path)}: is not a .yaml or .yml file, so it is not read"
                )
                continue
            reader = RuleReader()
            fields = reader.fields(parse_document(data, path), "domain", ["descriptors"])
            node, warnings = fields["domain"], warnings + reader.warnings
            node.check_name(name := node.text())
            first, lists = domains.setdefault(name, (node, []))
            if first is not node and not self.merges:
                raise node.error(
                    f"{quote(name)} is already the domain of {first.source}; join the two files, "
                    "or pass --ratelimit-merge-domains"
                )
            lists += [fields["descriptors"]] if "descriptors" in fields else []
        for name, (node, lists) in domains.items():
            reader = RuleReader()
            pool = pools.get(name) or PoolSpec(name, "level", (_REQUESTS,), is_only_for_rules=True)
            if pool.descriptors is not None:
                raise node.error(
                    f"pool {quote(name)} has descriptors in the pools file too; keep its rules in "
                    "one place"
                )
            pools[name] = with_descriptors(node, pool, reader.tree(lists))
            warnings += reader.warnings
            if len(pools) > limits.POOLS:
                raise node.error(f"is past the limit of {limits.POOLS:,} pools; remove some")
        return Loaded(pools, tuple(warnings))


def add_flags(parser: argparse.ArgumentParser) -> None:
    """For the commands that read such a folder."""
    text = "the config files of envoyproxy/ratelimit; each domain is a pool"
    parser.add_argument("--ratelimit-config", type=Path, metavar="DIR", help=text)
    text = "let several of those files have rules for one domain"
    parser.add_argument("--ratelimit-merge-domains", action="store_true", help=text)


def folder_of(options: argparse.Namespace) -> RuleFolder | None:
    """The one that those flags name."""
    if options.ratelimit_config is not None:
        return RuleFolder(options.ratelimit_config, options.ratelimit_merge_domains)
    if options.ratelimit_merge_domains:
        raise InputError("--ratelimit-merge-domains needs --ratelimit-config; add that too")
    return None
