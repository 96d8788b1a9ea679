"""The broker's log: one entry an event on standard error, as text or JSON."""

import json
import logging
import sys
import threading
from datetime import UTC, datetime
from typing import Any

from commonpool_broker.inputs.text import printable

_log = logging.getLogger(__name__)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": time, "level": level, "message": message}
            entry |= getattr(record, "fields", {})
            return json.dumps(entry | ({"trace": trace} if trace else {}))
        # An exception can quote a user's text. Indented, no line of it passes for an entry.
        lines = [f"{time} {level:7} {message}", *(trace.split("\n") if trace else ())]
        return "\n  ".join(map(printable, lines))


def start_logging(form: str, level: str) -> None:
    """`form` is "text" or "json". Libraries log only their warnings.

    Python's warnings and uncaught exceptions go the same way, so a JSON log stays JSON in a crash.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("commonpool_broker").setLevel(level.upper())
    logging.captureWarnings(True)
    sys.excepthook = _log_crash
    threading.excepthook = lambda crash: _log_crash(*crash[:3])


def _log_crash(*exc_info: Any) -> None:
    _log.error("a fault in the broker itself; please report it", exc_info=exc_info)
