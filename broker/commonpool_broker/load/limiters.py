"""One process's part of a load of real limiters, each with a client and a thread of its own."""

import contextlib
import gc
import random
import signal
import threading
from array import array
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

from commonpool import Client, CommonpoolError, Limiter
from commonpool._base.clock import monotonic
from commonpool._transport.connection import Connection as BrokerConnection
from commonpool_broker.load.records import Log, Plan
from commonpool_broker.server.process import prepare_for_many_connections

_JOIN_PATIENCE = 30.0


class _LoadClient(Client):
    """The SDK's client, made from settings that are already checked."""

    def __init__(self, plan: Plan) -> None:
        self._adopt(BrokerConnection(plan.settings, plan.tenant, _JOIN_PATIENCE))


def work(plan: Plan, terms: bytes, numbers: range, parent: Connection) -> None:
    """The main function of a worker process. It talks to the parent as `worker.work` does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    prepare_for_many_connections()
    with contextlib.suppress(EOFError, BrokenPipeError):
        try:
            parent.send(_run(plan, numbers, parent))
        except CommonpoolError as error:
            parent.send(error)


def _run(plan: Plan, numbers: range, parent: Connection) -> Log:
    with contextlib.ExitStack() as stack:
        limiters = {}
        for number in numbers:
            limiters[number] = stack.enter_context(_LoadClient(plan)).limiter(plan.pool)
            parent.send(1)
        # These objects last the whole run, and garbage collection over them would cause pauses.
        gc.freeze()
        end, stop = parent.recv() + plan.seconds, threading.Event()
        with ThreadPoolExecutor(len(numbers)) as threads:
            try:
                callers = [threads.submit(_call, plan, *each, stop) for each in limiters.items()]
                # The parent closes the pipe to end the run early.
                parent.poll(max(end - monotonic(), 0.0))
            finally:
                stop.set()
        return Log(calls=[caller.result() for caller in callers])


def _call(plan: Plan, number: int, limiter: Limiter, stop: threading.Event) -> "array[float]":
    """Calls at random instants, as independent users would, and catches up if it falls behind."""
    rng, calls, due = random.Random(f"{plan.seed}/{number}"), array("d"), monotonic()
    while True:
        due += rng.expovariate(plan.calls)
        if stop.wait(max(due - monotonic(), 0.0)):
            return calls
        before = monotonic()
        admitted = limiter.try_acquire()
        calls.extend((before, monotonic(), admitted))
