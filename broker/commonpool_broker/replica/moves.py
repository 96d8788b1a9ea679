"""Members that join with a ticket: what they may bring, and the release of their old seats.

A member can send anything, so a ticket counts only if it is sealed by a replica that we know, and
only once. Rule 4 of the ledger says why the order of counting and releasing is safe.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from commonpool._inputs import limits
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.ledger.ledger import Ledger
from commonpool_broker.ledger.seats import Seat
from commonpool_broker.ledger.tickets import is_genuine
from commonpool_broker.model.records import Parcel, Release, Reply, Row
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import OtherRow

# As a fraction of the capacity. Rounding errors in a row are far smaller.
_ROUNDING = 1e-9
# Replicas whose rows have gone are remembered, since their members may come during a recovery.
_ISSUERS_REMEMBERED = 64
_USES_REMEMBERED, _LONGEST_MEMORY = 10_000, 60.0


class _Issuer(NamedTuple):
    secret: str
    resources: tuple[str, ...]


@dataclass(slots=True)
class _Use:
    """What has been done here with the tickets of one old seat."""

    until: float = 0.0
    seat: Seat | None = None
    released: bool = False


class Moves:
    """Call `arrive` for a join, `read` for each reply, and `verify` before the welcome."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._issuers: dict[int, _Issuer] = {}
        self._rows: dict[int, Row] = {}
        self._has_read_intact_books = False
        # Tickets from replicas that we have not heard of wait for the next read of the books.
        self._unread: dict[Seat, tuple[wire.Ticket, list[float]]] = {}
        self._uses: dict[tuple[int, int], _Use] = {}
        # By tenant, so that one tenant's releases cannot crowd out another's.
        self._releases: dict[str, deque[tuple[int, Release]]] = {}
        self._in_flight: dict[str, int] = {}
        # Doubted seats whose move is confirmed.
        self._doubted: set[Seat] = set()

    @property
    def pending(self) -> bool:
        """Whether releases are waiting for a write."""
        return bool(self._releases)

    @property
    def idle(self) -> bool:
        """Whether later writes have nothing left to do here."""
        return not (self._releases or self._uses or self._doubted)

    def secret_of(self, replica: int) -> str:
        """What this or another replica seals things with, or nothing if it is not known."""
        if replica == self._ledger.replica:
            return self._ledger.secret
        return issuer.secret if (issuer := self._issuers.get(replica)) else ""

    def unconfirmed(self, ticket: wire.Ticket, tenant: str) -> Seat | None:
        """The seat of this member's last join, if that was never confirmed.

        The member shows that seat's own ticket if it got the welcome, and else the one from before.
        Giving it the same seat again counts it once, however many tries it takes.
        """
        use = self._uses.get((ticket.replica, ticket.seat))
        named = self._ledger.seats.by_id.get(ticket.seat)
        for seat in (use and use.seat, named):
            if seat and seat.index >= 0 and seat.tenant == tenant and not seat.report:
                return seat
        return None

    def arrive(
        self, seat: Seat, ticket: wire.Ticket, holds: list[float], rules: Rules, now: float
    ) -> None:
        """Counts what a newcomer brings, if its ticket is good."""
        if ticket.replica == self._ledger.replica:
            self._accept(seat, ticket, holds, _Issuer(self._ledger.secret, rules.names), rules, now)
        elif issuer := self._issuers.get(ticket.replica):
            self._accept(seat, ticket, holds, issuer, rules, now)
        elif len(ticket.most) <= limits.RESOURCES_PER_POOL:
            # A copy, since the ticket itself would keep its whole request in memory.
            known = {part.name: value for part, value in ticket.ListFields()}
            self._unread[seat] = (wire.Ticket(**known), holds)

    def forget(self, seat: Seat) -> None:
        """The seat's member has gone."""
        self._unread.pop(seat, None)

    def read(self, reply: Reply, now: float) -> None:
        """Takes the books as they stand after a write."""
        self._rows = {entry.row.replica: entry.row for entry in reply.others}
        for replica, row in self._rows.items():
            self._issuers.pop(replica, None)
            self._issuers[replica] = _Issuer(row.secret, row.resources)
        while len(self._issuers) > len(self._rows) + _ISSUERS_REMEMBERED:
            del self._issuers[next(iter(self._issuers))]
        while self._uses and self._uses[oldest := next(iter(self._uses))].until <= now:
            del self._uses[oldest]
        self._discard_releases()
        if self._ledger.recovery is None:
            self._has_read_intact_books = True
            if self._doubted:
                self._end_doubts(reply)

    def verify(self, seat: Seat, others: Sequence[OtherRow], rules: Rules, now: float) -> bool:
        """Checks a newcomer against books read since it joined. Says whether its count changed."""
        if seat.version:
            # It was checked at an earlier join, and has been counted ever since.
            return False
        before = self._ledger.count(seat)
        if unread := self._unread.pop(seat, None):
            ticket, holds = unread
            issuer = self._issuers.get(ticket.replica)
            if issuer is None:
                # No row subtracts a release of version 0, but its replica still drops the seat.
                ticket.version = 0
            # A replica that started during a recovery cannot know the replicas from before it.
            if issuer or rules.spec.fallback == "keep" or not self._has_read_intact_books:
                self._accept(seat, ticket, holds, issuer or _Issuer("", ()), rules, now)
        # Under `fallback: keep`, a member rightly holds its grant after its old seat has ended.
        if (
            seat.origin
            and rules.spec.fallback == "stop"
            and not self._is_booked(seat, others, rules)
        ):
            self._ledger.bring(seat, [0.0] * len(before))
            seat.origin = None
        return self._ledger.count(seat) != before

    def release_origin(self, seat: Seat) -> list[Seat]:
        """The member is known to have left its old seat. Gives the seats that this removes here."""
        removed = []
        # A member may have moved again before it confirmed a move, so follow the chain of seats.
        while origin := seat.origin:
            replica, release = origin
            seat.origin = None
            if seat.doubted:
                self._doubted.add(seat)
            if use := self._uses.get((replica, release.seat)):
                use.seat, use.released = None, True
            if replica != self._ledger.replica:
                queue = self._releases.setdefault(release.tenant, deque())
                # A seat that is never released is only counted twice until its lease ends.
                if len(queue) < limits.MEMBERS_PER_TENANT:
                    queue.append(origin)
            elif (old := self.named_by(release)) and old is not seat:
                # Only a replayed ticket can make another replica release this seat as well.
                self._ledger.overstated.remove(old)
                self._ledger.seats.remove(old)
                removed.append(seat := old)
        return removed

    def named_by(self, release: Release) -> Seat | None:
        """The seat on this replica that a release is for, if it is still there."""
        seat = self._ledger.seats.by_id.get(release.seat)
        return seat if seat and seat.tenant == release.tenant else None

    def parcels(self) -> list[Parcel]:
        """The releases for the next write. They stay queued until the next `read`."""
        self._in_flight = {}
        by_replica: dict[int, list[Release]] = {}
        each = max(limits.RELEASES_PER_WRITE // (len(self._releases) or 1), 1)
        for tenant, queue in islice(self._releases.items(), limits.RELEASES_PER_WRITE):
            self._in_flight[tenant] = min(each, len(queue))
            for replica, release in islice(queue, each):
                by_replica.setdefault(replica, []).append(release)
        # Leaving out replicas that were never seen keeps the number of parcels small.
        return [Parcel(to, releases) for to, releases in by_replica.items() if to in self._issuers]

    def keep_releases(self) -> None:
        """The releases that `parcels` last gave are to be sent again."""
        self._in_flight = {}

    def _discard_releases(self) -> None:
        """They were stored, or else the books refused them and have now taken the row alone."""
        while self._in_flight:
            tenant, count = self._in_flight.popitem()
            queue = self._releases[tenant]
            for _ in range(count):
                queue.popleft()
            if not queue:
                del self._releases[tenant]

    def _accept(
        self,
        seat: Seat,
        ticket: wire.Ticket,
        holds: list[float],
        issuer: _Issuer,
        rules: Rules,
        now: float,
    ) -> None:
        by_name = dict(zip(rules.names, holds, strict=True))
        # A replica from before tickets were sealed has no secret, and only its row is checked.
        if issuer.secret:
            if not is_genuine(ticket, issuer.secret, seat.tenant):
                return
            most = dict(zip(issuer.resources, ticket.most, strict=False))
            if any(
                amount > most.get(name, 0.0) * (1 + _ROUNDING) for name, amount in by_name.items()
            ):
                return
        key = (ticket.replica, ticket.seat)
        use = self._uses[key] = self._uses.pop(key, _Use())
        use.until = now + min(rules.spec.counted_lease, _LONGEST_MEMORY)
        if len(self._uses) > _USES_REMEMBERED:
            del self._uses[next(iter(self._uses))]
        if use.released:
            return
        if (earlier := use.seat) and earlier.index >= 0:
            if earlier.version:
                return
            # Both joins waited for the same read of the books. The later is the one that is alive.
            self._ledger.bring(earlier, [0.0] * len(holds))
            earlier.origin = None
        use.seat = seat
        self._ledger.bring(seat, holds)
        seat.origin = (ticket.replica, Release(ticket.seat, ticket.version, seat.tenant, by_name))

    def _is_booked(self, seat: Seat, others: Sequence[OtherRow], rules: Rules) -> bool:
        """Whether the seat that a newcomer comes from can be holding all that it brings."""
        assert seat.origin is not None
        replica, release = seat.origin
        booked = np.zeros(len(rules.names))
        if replica == self._ledger.replica:
            if old := self.named_by(release):
                booked += self._ledger.count(old)
        elif (row := self._rows.get(replica)) is None:
            # During a recovery the row may have been lost, with its leases still running.
            if self._ledger.recovery is not None:
                return True
        elif release.seat not in row.dropped:
            for other in others:
                if other.replica == replica and other.sound and seat.tenant in other.tenants:
                    booked += other.booked[other.tenants.index(seat.tenant)]
                    booked += (booked + rules.capacity) * _ROUNDING
        return bool((self._ledger.count(seat) <= booked).all())

    def _end_doubts(self, reply: Reply) -> None:
        """Doubts end when intact books show that every release has been heard.

        A seat's own release is not enough, since its member may have come through several seats.
        """
        unheard = reply.parcels or self._releases
        for seat in list(self._doubted):
            if not unheard or seat.index < 0:
                seat.doubted = False
                self._doubted.remove(seat)
