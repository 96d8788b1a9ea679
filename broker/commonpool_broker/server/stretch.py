"""How long rounds must last for this process to keep up with them."""

from collections.abc import Callable

_SAMPLE = 0.25
# Rounds lengthen while the process is busy for more of the time than this, and shorten otherwise.
# The rest is room for the bursts that follow a signal, so that renewals do not wait long.
_BUSY = 0.75
# A process that is always busy lengthens them by a second each second, so no round begins.
_GAIN = 1 / (1 - _BUSY)
_LONGEST = 10.0


class RoundStretch:
    """Measures CPU time and not lateness, so a process that was paused resumes at full pace."""

    def __init__(self, busy_seconds: Callable[[], float], now: float) -> None:
        self._busy_seconds = busy_seconds
        self._busy, self._at = busy_seconds(), now
        self._shortest = 0.0

    def shortest_round(self, now: float) -> float:
        """In seconds. It is 0 while the process keeps up."""
        if (elapsed := now - self._at) >= _SAMPLE:
            busy = self._busy_seconds()
            excess = min(busy - self._busy, elapsed) - _BUSY * elapsed
            self._shortest = min(max(self._shortest + _GAIN * excess, 0.0), _LONGEST)
            self._busy, self._at = busy, now
        return self._shortest
