"""Closes open connections when the process exits, and pauses them while it forks."""

import atexit
import contextlib
import os
import sys
import threading
from typing import TYPE_CHECKING

import grpc

from commonpool._base.errors import ExitingError, UsageError
from commonpool._transport import green
from commonpool._transport.settings import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from commonpool._transport.connection import Connection

_CLOSER = "commonpool-exit"
#: How long a fork waits for each thing that must come to rest, before it and after it.
PATIENCE = 0.5


class _Registry:
    def __init__(self) -> None:
        self.open: set[Connection] = set()
        # Held across a fork, so that no new connection starts to use gRPC meanwhile.
        self.lock = threading.RLock()
        self._hooked = False
        self._anchor: grpc.Channel | None = None
        self._forkable = self._usable = True

    def prepare(self) -> None:
        """Makes later forks safe, or raises if an earlier fork has left gRPC unusable."""
        if not self._usable:
            raise UsageError(
                "this process was forked from one that had a Client, and GRPC_ENABLE_FORK_SUPPORT "
                "is off, so gRPC cannot work here; unset it, or start processes with spawn"
            )
        if self._anchor is not None or not hasattr(os, "register_at_fork"):
            return
        # When its last channel closes, gRPC shuts down on a thread of its own, and a fork at that
        # moment deadlocks. This channel is never used, and never closed.
        self._anchor = grpc.insecure_channel(DEFAULT_ADDRESS)
        green.discount_idle_channel()
        support = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "")
        self._forkable = support.lower() not in ("0", "f", "false", "n", "no")
        # Opening that channel made gRPC register its own fork hooks, if it has any. The `before`
        # hook that is registered last runs first. Ours must run first, because gRPC's hook stops
        # the threads that we wait for when we end a stream.
        os.register_at_fork(
            before=self.before_fork, after_in_parent=self.in_parent, after_in_child=self.in_child
        )

    def close_all(self) -> None:
        for connection in list(self.open):
            connection.close(ExitingError("this process is exiting, so its client has closed"))

    def before_fork(self) -> None:
        if green.may_stay_connected():
            return
        self.lock.acquire()
        for connection in list(self.open):
            connection.before_fork()
        green.let_grpc_rest(PATIENCE)

    def in_parent(self) -> None:
        if green.may_stay_connected():
            return
        connections = list(self.open)
        try:
            for connection in connections:
                connection.resume()
        finally:
            self.lock.release()
        # This wait would yield; see `green.call_without_yielding`.
        for connection in () if green.is_patched() else connections:
            connection.settle()

    def in_child(self) -> None:
        if green.is_starting_a_program():
            green.leave_closing_to_exec()
        # A copy, since a connection is withdrawn if only its members kept it from being collected.
        for connection in list(self.open):
            connection.after_fork()
        self.lock, self._hooked = threading.RLock(), False
        self._usable = self._forkable

    def hook_multiprocessing(self) -> None:
        """Closes connections when a multiprocessing child ends, since its os._exit skips atexit."""
        if self._hooked or "multiprocessing.util" not in sys.modules:
            return
        from multiprocessing import parent_process, util

        def hook(registry: "_Registry") -> None:
            if parent_process() is not None:
                util.Finalize(None, registry._close_after_threads, exitpriority=-100)

        self._hooked = True
        hook(self)
        # A child clears its finalisers once it has imported the main module.
        util.register_after_fork(self, hook)

    def hook_celery(self) -> None:
        """Closes connections when a child of Celery's pool ends, which skips every other hook."""
        if signals := sys.modules.get("celery.signals"):
            # Receivers are called in order, and the app's own may still need their client.
            signals.worker_process_shutdown.disconnect(_close_for_celery)
            signals.worker_process_shutdown.connect(_close_for_celery)

    def _close_after_threads(self) -> None:
        """Closes the connections after the child's other non-daemon threads have ended.

        multiprocessing can run its finalisers while those threads are still working.
        """

        def working() -> list[threading.Thread]:
            ours = (threading.main_thread(), threading.current_thread())
            return [t for t in threading.enumerate() if not (t.daemon or t in ours)]

        def close_last() -> None:
            while threads := working():
                threads[0].join()
            self.close_all()

        if not working():
            self.close_all()
        elif all(thread.name != _CLOSER for thread in working()):
            threading.Thread(target=close_last, name=_CLOSER).start()


_registry = _Registry()
atexit.register(_registry.close_all)


def _close_for_celery(**_: object) -> None:
    _registry.close_all()


def held_off() -> contextlib.AbstractContextManager[object]:
    """No fork begins during this block."""
    return _registry.lock


def enrol(connection: "Connection") -> None:
    """Has a connection closed at exit and paused for a fork. Call it while forks are held off."""
    green.adapt_grpc(len(_registry.open | {connection}))
    _registry.prepare()
    _registry.open.add(connection)
    _registry.hook_multiprocessing()
    _registry.hook_celery()


def withdraw(connection: "Connection") -> None:
    """Forgets a connection that has been closed."""
    _registry.open.discard(connection)
