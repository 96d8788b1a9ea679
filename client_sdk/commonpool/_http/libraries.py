"""httpx and httpx2, which have the same interface and reject each other's objects."""

import contextlib
import functools
import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

__all__ = ["AsyncBase", "Base", "installed", "owner", "preferred"]

_NAMES = ("httpx2", "httpx")

if TYPE_CHECKING:
    import httpx
    import httpx2 as preferred

    # To a type checker our transports fit the clients of both libraries.
    class Base(preferred.BaseTransport, httpx.BaseTransport):
        def handle_request(self, request: Any) -> Any: ...

    class AsyncBase(preferred.AsyncBaseTransport, httpx.AsyncBaseTransport):
        async def handle_async_request(self, request: Any) -> Any: ...

else:
    try:
        import httpx2 as preferred
    except ImportError:
        try:
            import httpx as preferred
        except ImportError as error:
            raise ImportError(
                "this part of commonpool needs httpx or httpx2; install the [httpx] extra, or "
                "[llm] for commonpool.llm"
            ) from error

    # Anthropic's client refuses a transport that inherits from httpx, and wrappers for retries
    # refuse one that is no instance of httpx's base. `isinstance` also asks `__class__`.
    class Base(preferred.BaseTransport):
        __class__ = property(lambda self: _with_base(type(self), "BaseTransport"))

    class AsyncBase(preferred.AsyncBaseTransport):
        __class__ = property(lambda self: _with_base(type(self), "AsyncBaseTransport"))


@functools.cache
def _with_base(own: type, name: str) -> type:
    """A class like `own` that inherits from the base of that name in every library."""
    bases = [getattr(library, name) for library in installed()]
    missing = [base for base in bases if not issubclass(own, base)]
    return type(own.__name__, (own, *missing), {"__module__": own.__module__}) if missing else own


def installed() -> list[ModuleType]:
    """Imports whichever of the libraries there are."""
    found = []
    for name in _NAMES:
        with contextlib.suppress(ImportError):
            found.append(importlib.import_module(name))
    return found


def owner(value: object, *classes: str) -> ModuleType | None:
    """The library in which the value is an instance of one of the named classes."""
    for library in filter(None, map(sys.modules.get, _NAMES)):
        if isinstance(value, tuple(getattr(library, name, ()) for name in classes)):
            return library
    return None
