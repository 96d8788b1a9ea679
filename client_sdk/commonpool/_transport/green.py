"""Makes gRPC work in a process that gevent has patched."""

import functools
import sys


def adapt_grpc() -> None:
    """Call this before making a channel. Otherwise gRPC's waits would stop every greenlet."""
    monkey = sys.modules.get("gevent.monkey")
    if monkey is not None and monkey.is_module_patched("threading"):
        _wait_in_gevent()


@functools.cache
def _wait_in_gevent() -> None:
    from grpc.experimental import gevent

    gevent.init_gevent()
