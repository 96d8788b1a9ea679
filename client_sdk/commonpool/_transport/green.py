"""Makes gRPC and the client's threads work in a process that gevent has patched.

Our threads are then greenlets, and gRPC does its waiting on the real threads of gevent's pool.
"""

import functools
import itertools
import os
import sys
import traceback
from collections.abc import Callable
from importlib import import_module
from typing import Any

_cygrpc: Any = import_module("grpc._cython.cygrpc")
# Only a few frames of gevent's and ours lie between its `subprocess` and our fork hooks.
_FORK_FRAMES = 10


def is_patched() -> bool:
    """Whether a new thread would be a greenlet."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def adapt_grpc(connections: int) -> None:
    """Call this before making a channel. Otherwise gRPC's waits would stop every greenlet."""
    if is_patched():
        pool, usual_size = _thread_pool()
        # Each stream keeps one of the pool's threads, and gRPC keeps one more. The app still needs
        # its own, for instance to look up names.
        pool.maxsize = max(pool.maxsize, usual_size + connections + 1)


@functools.cache
def _thread_pool() -> tuple[Any, int]:
    if not _is_grpc_adapted():
        import_module("grpc.experimental.gevent").init_gevent()
    pool = import_module("gevent").get_hub().threadpool
    return pool, pool.maxsize


def _is_grpc_adapted() -> bool:
    return bool(getattr(_cygrpc, "g_gevent_activated", False))


def discount_idle_channel() -> None:
    """Keeps a channel that is never closed from holding up `let_grpc_rest`."""
    if _is_grpc_adapted():
        _cygrpc.gevent_decrement_channel_count()


def let_grpc_rest(patience: float) -> None:
    """Waits for the thread that gRPC keeps while any channel is open.

    A child that is forked before it has ended hangs, at its first channel or at its exit.
    """
    if _is_grpc_adapted():
        _cygrpc.g_gevent_pool.join(patience)


def is_starting_a_program() -> bool:
    """Whether the fork under way is from gevent's `subprocess`, whose child will call exec."""
    frames = itertools.islice(traceback.walk_stack(sys._getframe()), _FORK_FRAMES)
    return any(frame.f_globals.get("__name__") == "gevent.subprocess" for frame, _ in frames)


def may_stay_connected() -> bool:
    """Whether streams may stay open through the fork under way."""
    # With GRPC_ENABLE_FORK_SUPPORT=1, gRPC holds up every fork until its streams have ended.
    return is_starting_a_program() and not _cygrpc.is_fork_support_enabled()


def leave_closing_to_exec() -> None:
    """Call this in a child of gevent's `subprocess`, which is about to close every file.

    gRPC has started its threads again by now, and they abort the child if their files are closed.
    """
    sys.modules["gevent.subprocess"].os_close = _close_at_exec  # type: ignore[attr-defined]


def _close_at_exec(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)


def call_without_yielding(action: Callable[[], object]) -> None:
    """Does the action now, or under gevent as soon as this greenlet next waits.

    Use it just after a fork. gevent watches for the child's exit only once fork() has returned, and
    misses one that comes while its hub runs before that.
    """
    if is_patched():
        import_module("gevent").spawn(action)
    else:
        action()


def quiet_exit() -> BaseException:
    """What ends this thread with no traceback. In a greenlet, SystemExit would end all of them."""
    error: BaseException = import_module("gevent").GreenletExit() if is_patched() else SystemExit()
    return error
