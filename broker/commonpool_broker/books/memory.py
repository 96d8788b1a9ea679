"""Books in memory, for the simulated clock. One test suite holds them to the Redis script."""

import hashlib

from commonpool_broker.books.unbooked import Facts, Unbooked, hand_over
from commonpool_broker.model.documents import TALLY, Document
from commonpool_broker.model.records import (
    Entry,
    Notice,
    Override,
    Parcel,
    Refresh,
    Refreshed,
    Reply,
    Round,
    Row,
    Write,
)


class StaleWriteError(Exception):
    """A later write from the same replica got there first."""


class MemoryBooks:
    """One pool's books."""

    def __init__(self) -> None:
        #: Whether the books are known to be whole. Turn it off to model a restart or a failover.
        self.intact = False
        self._lost_at: float | None = None
        self._recovering_until = 0.0
        self._fence = 0
        self._rows: dict[int, tuple[Row, float, float]] = {}
        self._parcels: dict[str, Parcel] = {}
        self._rounds: dict[str, Round] = {}
        self._overrides: dict[str, Override] = {}
        self._unbooked: dict[str, Unbooked] = {}
        self._documents: dict[str, Document] = {}

    def exchange(
        self, write: Write | Refresh, now: float
    ) -> tuple[Reply | Refreshed, Notice | None]:
        """Applies a write or a refresh, and gives the reply and what to publish."""
        if isinstance(write, Refresh):
            return self._refresh(write, now), None
        row = write.row
        earlier = self._rows.get(row.replica)
        lost = not self.intact and now >= write.intact_until
        lost |= earlier is not None and earlier[0].version < write.confirmed
        if not lost and earlier is not None and earlier[0].version >= row.version:
            raise StaleWriteError
        self._recover(write, lost, now)
        self._rows[row.replica] = (row, now, now + write.lifetime)
        ended = [ends for other, _, ends in self._rows.values() if ends <= now and other is not row]
        self._rows = {replica: kept for replica, kept in self._rows.items() if kept[2] > now}
        others = [
            Entry(other, now - written, ends - now)
            for other, written, ends in self._rows.values()
            if other is not row
        ]
        for parcel in write.parcels:
            self._parcels[f"{parcel.replica}:{row.replica}:{row.version}"] = parcel
        self._parcels = {
            name: parcel
            for name, parcel in self._parcels.items()
            if parcel.replica in self._rows and name not in write.heard
        }
        for name, override in write.overrides.items():
            if name not in self._overrides or override.at > self._overrides[name].at:
                self._overrides = self._overrides | {name: override}
        if write.documents or write.discards:
            self._keep(write)
        stored = self._rounds.get(row.shape)
        if not others:
            self._rounds = {} if stored is None else {row.shape: stored}
        commit = write.commit if stored is None or stored.number <= write.after else None
        if commit is not None:
            self._rounds[row.shape] = stored = commit
        fence, self._fence = self._fence, max(self._fence + 1, int(now * 1e6))
        facts = Facts(
            row.replica,
            now,
            fence,
            self._fence,
            lost,
            not fence and not write.confirmed,
            earlier is None and write.confirmed > 0,
            self._recovering_until,
            self._rows.keys(),
            max(ended, default=None),
            {parcel.replica for parcel in self._parcels.values()},
        )
        settled = {
            name: hand_over(self._unbooked.get(name), handover, facts)
            for name, handover in write.handovers.items()
        }
        kept = self._unbooked if others else {}
        self._unbooked = kept | {name: bucket for name, (bucket, _) in settled.items()}
        reply = Reply(
            now,
            others,
            dict(self._parcels),
            stored,
            commit is not None,
            self._overrides,
            self._recovering_until,
            self._fence,
            self._digest(row.replica, now) if write.resting else "",
            {name: withdrawn for name, (_, withdrawn) in settled.items() if withdrawn},
            {name: d for name, d in self._documents.items() if name != f"{TALLY}{row.replica}"},
        )
        publish = commit is not None or (write.notify and bool(others))
        return reply, Notice(row.replica, row.shape, commit) if publish else None

    def _keep(self, write: Write) -> None:
        documents = dict(self._documents)
        for name, document in write.documents.items():
            if name not in documents or document.rank > documents[name].rank:
                documents[name] = document
        self._documents = {n: d for n, d in documents.items() if write.discards.get(n) != d.rank}

    def _refresh(self, refresh: Refresh, now: float) -> Refreshed:
        row, _, ends = self._rows.get(refresh.replica, (None, 0.0, 0.0))
        if not self.intact or row is None or row.version != refresh.version or ends <= now:
            return Refreshed(None)
        if self._digest(refresh.replica, now) != refresh.digest:
            return Refreshed(None)
        self._rows[refresh.replica] = (row, now, max(ends, now + refresh.lifetime))
        return Refreshed(now)

    def _digest(self, own: int, now: float) -> str:
        rows = []
        for replica, (row, written, ends) in sorted(self._rows.items()):
            if replica != own:
                if now - written >= ends - now:
                    return ""
                rows.append(row._replace(version=0, sums=row.sums.tobytes()))  # type: ignore[arg-type]
        rest = (self._parcels, self._rounds, self._overrides, self._lost_at, self._recovering_until)
        return hashlib.sha256(repr((rows, rest, self._documents)).encode()).hexdigest()

    def _recover(self, write: Write, lost: bool, now: float) -> None:
        self.intact = True
        if lost:
            if self._lost_at is not None and self._recovering_until > now:
                self._recovering_until += now - self._lost_at
            self._lost_at = now
            self._rows.clear()
            self._parcels.clear()
        if self._lost_at is not None:
            # The longest lease of any writer counts, since the first may have been on its way out.
            self._recovering_until = max(self._recovering_until, self._lost_at + write.lifetime)
