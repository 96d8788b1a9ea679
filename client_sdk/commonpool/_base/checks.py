"""Checks callers' arguments in their own thread, where an error can reach them."""

import inspect
import math
import reprlib
from typing import Any

from commonpool._base.errors import UsageError
from commonpool._inputs.limits import NAME_LENGTH

_LARGEST = 1e18


def number(value: Any, what: str, *, signed: bool = False) -> float:
    """Checks a finite number. It may be negative only if `signed` is set."""
    result = _as_float(value)
    least = -_LARGEST if signed else 0
    if not least <= result <= _LARGEST:
        raise UsageError(f"{what} is {shown(value)}; give a number from {least:g} to {_LARGEST:g}")
    return result


def seconds(timeout: Any) -> float:
    """Checks a timeout. None becomes infinity."""
    result = math.inf if timeout is None else _as_float(timeout)
    if not result >= 0:
        raise UsageError(f"the timeout is {shown(timeout)}; give 0 or more seconds, or None")
    return result


def name(value: object, what: str) -> str:
    """Checks the name of a pool, a tenant or a resource."""
    if not (isinstance(value, str) and 0 < len(value) <= NAME_LENGTH and value.isprintable()):
        raise UsageError(
            f"{what} is {shown(value)}; give a string of 1 to {NAME_LENGTH} printable characters"
        )
    return value


def function(value: object, what: str) -> None:
    """Checks that the value can be called."""
    if not callable(value):
        raise UsageError(f"{what} is {shown(value)}; give a function")


def is_async(callable_: object) -> bool:
    """Whether a function, or an object that can be called, gives a coroutine."""
    return any(map(inspect.iscoroutinefunction, (callable_, type(callable_).__call__)))


def _as_float(value: Any) -> float:
    if isinstance(value, str | bytes | bytearray | bool):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def shown(value: object) -> str:
    """A caller's value, cut short for an error."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a number too long to print"
