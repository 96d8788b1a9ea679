"""What the books say has been spent of a pool's quotas, and this replica's additions to that.

Each replica writes only its own tally, so a write that is repeated adds nothing twice. Any replica
moves old entries from all tallies to the history. All times here are by the books' clock.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from commonpool_broker.model.documents import HISTORY, TALLY, Document, History, Tally

#: Amounts by when they stop counting.
Entries = dict[float, float]
# Entries written within one step of this many seconds are kept together. After `_SETTLED` seconds
# no more can arrive for a step, and it may be moved to the history.
_STEP, _SETTLED = 10.0, 60.0


class Standing(NamedTuple):
    """One quota, as the books last had it."""

    spent: Entries
    #: What the other replicas hold, and their claims.
    held: float
    claims: list[tuple[float, float]]


class Accounts:
    """Call `for_write` for each write, and `read` for each reply."""

    def __init__(self, replica: int) -> None:
        self._name = f"{TALLY}{replica}"
        # The history that we last saw stored, and the one that ought to be.
        self._remembered: History | None = None
        self._history = History(0, math.inf, 0.0, {})
        self._others: dict[str, Tally] = {}
        # Our own entries: those that the books have taken, by step; those that they may have; and
        # those that have not been sent.
        self._stored: dict[str, dict[tuple[float, float], float]] = {}
        self._sent: dict[str, Entries] = {}
        self._unsent: dict[str, Entries] = {}
        self._step = self._read_at = 0.0
        # Whether the books' copy of our tally may be out of date, and whether our latest says that
        # we hold or claim anything. One that is rewritten for nothing keeps other replicas awake.
        self._is_stale = self._is_active = False
        self._is_lost = False
        self._recovery: float | None = None
        self._repairs: dict[str, Document] = {}
        self._discards: dict[str, int] = {}
        self._written: Tally | None = None
        self._earlier: Accounts | None = None

    @property
    def has_unstored(self) -> bool:
        """Whether the books may lack some of our own spending."""
        return bool(self._sent or self._unsent)

    @property
    def has_repairs(self) -> bool:
        """Whether the books lack something that we remember, or are due to be tidied."""
        return bool(self._repairs or self._discards or (self._is_lost and self._stored))

    def inherit(self, earlier: "Accounts") -> None:
        """Follows the accounts of a pool that this one replaces, which may never write again."""
        self._earlier = earlier

    def names(self) -> set[str]:
        """The quotas that anything is counted for."""
        return {quota for quota, *_ in self._all_entries(self._history)}

    def add(self, quota: str, amount: float, ends: float) -> None:
        """Counts an amount until `ends`. Below zero it cancels what was counted until then."""
        _add(self._unsent.setdefault(quota, {}), ends, amount)

    def for_write(self, tally: Tally, now: float) -> tuple[dict[str, Document], dict[str, int]]:
        """The documents to store and to discard. `tally` has all but what we have spent."""
        while self._unsent:
            quota, entries = self._unsent.popitem()
            for ends, amount in entries.items():
                _add(self._sent.setdefault(quota, {}), ends, amount)
        self._step = max(math.ceil(now / _STEP) * _STEP, self._history.before)
        documents, self._is_active = dict(self._repairs), bool(tally.held or tally.claims)
        self._is_stale |= self._is_active
        if self._is_stale or self._sent or (self._is_lost and self._stored):
            spent = self._own_entries()
            for quota, entries in self._sent.items():
                spent.setdefault(quota, []).extend((self._step, *e) for e in entries.items())
            documents[self._name] = self._written = tally._replace(spent=spent)
        return documents, self._discards

    def read(self, stored: Mapping[str, Document], now: float, recovery: float | None) -> None:
        """Takes the books just after our write, and works out what they lack.

        `recovery` is when the books' recovery ends, if they are in one.
        """
        self._read_at, self._repairs, self._is_stale = now, {}, self._is_active
        self._is_lost, self._recovery = recovery not in (None, self._recovery), recovery
        if self._earlier is not None:
            self._learn_from(self._earlier)
            if now > max((tally.until for tally in [self._earlier._written] if tally), default=0):
                self._earlier = None
        self._take_tallies(stored)
        history = stored.get(HISTORY)
        self._read_history(history if isinstance(history, History) else None, now)
        before = self._remembered.before if self._remembered else 0.0
        # Entries that came too late for their step are sent again, in a later one.
        if self._step >= max(now - _SETTLED, self._history.before):
            while self._sent:
                quota, entries = self._sent.popitem()
                own = self._stored.setdefault(quota, {})
                for ends, amount in entries.items():
                    own[self._step, ends] = own.get((self._step, ends), 0.0) + amount
        self._stored = {
            quota: kept
            for quota, own in self._stored.items()
            if (kept := {key: n for key, n in own.items() if key[0] >= before and key[1] > now})
        }
        old = [name for name, tally in self._others.items() if _last_time(tally) < before]
        self._discards = {name: stored[name].rank for name in old if name in stored}
        for name in old:
            del self._others[name]
        for name, tally in self._others.items():
            if name not in stored or stored[name].rank < tally.rank:
                self._repairs[name] = tally
        settled = now - _SETTLED
        # During a recovery a tally may be missing, and its entries would be passed over.
        may_tidy = not (recovery or self._repairs) and settled >= before + _SETTLED
        if may_tidy and any(_first_time(tally) < settled for tally in self._tallies()):
            self._repairs[HISTORY] = self._moved_on(self._history, settled, self._history.rank + 1)

    def standing(self, *names: str) -> Standing:
        """What counts against a quota that has these names, with all of our own spending."""
        now, before, held, claims = self._read_at, self._history.before, 0.0, []
        entries: list[tuple[float, float, float]] = []
        for quota in names:
            entries += [(*key, amount) for key, amount in self._stored.get(quota, {}).items()]
            for own in (self._history.spent, self._sent, self._unsent):
                entries += [(math.inf, *entry) for entry in own.get(quota, {}).items()]
            for tally in self._others.values():
                entries += tally.spent.get(quota, ())
                amount, ends = tally.held.get(quota, (0.0, 0.0))
                if now >= tally.until:
                    entries.append((tally.until, ends, amount))
                    continue
                held += amount
                if quota in tally.claims:
                    claims.append(tally.claims[quota])
        spent: Entries = {}
        for step, ends, amount in entries:
            if step >= before and ends > now:
                _add(spent, ends, amount)
        return Standing(spent, held, claims)

    def _take_tallies(self, documents: Mapping[str, Document]) -> None:
        for name, tally in documents.items():
            if isinstance(tally, Tally) and tally.rank >= self._others.get(name, tally).rank:
                self._others[name] = tally

    def _learn_from(self, earlier: "Accounts") -> None:
        if earlier._earlier is not None:
            self._learn_from(earlier._earlier)
        self._remembered = self._remembered or earlier._remembered
        own = {earlier._name: earlier._written} if earlier._written else {}
        self._take_tallies({n: t for n, t in (earlier._others | own).items() if n != self._name})

    def _read_history(self, stored: History | None, now: float) -> None:
        ours = self._remembered
        if stored and (not ours or (stored.origin, -stored.before) <= (ours.origin, -ours.before)):
            self._remembered = self._history = stored
            return
        rank = stored.rank + 1 if stored else 1
        history = ours._replace(rank=rank) if ours else History(rank, now, 0.0, {})
        if stored and stored.origin != history.origin:
            # Replicas that remembered nothing began again, and have counted other spending.
            history = self._moved_on(history, max(history.before, stored.before), rank, stored)
        self._repairs[HISTORY] = self._history = history

    def _moved_on(self, history: History, before: float, rank: int, *more: History) -> History:
        spent: defaultdict[str, Entries] = defaultdict(dict)
        for quota, step, ends, amount in self._all_entries(history, *more):
            if (step is None or history.before <= step < before) and ends > self._read_at:
                _add(spent[quota], ends, amount)
        return History(rank, history.origin, before, dict(spent))

    def _all_entries(self, *histories: History) -> Iterator[tuple[str, float | None, float, float]]:
        for history in histories:
            for quota, amounts in history.spent.items():
                yield from ((quota, None, *entry) for entry in amounts.items())
        for tally in self._tallies():
            for quota, entries in tally.spent.items():
                yield from ((quota, *entry) for entry in entries)
            for quota, (amount, ends) in tally.held.items():
                yield quota, tally.until, ends, amount

    def _tallies(self) -> list[Tally]:
        return [*self._others.values(), Tally(0, math.inf, self._own_entries(), {}, {})]

    def _own_entries(self) -> dict[str, list[tuple[float, float, float]]]:
        return {q: [(*key, n) for key, n in own.items()] for q, own in self._stored.items()}


def _add(entries: Entries, ends: float, amount: float) -> None:
    entries[ends] = entries.get(ends, 0.0) + amount


def _times(tally: Tally) -> list[float]:
    return [tally.until, *(entry[0] for entries in tally.spent.values() for entry in entries)]


def _first_time(tally: Tally) -> float:
    return min(_times(tally))


def _last_time(tally: Tally) -> float:
    return max(_times(tally))
