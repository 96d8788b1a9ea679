"""The broker's log: one entry an event on standard error, as text or JSON."""

import json
import logging
import math
import sys
import threading
from datetime import UTC, datetime
from typing import Any

from commonpool._base.clock import monotonic
from commonpool._inputs.text import printable

_log = logging.getLogger(__name__)
# In each period of this many seconds, this many different mistakes are logged, once each.
_QUIET_SECONDS, _SUBJECTS = 60.0, 20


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


class Quiet:
    """For warnings that callers can cause at any pace. Each is logged once a minute at most."""

    def __init__(self) -> None:
        self._logged: set[str] = set()
        self._until = -math.inf

    def is_due(self, subject: str) -> bool:
        """Whether to log about this now. Only a few subjects get their turn in each minute."""
        if (now := monotonic()) >= self._until:
            self._logged, self._until = set(), now + _QUIET_SECONDS
        if len(self._logged) >= _SUBJECTS or subject in self._logged:
            return False
        self._logged.add(subject)
        return True
