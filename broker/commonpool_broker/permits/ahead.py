"""What a refused request's retry would be behind, if nobody else called meanwhile.

A queue counts only as far as every limit lets it go before its callers give up. Charges never give
up, and quotas have counted those already.
"""

from typing import NamedTuple

from commonpool_broker.model.amounts import Amounts, at_least_zero, minus, plus
from commonpool_broker.permits.peers.supply import Supply
from commonpool_broker.permits.queue import Request
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.state import ReserveState


class Ahead(NamedTuple):
    """Amounts that others get first."""

    #: The waiting callers of the request's tenant, and those of all tenants.
    own: Amounts
    all: Amounts
    #: With unpaid charges: what comes out of the tenant's max, and out of the pool's rate.
    of_max: Amounts
    of_rate: Amounts


def ahead_of(
    state: ReserveState, allotment: Allotment, supply: Supply, draw: Request, now: float
) -> Ahead:
    """For a request that is not in the queue."""
    tenant, nothing = draw.tenant, state.nothing
    backlogs, lasts = _queues(state, tenant, now)
    waiting = backlogs.pop(tenant, nothing)
    # Each other tenant's first request may go before it, however short its own tenant's queue is.
    firsts = at_least_zero(minus(supply.for_queue(draw), waiting))
    piece, owed = state.charges.piece_of(tenant), state.charges.owed.get(tenant, nothing)
    own = state.maximums.by(tenant, at_least_zero(minus(waiting, piece)), lasts, now)
    queued = own = allotment.by(tenant, own, lasts, now)
    if seconds := state.seconds_of_share(tenant, own):
        for other, backlog in backlogs.items():
            in_its_turns = (rate * seconds for rate in state.view.share_of(other))
            queued = plus(queued, map(min, backlog, in_its_turns))
    in_time = allotment.by("", list(map(min, queued, supply.by(lasts))), lasts, now)
    own = [n * part / (whole or 1.0) for n, part, whole in zip(own, in_time, queued, strict=True)]
    of_rate = plus(piece, map(max, in_time, firsts))
    if not draw.from_stock:
        of_rate = plus(of_rate, state.owed_freely())
    if draw.from_stock or tenant in state.view.maximums:
        of_rate = plus(of_rate, owed)
    return Ahead(own, in_time, plus(plus(own, piece), owed), of_rate)


def _queues(state: ReserveState, tenant: str, now: float) -> tuple[dict[str, Amounts], float]:
    """What each tenant waits for on all replicas, and for how much longer this tenant does."""
    queue = state.queue
    backlogs, lasts = dict(queue.backlogs), queue.lasts(tenant, now)
    for peer in state.peers.each.values():
        for other, first in peer.firsts(now).items():
            backlogs[other] = plus(backlogs.get(other, state.nothing), first.backlog)
            if other == tenant:
                lasts = max(lasts, peer.heard_at + first.lasts - now)
    return backlogs, lasts
