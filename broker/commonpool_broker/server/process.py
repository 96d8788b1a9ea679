"""What the broker and the load generator need of their own process to carry many connections."""

import gc
import logging
import resource
import time
from pathlib import Path

_log = logging.getLogger(__name__)


def prepare_for_many_connections() -> None:
    """Raises the limit on open files as far as it may go, and makes garbage collection rarer."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    except (ValueError, OSError) as error:
        _log.info("the limit on open files stays as it was, and may cap connections: %s", error)
    # Each pending read and write is a few objects that outlive the default's young collections.
    # They then set off full ones, which take a quarter of the time at 4,000 connections.
    # So the middle generation is collected seldom. The youngest must stay small: gRPC leaves cycles
    # behind each call, and clearing 50,000 objects takes longer than Envoy waits for an answer.
    gc.set_threshold(4_000, 50, 4)
    # What has been imported stays for good, and would take most of a full collection's time.
    gc.freeze()


def busy_seconds() -> float:
    """The process's CPU time, plus this thread's wait for a core where the system says."""
    try:
        waited = int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        waited = 0.0
    return time.process_time() + waited
