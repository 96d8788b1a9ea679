"""Prints, as JSON, all that a program may use of the SDK, and the arguments that each call needs.

Everything is named by how a program reaches it, so private modules and base classes may change.
"""

import asyncio
import importlib
import inspect
import json
import pkgutil

import commonpool
from commonpool.testing import AsyncFakeClient, FakeClient

POOLS = {"rates": {"r": {"x": 1}}, "shares": {"s": {"x": 1}}, "slots": {"b": {"x": 1}}}
# The special methods that a statement or an operator calls.
SPECIAL = {
    f"__{name}__"
    for name in ("enter", "exit", "aenter", "aexit", "await", "call", "bool", "iter", "getitem")
}

names = set()
needs = {}


async def handed_out():
    """An object of each class that a client makes. Some attributes exist only on objects."""
    client, later = FakeClient(**POOLS), AsyncFakeClient(**POOLS)
    objects = [client.limiter("r"), client.join("s"), client.slots("b"), client.slots("b").hold()]
    objects += [later.limiter("r"), await later.join("s"), later.slots("b")]
    return {type(each): each for each in [*objects, await later.slots("b").hold()]}


def modules(package):
    yield package
    for found in pkgutil.iter_modules(getattr(package, "__path__", [])):
        if not found.name.startswith("_"):
            yield from modules(importlib.import_module(f"{package.__name__}.{found.name}"))


def add_call(path, function, skip=0):
    if inspect.iscoroutinefunction(function):
        names.add(f"{path}, as a coroutine")
    needs[path] = []
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    for place, parameter in enumerate(parameters, 1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        name = parameter.name
        if parameter.kind is parameter.POSITIONAL_ONLY:
            name = f"argument {place}"
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            names.add(f"{path}({name}), as argument {place}")
        names.add(f"{path}({name})")
        if parameter.default is parameter.empty:
            needs[path].append(name)


def add_members(path, owner):
    for name in dir(owner):
        if name.startswith("_") and name not in SPECIAL:
            continue
        names.add(f"{path}.{name}")
        member = inspect.getattr_static(owner, name)
        if inspect.isfunction(member):
            add_call(f"{path}.{name}", member, skip=1)
        elif type(member).__module__.startswith("commonpool."):
            add_members(f"{path}.{name}", member)


def add_class(path, kind, objects):
    add_members(path, objects.get(kind, kind))
    if issubclass(kind, BaseException):
        for base in kind.__mro__[1:]:
            if base.__module__ == "builtins" or base.__name__ in commonpool.__all__:
                names.add(f"{path}, as a {base.__name__}")
    # Only a client makes the objects that it hands out, so their constructors are private.
    elif kind not in objects:
        add_call(path, kind)


def add_module(module, objects):
    names.add(module.__name__)
    if not hasattr(module, "__all__"):
        # These are generated from the proto, whose details buf compares.
        for name, value in vars(module).items():
            if not name.startswith("_") and getattr(value, "__module__", "") == module.__name__:
                names.add(f"{module.__name__}.{name}")
        return
    for name in module.__all__:
        path, value = f"{module.__name__}.{name}", getattr(module, name)
        names.add(path)
        if inspect.isclass(value):
            add_class(path, value, objects)
        elif callable(value):
            add_call(path, value)


if __name__ == "__main__":
    made = asyncio.run(handed_out())
    for public in modules(commonpool):
        add_module(public, made)
    print(json.dumps({"names": sorted(names), "needs": needs}))
