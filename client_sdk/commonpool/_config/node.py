"""A YAML value that knows its file, line and key, so that any fault in it can name them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import yaml

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import excerpt, quote, suggest
from commonpool._inputs.units import is_unlimited

NULL_TAG = "tag:yaml.org,2002:null"
_MERGE_TAG = "tag:yaml.org,2002:merge"

T = TypeVar("T")
Word = TypeVar("Word", bound=str)


@dataclass(frozen=True)
class Node:
    """One value. Scalars stay the text that was written, so `no` and `010` are just names."""

    raw: yaml.Node
    source: str
    line: int
    path: str

    def error(self, message: str) -> InputError:
        """An error at this value. `message` gives the cause and the way out."""
        key = f" {self.path}:" if self.path else ""
        return InputError(f"{self.source}:{self.line}:{key} {message}")

    @property
    def is_mapping(self) -> bool:
        """Whether the value is a mapping, for a key that has a short and a long form."""
        return isinstance(self.raw, yaml.MappingNode)

    @property
    def is_null(self) -> bool:
        """Whether the value is left out, or is `null` or `~`."""
        return self.raw.tag == NULL_TAG

    @property
    def is_unlimited(self) -> bool:
        """Whether the value is that word."""
        return isinstance(self.raw, yaml.ScalarNode) and is_unlimited(self.raw.value)

    def text(self) -> str:
        """A single value, as it was written."""
        if not isinstance(self.raw, yaml.ScalarNode):
            raise self.error(f"is {self._found()}; write a single value")
        if not self.raw.value:
            spacing = ", and a space after the colon" if ":" in self.path.rpartition(".")[2] else ""
            raise self.error(f"has no value; give it one{spacing}")
        return str(self.raw.value)

    def read(self, parser: Callable[[str], T]) -> T:
        """A single value through `parser`, whose ValueError gives the cause and the way out."""
        try:
            return parser(self.text())
        except ValueError as error:
            raise self.error(str(error)) from None

    def choice(self, options: Collection[Word]) -> Word:
        """A single value that is one of `options`."""
        text = self.text()
        for option in options:
            if option == text:
                return option
        raise self.error(f"{quote(text)} is not a choice here; {suggest(text, options)}")

    def switch(self) -> bool:
        """A single value that is true or false."""
        text = self.text()
        if text.lower() not in ("true", "false"):
            raise self.error(f"{quote(text)} is not a choice here; write true or false")
        return text.lower() == "true"

    def items(self, limit: int) -> list["Node"]:
        """The values in a list of at most `limit`."""
        if not isinstance(self.raw, yaml.SequenceNode):
            raise self.error(f"is {self._found()}; write a list, such as [first, second]")
        items = [
            Node(item, self.source, item.start_mark.line + 1, f"{self.path}[{index}]")
            for index, item in enumerate(self.raw.value)
        ]
        self._check_count(len(items), limit)
        return items

    def amounts(self, limit: int) -> list["Node"]:
        """One value, or a list of at most `limit`, where `[5,000/h]` is one value and not two."""
        if not isinstance(self.raw, yaml.SequenceNode):
            return [self]
        values: list[yaml.Node] = []
        for value in self.raw.value:
            if values and _cut_at_comma(last := values[-1], value):
                text = f"{last.value},{value.value}"
                values[-1] = yaml.ScalarNode(last.tag, text, last.start_mark, value.end_mark)
            else:
                values.append(value)
        return replace(self, raw=yaml.SequenceNode(self.raw.tag, values)).items(limit)

    def fields(
        self,
        required: Collection[str],
        optional: Collection[str] = (),
        hints: Mapping[str, str] = {},
    ) -> dict[str, "Node"]:
        """A mapping with fixed keys. A key that is missing or unknown is an error.

        `hints` says how to write a missing key, in words that follow "add it".
        """
        fields = self._entries()
        known = [*required, *optional]
        for key, node in fields.items():
            if key not in known:
                raise node.error(f"unknown key; {suggest(key, known)}")
        for key in required:
            if key not in fields:
                raise self.error(
                    f"the key {quote(key)} is missing; add it {hints.get(key, '')}".rstrip()
                )
        return fields

    def named(self, limit: int) -> dict[str, "Node"]:
        """A mapping whose keys are names of the user's choosing, at most `limit` of them."""
        entries = self._entries()
        self._check_count(len(entries), limit)
        for name, node in entries.items():
            node.check_name(name)
        return entries

    def check_name(self, name: str) -> None:
        """Refuse, at this value, a name that no pool, resource or tenant may have."""
        if fault := limits.name_fault(name):
            raise self.error(f"the name {fault}; choose another")

    def _check_count(self, count: int, limit: int) -> None:
        if count > limit:
            raise self.error(f"has {count:,} entries, and the limit is {limit:,}; remove some")

    def _entries(self) -> dict[str, "Node"]:
        if self.raw.tag == NULL_TAG:
            return {}
        if not isinstance(self.raw, yaml.MappingNode):
            raise self.error(f'is {self._found()}; write "key: value" pairs, with no dashes')
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for key, value in _pairs(self.raw):
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise Node(key, self.source, line, self.path).error(
                    "a key is a list or mapping; write a name, and fill in any {{ template }}"
                )
            if key.tag == _MERGE_TAG:
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    inherited = Node(base, self.source, line, self.path)._entries()
                    merged |= {name: node for name, node in inherited.items() if name not in merged}
                continue
            path = f"{self.path}.{excerpt(key.value)}" if self.path else excerpt(key.value)
            node = Node(value, self.source, line, path)
            if key.value in own:
                raise node.error(f"is already set on line {own[key.value].line}; keep only one")
            own[key.value] = node
        return merged | own

    def _found(self) -> str:
        if isinstance(self.raw, yaml.ScalarNode):
            return f"the single value {quote(self.raw.value)}" if self.raw.value else "empty"
        return "a mapping" if self.is_mapping else "a list"


def _pairs(mapping: yaml.MappingNode) -> Iterator[tuple[yaml.Node, yaml.Node]]:
    """A mapping's pairs, with numbers put together again that YAML cut at a comma.

    YAML reads `{requests: 1,000/s}` as `requests: 1` and a key `000/s` with no value.
    """
    pairs, index = mapping.value, 0
    while index < len(pairs):
        key, value = pairs[index]
        index += 1
        pieces, last = [value.value], value
        while index < len(pairs) and _continues(last, *pairs[index]):
            last = pairs[index][0]
            pieces.append(last.value)
            index += 1
        if last is not value:
            value = yaml.ScalarNode(value.tag, ",".join(pieces), value.start_mark, last.end_mark)
        yield key, value


def _continues(before: yaml.Node, key: yaml.Node, value: yaml.Node) -> bool:
    return value.value == "" and _cut_at_comma(before, key)


def _cut_at_comma(before: yaml.Node, after: yaml.Node) -> bool:
    return (
        isinstance(before, yaml.ScalarNode)
        and isinstance(after, yaml.ScalarNode)
        and before.value[-1:].isdigit()
        and after.value[:1].isdigit()
        and after.start_mark.index == before.end_mark.index + 1
    )
