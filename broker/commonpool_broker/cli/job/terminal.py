"""Sharing a terminal with the command's process group.

Only a terminal's foreground group may read it, and only that group gets Ctrl-C. The command is
given the terminal at once if `commonpool run` is a shell's whole job. In a script or a pipeline,
other processes of our group need it too, so it goes to whichever group last tried to use it.
"""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator

from commonpool._inputs.text import printable

#: What a background group gets when one of its processes uses the terminal.
WANTS_TERMINAL = (signal.SIGTTIN, signal.SIGTTOU)


class Terminal:
    """This process's controlling terminal. If there is none, nobody ever has it."""

    def __init__(self, command_group: int) -> None:
        self._ours, self._theirs = os.getpgrp(), command_group
        self._file: int | None = None
        with contextlib.suppress(OSError):
            self._file = os.open("/dev/tty", os.O_RDWR | os.O_NONBLOCK)

    def lend_if_alone(self) -> None:
        """Lends it unless a script or the rest of a pipeline shares our group."""
        if self._ours == os.getpid() and os.isatty(0) and os.isatty(1):
            self.lend()

    def lend(self) -> bool:
        """Gives it to the command if our group has it, and says whether it did."""
        return self._move(self._ours, self._theirs)

    def take_back(self) -> bool:
        """Gives it to our group if the command has it, and says whether it did."""
        return self._move(self._theirs, self._ours)

    def close(self) -> None:
        """Takes it back for good."""
        self.take_back()
        if self._file is not None:
            os.close(self._file)

    def _move(self, source: int, target: int) -> bool:
        with contextlib.suppress(OSError), _allowed_in_background():
            if self._file is not None and os.tcgetpgrp(self._file) == source:
                os.tcsetpgrp(self._file, target)
                return True
        return False


def say(text: str) -> None:
    """Prints a message of our own, which must not fail or be taken for the command's."""
    with contextlib.suppress(OSError), _allowed_in_background():
        print(f"commonpool run: {printable(text)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _allowed_in_background() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
