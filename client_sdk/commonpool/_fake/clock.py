"""The time of a fake pool's rates and quotas, in seconds since 1970."""

import time
import weakref
from bisect import bisect_right
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from commonpool._base import checks
from commonpool._base.clock import monotonic
from commonpool._base.errors import UsageError


class RealTime:
    """Follows the machine's clock."""

    def __init__(self) -> None:
        self._offset = time.time() - monotonic()

    def _time_at(self, reading: float) -> float:
        """The time when the machine's monotonic clock had that reading."""
        return reading + self._offset


class Clock:
    """Stands still until `advance` moves it. The default `start` is 2024-01-01 00:00 UTC."""

    def __init__(self, start: datetime | None = None) -> None:
        start = datetime(2024, 1, 1, tzinfo=UTC) if start is None else start
        if not isinstance(start, datetime) or start.utcoffset() is None:
            raise UsageError("a clock starts at a datetime that has a zone, as with tzinfo=UTC")
        # Each time that it has shown, and from which reading of the machine's clock.
        self._times, self._readings = [start.timestamp()], [0.0]
        self._listeners: list[weakref.WeakMethod[Callable[[], None]]] = []

    @property
    def now(self) -> datetime:
        """The time that it shows, in UTC."""
        return datetime.fromtimestamp(self._times[-1], UTC)

    def advance(self, seconds: float | timedelta) -> None:
        """Moves it on. Callers that wait for permits then look again."""
        step = seconds.total_seconds() if isinstance(seconds, timedelta) else seconds
        self._times.append(self._times[-1] + checks.number(step, "the time to advance by"))
        self._readings.append(monotonic())
        for listener in self._listeners:
            if on_advance := listener():
                on_advance()

    def _time_at(self, reading: float) -> float:
        return self._times[max(bisect_right(self._readings, reading) - 1, 0)]

    def _listen(self, on_advance: Callable[[], None]) -> None:
        self._listeners.append(weakref.WeakMethod(on_advance))
