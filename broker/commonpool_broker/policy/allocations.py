"""What each of this replica's members should hold, given everyone's claims.

Tenants share by weight. Within a tenant, asks that do not fit shrink in proportion, and capacity
that nobody asks for goes to the bids for spare. Targets decide fairness only: the ledger is safe
whatever they are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool_broker.model import columns as f
from commonpool_broker.policy.division import SHAVE, by_weight, into_slots
from commonpool_broker.policy.rules import Rules, Standings
from commonpool_broker.policy.totals import Census


def find_targets(
    rules: Rules, census: Census, capacity: Array, seats: Array, tenant: NDArray[np.intp]
) -> Array:
    """Seats × resources. `tenant` gives each seat's place among this replica's tenants."""
    standings = rules.standings(census.tenants)
    totals = census.totals
    asks = totals[:, f.ASK]
    plain = not (standings.limited or np.count_nonzero(totals[:, f.SPARE]))
    if plain and not rules.hard:
        return seats[:, f.ASK].copy()
    free = np.maximum(capacity - totals[:, f.PARKED].sum(axis=0), 0.0)
    if plain and not np.count_nonzero(asks.sum(axis=0) > free):
        return seats[:, f.ASK].copy()
    targets = np.empty(seats[:, f.ASK].shape)
    for resource, amount in enumerate(free.tolist()):
        own = seats[:, :, resource]
        shares = _tenant_shares(rules, standings, totals[:, :, resource], resource, amount)
        if rules.whole:
            targets[:, resource] = _slots(census, resource, shares, own, tenant)
            continue
        asked, bid = asks[:, resource], totals[:, f.SPARE, resource]
        met = np.where(shares < asked, SHAVE * shares / np.where(asked > 0, asked, 1.0), 1.0)
        spare = SHAVE * np.maximum(shares - asked, 0.0) / np.where(bid > 0, bid, math.inf)
        place = census.places[tenant]
        targets[:, resource] = own[:, f.ASK] * met[place] + own[:, f.SPARE] * spare[place]
    return targets


def _tenant_shares(
    rules: Rules, standings: Standings, totals: Array, resource: int, amount: float
) -> Array:
    weights, least = standings.weights, standings.least[:, resource]
    most = np.maximum(standings.most[:, resource] - totals[:, f.PARKED], 0.0)
    ask, spare = totals[:, f.ASK], totals[:, f.SPARE]
    if rules.whole:
        most = np.minimum(most, ask + spare)
        # A minimum holds even in a round when too few of the tenant's agents won their coin.
        ask = np.maximum(ask, least)
    shares = np.minimum(ask, most)
    if rules.hard:
        shares = by_weight(amount, weights, least, shares)
    # Spare capacity ends at the resource's target, or bids would use up the headroom.
    amount -= rules.capacity[resource] - rules.aim[resource]
    left = amount - shares.sum()
    if left <= 0 or not spare.any():
        return shares
    if rules.whole:
        return by_weight(amount, weights, shares, most)
    room = np.where(spare > 0, np.minimum(most - shares, left), 0.0)
    bids = np.maximum(spare / spare.max(), 1e-12)
    return shares + by_weight(left, bids, np.zeros(spare.size), room)


def _slots(
    census: Census, resource: int, shares: Array, seats: Array, tenant: NDArray[np.intp]
) -> Array:
    totals = census.totals[:, :, resource]
    if shares.size > 1:
        shares = into_slots(shares, totals[:, f.HELD], totals[:, f.SINCE])
    targets = np.zeros(len(seats))
    for own, place in enumerate(census.places.tolist()):
        slots = _hand_down(shares[place], census.cells[:, place, :, resource])[census.own]
        members = tenant == own
        targets[members] = _hand_down(slots, seats[members])
    return targets


def _hand_down(slots: float, claimants: Array) -> Array:
    """Divides a tenant's slots among replicas, or a replica's among seats. Asks come first."""
    ask, spare = claimants[:, f.ASK], claimants[:, f.SPARE]
    held, since = claimants[:, f.HELD], claimants[:, f.SINCE]
    asked, bid = float(ask.sum()), float(spare.sum())
    if slots >= asked + bid:
        return ask + spare
    if ask.size == 1:
        return np.floor([slots + 1e-6])
    if slots < asked:
        return into_slots(ask * (slots / asked), held, since)
    return ask + into_slots(spare * ((slots - asked) / bid), held - ask, since)
