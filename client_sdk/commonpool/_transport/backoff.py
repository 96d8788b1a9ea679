"""Which address to try next, and when."""

import random

_FIRST_DELAY, _LONGEST_DELAY = 0.1, 1.0


class Backoff:
    """Tries the addresses in turn, starting at a random one.

    The delays are random too, so that clients do not all reconnect at the same moment.
    """

    def __init__(self, addresses: int, rng: random.Random) -> None:
        self.address = rng.randrange(addresses)
        self._addresses = addresses
        self._rng = rng
        self._failures = 0

    def after_failure(self, answered: bool) -> float:
        """Moves to the next address, and returns how many seconds to wait before trying it.

        `answered` means that the stream had been working before it failed.
        """
        self._failures = 0 if answered else self._failures + 1
        self.address = (self.address + 1) % self._addresses
        # Each address gets a prompt try, and the delay grows only when all of them have failed.
        laps = min(self._failures // self._addresses, 10)
        longest = min(_FIRST_DELAY * 2**laps, _LONGEST_DELAY)
        return self._rng.uniform(
            0, longest if self._failures % self._addresses == 0 else _FIRST_DELAY
        )
