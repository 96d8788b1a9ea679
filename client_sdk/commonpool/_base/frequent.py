"""The most frequent of any number of keys, in bounded memory (Misra and Gries, 1982)."""

import heapq
from operator import itemgetter


class Frequent:
    """A key with more than one part in `size` of all counts is always kept.

    A count is exact unless its key has been dropped and has come back. Then it is too low.
    """

    def __init__(self, size: int) -> None:
        self.counts: dict[str, int] = {}
        self._size = size
        # What has been taken off each key's count to judge whether it stays.
        self._taken: dict[str, int] = {}

    def add(self, key: str, count: int = 1) -> None:
        """Counts a key."""
        counts = self.counts
        counts[key] = counts.get(key, 0) + count
        if len(counts) > 2 * self._size:
            left = {key: count - self._taken.get(key, 0) for key, count in counts.items()}
            cut = sorted(left.values())[self._size]
            self._taken = {k: self._taken.get(k, 0) + cut for k, n in left.items() if n > cut}
            self.counts = {key: counts[key] for key in self._taken}

    def take_back(self, key: str) -> None:
        """Undoes one count of a key, if it is still kept."""
        if self.counts.get(key):
            self.counts[key] -= 1

    def most(self, number: int) -> list[tuple[str, int]]:
        """That many keys with their counts, the highest first."""
        return heapq.nlargest(number, self.counts.items(), key=itemgetter(1))
