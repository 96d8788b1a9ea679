"""The members that have seats on this replica, in the form that operators get them."""

import numpy as np

from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.ledger.seats import ENDS, GRANTED, Seat
from commonpool_broker.model import columns as col
from commonpool_broker.model.inquiries import Selection
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.admin.wording import by_urgency

# With the longest names and many resources, a full page would pass a client's limit on messages.
_PAGE_BYTES = 1 << 20


def select(pool: Pool, selection: Selection, now: float) -> admin.ListMembersResponse:
    """This replica's part of a list. Its `next_page_token` is the first id that was left out."""
    most, start = selection
    if start is None:
        return _describe(pool, _largest(pool, most), now)
    by_id: dict[str, Seat] = {}
    for seat in pool.ledger.seats.each:
        badge = seat.badge
        if badge and badge.id >= start and (badge.id not in by_id or seat in pool.roster.members):
            by_id[badge.id] = seat
    ids = sorted(by_id)
    page = _describe(pool, [by_id[each] for each in ids[:most]], now)
    page.next_page_token = ids[most] if len(ids) > most else ""
    return _within_size(page)


def merge(
    pool: Pool, parts: list[admin.ListMembersResponse], selection: Selection
) -> admin.ListMembersResponse:
    """One list from the replicas' parts. A member that is moving can be in two of them."""
    found = (member for part in parts for member in part.members)
    by_id = {member.id: member for member in sorted(found, key=lambda member: member.connected)}
    if selection.start is None:
        members = by_urgency(by_id.values(), dict(zip(pool.rules.names, _sizes(pool), strict=True)))
        return admin.ListMembersResponse(members=members[: selection.most])
    ids = sorted(by_id)
    left_out = [part.next_page_token for part in parts if part.next_page_token]
    token = min([*left_out, *ids[selection.most :]], default="")
    members = [by_id[each] for each in ids if not token or each < token]
    return _within_size(admin.ListMembersResponse(members=members, next_page_token=token))


def _within_size(page: admin.ListMembersResponse) -> admin.ListMembersResponse:
    while page.ByteSize() > _PAGE_BYTES and (half := len(page.members) // 2):
        page.next_page_token = page.members[half].id
        del page.members[half:]
    return page


def _sizes(pool: Pool) -> list[float]:
    return [capacity or 1.0 for capacity in pool.rules.capacity.tolist()]


def _largest(pool: Pool, most: int) -> list[Seat]:
    """The first seats by urgency. This runs for every refresh of the page, so it is vectorised."""
    seats = pool.ledger.seats
    counts = seats.table[:, col.COUNTED].sum(axis=1)
    owes = (counts > seats.table[:, GRANTED]).any(axis=1)
    order = np.lexsort((-(counts / _sizes(pool)).max(axis=1, initial=0), ~owes))
    # One of the seats may be the reserve's, which has no member.
    return [seats.each[i] for i in order[: most + 1].tolist() if seats.each[i].badge][:most]


def _describe(pool: Pool, seats: list[Seat], now: float) -> admin.ListMembersResponse:
    page, names, roster = admin.ListMembersResponse(), pool.rules.names, pool.roster
    lines = pool.ledger.seats.table[[seat.index for seat in seats]]
    counts = lines[:, col.COUNTED].sum(axis=1)
    columns = (counts, counts - lines[:, GRANTED], lines[:, ENDS, 0] + pool.books_time(now) - now)
    for seat, holds, owes, ends in zip(seats, *(each.tolist() for each in columns), strict=True):
        badge = seat.badge
        assert badge is not None
        member = page.members.add(
            id=badge.id,
            tenant=seat.tenant,
            host=badge.host,
            pid=badge.pid or None,
            name=badge.name or None,
            address=badge.address,
            connected=seat in roster.members,
            evicted=badge.id in roster.evictions,
            lease_ends_at=ends,
            holding_since=(any(holds) and badge.holding_since) or None,
            owing_since=(max(owes) > 0 and badge.owing_since) or None,
        )
        for name, count, cut in zip(names, holds, owes, strict=True):
            if count:
                member.holds[name] = count
            if cut > 0:
                member.owes[name] = cut
    return page
