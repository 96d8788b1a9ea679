"""Flags that can also be set by COMMONPOOL_* variables."""

import argparse
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import quote
from commonpool._inputs.units import parse_duration, parse_number
from commonpool_broker.simulation.plots import plot_path

_Value = TypeVar("_Value")
_SWITCH = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)


class Flags(Protocol):
    """A parser, or one section of its help."""

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        """Declares an argument."""


class Parser(argparse.ArgumentParser):
    """Takes a `--some-flag` that the command line leaves out from COMMONPOOL_SOME_FLAG."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        options["allow_abbrev"] = False
        options.setdefault("epilog", "A variable COMMONPOOL_SOME_FLAG sets --some-flag.")
        self._declared: list[argparse.Action] = []
        self._before_command: argparse.Action | None = None
        super().__init__(**options)

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        """Declares an argument as usual, and remembers it."""
        return self._declare(super().add_argument, *names, **options)

    def add_argument_group(self, *titles: Any, **options: Any) -> Any:
        """A section of the help as usual, whose flags have variables too."""
        group: Any = super().add_argument_group(*titles, **options)
        group.add_argument = partial(self._declare, group.add_argument)
        return group

    def add_command(self, after: argparse.Action) -> None:
        """Requires `-- COMMAND...`, whose words become `command` and are not parsed.

        `after` is the list of positional arguments that comes before the `--`.
        """
        self._before_command = after

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str], namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        """Parses as usual, with the environment's flags put first."""
        if self._before_command is None:
            return self._parse_with_variables(args, namespace)
        end = args.index("--") if "--" in args else len(args)
        options, unknown = self._parse_with_variables(args[:end], namespace)
        options.command = list(args[end + 1 :])
        if not options.command:
            self.error("there is no command to run; end the line with -- and the command")
        # argparse ends a list of positional arguments at the first flag.
        name = self._before_command.dest
        later = [word for word in unknown if not word.startswith("-")]
        setattr(options, name, [*getattr(options, name), *later])
        return options, [word for word in unknown if word.startswith("-")]

    def _parse_with_variables(
        self, args: Sequence[str], namespace: argparse.Namespace | None
    ) -> tuple[argparse.Namespace, list[str]]:
        given = {word.partition("=")[0] for word in args}
        extra = []
        for action in self._declared:
            flag = action.option_strings[-1] if action.option_strings else "--help"
            if flag not in ("--help", "--version") and given.isdisjoint(action.option_strings):
                extra += _from_environment(flag, action)
        return super().parse_known_args([*extra, *args], namespace)

    def _declare(
        self, add: Callable[..., argparse.Action], *names: str, **options: Any
    ) -> argparse.Action:
        self._declared.append(add(*names, **options))
        return self._declared[-1]


def checked(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """An argument type that shows the parser's own reason for a ValueError."""

    def convert(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(most: int, least: int = 1) -> Callable[[str], int]:
    """An argument type for a whole number in a range, written as in a config file."""

    def parse(text: str) -> int:
        number = parse_number(text)
        if not (number.is_integer() and least <= number <= most):
            raise ValueError(f"{quote(text)} must be a whole number from {least} to {most:,}")
        return int(number)

    return checked(parse)


def parse_seconds(text: str) -> float:
    """A length of time as in a config file, or a bare number of seconds."""
    return parse_duration(text + "s" if text.replace(".", "", 1).isdecimal() else text)


@checked
def duration(text: str) -> float:
    """An argument type for how long a run lasts. A bare number is seconds."""
    seconds = parse_seconds(text)
    if not 0.1 <= seconds <= 3600:
        raise ValueError("a run lasts from 100ms to 1h")
    return seconds


def add_plot(parser: argparse.ArgumentParser) -> None:
    """The flag for a picture of a run."""
    text = "draw the run, as PNG, SVG or PDF"
    parser.add_argument("--plot", type=checked(plot_path), metavar="FILE", help=text)


def add_json(parser: argparse.ArgumentParser) -> None:
    """The flag that every reporting command takes."""
    parser.add_argument("--json", action="store_true", help="print JSON")


def _from_environment(flag: str, action: argparse.Action) -> list[str]:
    name = "COMMONPOOL_" + flag.removeprefix("--").upper().replace("-", "_")
    value = os.environ.get(name, "").strip()
    if not value:
        return []
    if action.nargs in ("+", "*"):
        return [f"{flag}={word}" for word in value.split()]
    if action.nargs != 0:
        return [f"{flag}={value}"]
    if value.lower() not in _SWITCH:
        raise InputError(f"{name} is {quote(value)}; set it to true or false")
    return [flag] * _SWITCH[value.lower()]


def parse_name(text: str) -> str:
    """The name of a pool, a tenant or the like."""
    if fault := limits.name_fault(text):
        raise ValueError(f"the name {fault}")
    return text
