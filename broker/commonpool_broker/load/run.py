"""Runs a load test's worker processes, and gathers what they saw."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import NamedTuple, TypeVar

import numpy as np

from commonpool._base.clock import monotonic
from commonpool._base.errors import CommonpoolError
from commonpool._base.waiting import block
from commonpool._inputs.errors import Failure, InputError
from commonpool._inputs.text import quote
from commonpool._protocol.group import Group
from commonpool._transport.connection import Connection as BrokerConnection
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.load import worker
from commonpool_broker.load.records import Log, Plan

_Word = TypeVar("_Word")
_PATIENCE = 5.0
_SETTLING_ROUNDS, _LEAST_SETTLING, _MOST_SETTLING = 6, 1.0, 30.0

#: A callback that takes a stage's name and the fraction of it that is done.
Progress = Callable[[str, float], object]


class Outcome(NamedTuple):
    """A finished run."""

    terms: wire.Terms
    start: float
    logs: list[Log]
    #: What the gauge read at the start and at the end of the measured time.
    readings: tuple[dict[str, float], dict[str, float]]


def run_load(
    plan: Plan,
    processes: int,
    progress: Progress = lambda stage, done: None,
    gauge: Callable[[], dict[str, float]] = dict,
) -> Outcome:
    """Connects every client, lets the pool settle, and then measures."""
    terms = _ask_terms(plan)
    if plan.calls and not any(resource.rate for resource in terms.resources):
        raise InputError(
            f"pool {quote(plan.pool)} has no rate for --calls to load; "
            "choose one with a capacity such as 500/s, with --pool"
        )
    with _workers(plan, terms, min(processes, plan.clients)) as pipes:
        joined, began = 0, monotonic()
        while joined < plan.clients:
            progress("connecting", joined / plan.clients)
            ready = wait(pipes, 0.2)
            joined += sum(_take(pipe, int) for pipe in pipes if pipe in ready)
        # A large number of joins can stretch the rounds, for about as long as the joins took.
        settling = max(_SETTLING_ROUNDS * terms.round, _LEAST_SETTLING, monotonic() - began)
        settling = min(settling, _MOST_SETTLING)
        start = monotonic() + settling
        for pipe in pipes:
            pipe.send(start)
        _pass_time("settling", start, settling, progress)
        before = gauge()
        _pass_time("measuring", start + plan.seconds, plan.seconds, progress)
        readings = (before, gauge())
        return Outcome(terms, start, [_take(pipe, Log) for pipe in pipes], readings)


def _ask_terms(plan: Plan) -> wire.Terms:
    """Joins briefly to get the pool's terms. This also reveals a wrong address, pool or token."""
    connection = BrokerConnection(plan.settings, plan.tenant, _PATIENCE)
    try:
        member = connection.add(plan.pool, Group(1, None, None, np.random.default_rng()))
        block(partial(connection.seated, member))
        assert member.terms is not None
        return member.terms
    finally:
        connection.close()


@contextlib.contextmanager
def _workers(plan: Plan, terms: wire.Terms, count: int) -> Iterator[list[Connection]]:
    # A forked child could not use gRPC, which this process has already started.
    context = multiprocessing.get_context("spawn")
    pipes, processes = [], []
    try:
        for index in range(count):
            ours, theirs = context.Pipe()
            arguments = (plan, terms.SerializeToString(), range(index, plan.clients, count), theirs)
            process = context.Process(target=worker.work, args=arguments, daemon=True)
            process.start()
            theirs.close()
            pipes.append(ours)
            processes.append(process)
        yield pipes
    finally:
        # A worker whose pipe closes leaves the pool and ends.
        for pipe in pipes:
            pipe.close()
        for process in processes:
            process.join(_PATIENCE)
            process.kill()


def _take(pipe: Connection, kind: type[_Word]) -> _Word:
    try:
        word = pipe.recv()
    except (EOFError, OSError):
        raise Failure("a load process ended early; it may have run out of memory") from None
    if isinstance(word, CommonpoolError):
        raise word
    assert isinstance(word, kind)
    return word


def _pass_time(stage: str, until: float, length: float, progress: Progress) -> None:
    while (left := until - monotonic()) > 0:
        progress(stage, 1 - left / length)
        time.sleep(min(left, 0.2))
