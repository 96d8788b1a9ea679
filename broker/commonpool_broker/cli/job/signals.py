"""The signals that `commonpool run` gets, sends and dies of."""

import contextlib
import os
import select
import signal
from collections.abc import Iterable

from commonpool._inputs.text import quote

_FATAL = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
)
#: The signals that are passed on to the command.
PASSED_ON = (*_FATAL, signal.SIGWINCH, signal.SIGTSTP)


class Signals:
    """Queues signals for the main thread, from now until the process ends."""

    def __init__(self) -> None:
        self._queue, self._bell = os.pipe()
        os.set_blocking(self._bell, False)
        signal.set_wakeup_fd(self._bell, warn_on_full_buffer=False)
        self._fatal = {n for n in _FATAL if signal.getsignal(n) != signal.SIG_IGN}
        self.catch([*_FATAL, signal.SIGCHLD])

    def catch(self, numbers: Iterable[int]) -> None:
        """Queues these signals too."""
        for number in numbers:
            # Python writes the number to the queue for any signal that has a handler.
            signal.signal(number, lambda *_: None)

    def is_fatal(self, number: int) -> bool:
        """Whether the signal would have ended this process. Under `nohup`, HUP would not."""
        return number in self._fatal

    def wait(self, timeout: float | None) -> list[int]:
        """The signals since the last call. If there are none, it waits for one or for `wake`."""
        if not select.select([self._queue], [], [], timeout)[0]:
            return []
        return [number for number in os.read(self._queue, 4096) if number]

    def wake(self) -> None:
        """Ends a `wait`, from any thread."""
        with contextlib.suppress(BlockingIOError):
            os.write(self._bell, b"\0")


def parse_signal(text: str) -> signal.Signals:
    """The signal that `TERM`, `sigterm` or `15` names."""
    try:
        if text.isdecimal():
            return signal.Signals(int(text))
        return signal.Signals["SIG" + text.upper().removeprefix("SIG")]
    except (KeyError, ValueError):
        raise ValueError(f"{quote(text)} is not a signal; give one such as TERM or USR1") from None


def exit_status(ending: int) -> int:
    """The status for a command's own, which is -N after signal N. Some signals end this process.

    A shell leaves a loop at Ctrl-C, and systemd counts a stop as clean, only if the process really
    died of the signal.
    """
    if -ending in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(-ending, signal.SIG_DFL)
        signal.raise_signal(-ending)
    return ending if ending >= 0 else 128 - ending
