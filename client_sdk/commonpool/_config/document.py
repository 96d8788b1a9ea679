"""Reads a YAML file into its root Node, and refuses what would be costly or unsafe to read."""

import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from commonpool._config.node import NULL_TAG, Node
from commonpool._inputs.errors import InputError
from commonpool._inputs.files import read_past
from commonpool._inputs.text import decode, excerpt, printable, quote

FILE_BYTES = 4 << 20
# Both of these limits count an alias as a copy of the value that it refers to.
VALUES = 250_000
DEPTH = 32

_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
_TAGS = {None, "!", *(f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "map", "seq"))}
# Web pages and word processors put these look-alike spaces where YAML needs a space: in the indent,
# or after a colon.
_FALSE_SPACE = re.compile(r"^(?: *|[^#\n]*:)[\u00a0\u2000-\u200b\u202f\u3000]", re.MULTILINE)


def load_document(path: Path) -> Node:
    """The root of the YAML file at `path`."""
    return parse_document(read_past(path, FILE_BYTES), str(path))


def parse_document(data: bytes, source: str) -> Node:
    """The root of the YAML document in `data`. Errors call the file `source`."""
    source = printable(source)
    if len(data) > FILE_BYTES:
        raise InputError(
            f"{source}: the file is over the limit of {FILE_BYTES >> 20} MiB; "
            "check that it is the right file"
        )
    text = decode(data, source)
    _check_characters(text, source)
    try:
        _check_size(text, source)
        roots = [root for root in yaml.compose_all(text, _LOADER) if root.tag != NULL_TAG]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, source) from None
    except (ValueError, OverflowError):
        # Without libyaml, the scanner raises these errors directly, with no line number.
        raise InputError(
            f"{source}: not valid YAML (an escape or directive is out of range); remove it"
        ) from None
    if not roots:
        raise InputError(f"{source}:1: the file is empty; write its settings as key: value lines")
    if len(roots) > 1:
        raise InputError(
            f"{source}:{roots[1].start_mark.line + 1}: a second YAML document starts here; "
            'remove the "---" and join the two'
        )
    return Node(roots[0], source, roots[0].start_mark.line + 1, "")


def _check_characters(text: str, source: str) -> None:
    for pattern, remedy in (
        (yaml.reader.Reader.NON_PRINTABLE, "is a control character; remove it"),
        (_FALSE_SPACE, "only looks like a space; type a plain space"),
    ):
        if match := pattern.search(text):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f"{source}:{line}: {quote(match[0][-1])} {remedy}")


@dataclass
class _OpenNode:
    """A mapping or list whose end has not come yet."""

    anchor: str | None
    values_before: int
    height: int = 0


def _check_size(text: str, source: str) -> None:
    """Checks size and depth from the parser's events, before any tree is built.

    This bounds how deeply later code can recurse, and how long it can loop.
    """
    anchors: dict[str | None, tuple[int, int]] = {}
    stack = [_OpenNode(None, 0)]
    values = 0
    for event in yaml.parse(text, _LOADER):
        height, fault = 0, None
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                fault = (
                    f"the alias *{excerpt(str(event.anchor))} names no finished value above it; "
                    "define the anchor first, or quote the text"
                )
            size, height = anchors.get(event.anchor, (0, 0))
            values += size
        elif isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent):
            if event.tag not in _TAGS:
                fault = f"the tag {quote(str(event.tag))} is not supported; write a plain value"
            if isinstance(event, yaml.ScalarEvent):
                anchors[event.anchor] = (1, 0)
            else:
                stack.append(_OpenNode(event.anchor, values))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = stack.pop()
            height = closed.height + 1
            anchors[closed.anchor] = (values - closed.values_before, height)
        stack[-1].height = max(stack[-1].height, height)
        if len(stack) - 1 + height > DEPTH:
            fault = f"values nest more than {DEPTH} deep; check the brackets and aliases"
        if values > VALUES:
            fault = f"the file holds over {VALUES:,} values, counting aliases; make it smaller"
        if fault:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{source}:{line}: {fault}")


def _syntax_error(error: yaml.MarkedYAMLError, text: str, source: str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    mark = error.problem_mark
    line = min(mark.line + 1 if mark else 1, len(lines))
    cause = f"{error.problem}"
    if error.context and error.context_mark:
        cause = f"{error.context} from line {error.context_mark.line + 1}, {cause}"
    if re.match(r" *\* *:", lines[line - 1]):
        remedy = 'write the star in quotes, as "*"'
    elif re.match(r" *\t", lines[line - 1]):
        remedy = "indent with spaces, not tabs"
    elif lines[line - 1].startswith("```"):
        remedy = "remove the Markdown fence"
    else:
        remedy = "check the indentation, colons, brackets and quotes here and on the line above"
    return InputError(f"{source}:{line}: not valid YAML ({printable(cause)}); {remedy}")
