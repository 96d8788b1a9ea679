"""Recorded demand, sessions and requests, from files as they come.

docs/guides/replay.md is the reference. Every fault in a file is an InputError.
"""

from pathlib import Path

from commonpool_broker.simulation.trace.changes import Trace
from commonpool_broker.simulation.trace.csv_file import read_csv
from commonpool_broker.simulation.trace.demand import read_demand
from commonpool_broker.simulation.trace.json_file import is_json, objects_in, read_json
from commonpool_broker.simulation.trace.prometheus import is_answer, read_answer
from commonpool_broker.simulation.trace.requests import RequestLog, read_requests
from commonpool_broker.simulation.trace.roles import Layout, TraceHints
from commonpool_broker.simulation.trace.sessions import read_sessions
from commonpool_broker.simulation.trace.source import read_text

__all__ = ["RequestLog", "Trace", "TraceHints", "read_trace"]


def read_trace(path: Path, reading: TraceHints) -> Trace | RequestLog:
    """What the file holds, which is never nothing. It is a log only if `reading.kind` says so."""
    source, text = read_text(path)
    if not is_json(text):
        table = read_csv(text, source, reading.count_known)
    elif is_answer(next(objects_in(text, source))[1]):
        return read_answer(objects_in(text, source), source, reading)
    else:
        table = read_json(text, source)
    layout = Layout(table, reading)
    if layout.kind == "requests":
        return read_requests(layout, reading)
    return (read_sessions if layout.kind == "sessions" else read_demand)(layout, reading)
