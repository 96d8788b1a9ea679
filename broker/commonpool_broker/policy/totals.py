"""The whole pool as one replica sees it: its own sums beside the other replicas' rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool_broker.model import columns as f
from commonpool_broker.model.records import Entry, Release, Reply


class Other(NamedTuple):
    """Another replica's row, laid out for this replica's resources."""

    replica: int
    tenants: tuple[str, ...]
    #: The best estimate of its sums, for fairness and for metrics.
    totals: Array
    #: Tenants × resources: the most that its members can hold. Safety rests on this alone.
    booked: Array


class Census(NamedTuple):
    """Replicas and tenants are sorted, so that every replica breaks ties alike."""

    tenants: tuple[str, ...]
    #: Replicas × tenants × fields × resources.
    cells: Array
    #: Tenants × fields × resources.
    totals: Array
    #: This replica's place among the replicas, and its tenants' places among the tenants.
    own: int
    places: NDArray[np.intp]
    #: Tenants × resources.
    booked_elsewhere: Array


def granted(census: Census) -> Array:
    """Tenants × resources: what members may be holding, with a moving member counted once."""
    return census.totals[:, f.HELD] + census.totals[:, f.PARKED]


def read_others(reply: Reply, shape: str, resources: tuple[str, ...]) -> list[Other]:
    """The other rows, less the members that are known to have moved out of them."""
    releases: dict[int, dict[int, Release]] = {}
    for parcel in reply.parcels.values():
        releases.setdefault(parcel.replica, {}).update((r.seat, r) for r in parcel.releases)
    return [
        _read(entry, list(releases.get(entry.row.replica, {}).values()), shape, resources)
        for entry in reply.others
        if entry.row.tenants
    ]


def is_fresh(entry: Entry) -> bool:
    """A serving replica rewrites its row before half of the row's life has gone."""
    return entry.age < entry.left


def take_census(
    replica: int, tenants: tuple[str, ...], totals: Array, others: Sequence[Other]
) -> Census:
    """Puts this replica's sums and the others' together."""
    if not others:
        nothing = np.zeros((len(tenants), totals.shape[2]))
        return Census(tenants, totals[None], totals, 0, np.arange(len(tenants)), nothing)
    names = tuple(sorted(set(tenants).union(*[other.tenants for other in others])))
    place = {name: index for index, name in enumerate(names)}
    replicas = sorted([replica, *[other.replica for other in others]])
    cells = np.zeros((len(replicas), len(names), *totals.shape[1:]))
    cells[:, :, f.SINCE] = math.inf
    booked = np.zeros((len(names), totals.shape[2]))
    for other in others:
        # A slice is several times quicker than a list, and replicas mostly have the same tenants.
        theirs = slice(None) if other.tenants == names else [place[n] for n in other.tenants]
        cells[replicas.index(other.replica), theirs] = other.totals
        booked[theirs] += other.booked
    own, places = replicas.index(replica), np.array([place[n] for n in tenants], dtype=np.intp)
    cells[own, places] = totals
    combined = cells.sum(axis=0)
    cells[:, :, f.SINCE].min(axis=0, out=combined[:, f.SINCE])
    return Census(names, cells, combined, own, places, booked)


def are_same(before: Sequence[Other], after: Sequence[Other]) -> bool:
    """Whether two readings of the other rows would give the same census."""
    return len(before) == len(after) and all(
        (old.replica, old.tenants) == (new.replica, new.tenants)
        and old.totals.tobytes() == new.totals.tobytes()
        and old.booked.tobytes() == new.booked.tobytes()
        for old, new in zip(before, after, strict=True)
    )


def _read(entry: Entry, releases: list[Release], shape: str, resources: tuple[str, ...]) -> Other:
    row = entry.row
    totals = np.zeros((len(row.tenants), f.ROW_FIELDS, len(resources)))
    for index, name in enumerate(resources):
        if name in row.resources:
            totals[:, :, index] = row.totals[:, :, row.resources.index(name)]
    booked = totals[:, f.BOOKED].sum(axis=1)
    if row.shape != shape or not is_fresh(entry):
        # Nobody there answers our signal, and what they hold cannot be cut.
        parked = totals[:, f.HELD] + totals[:, f.PARKED] + totals[:, f.GROWTH]
        totals[:, f.CLAIM] = totals[:, f.HELD] = totals[:, f.GROWTH] = 0
        totals[:, f.PARKED] = parked
        totals[:, f.SINCE] = math.inf
    if releases:
        seats, moved, certain, emptied = _count(entry, releases, resources)
        booked = np.maximum(booked - certain, 0.0)
        booked[emptied] = totals[emptied, f.BOOKED] = 0
        totals[:, f.CLAIM] *= np.maximum(1 - seats / np.maximum(totals[:, f.SEATS], 1), 0)[:, None]
        for field in (f.PARKED, f.HELD, f.ARRIVING):
            taken = np.minimum(totals[:, field], moved)
            totals[:, field] -= taken
            moved -= taken
    return Other(row.replica, row.tenants, totals, booked)


def _count(
    entry: Entry, releases: list[Release], resources: tuple[str, ...]
) -> tuple[Array, Array, Array, NDArray[np.bool]]:
    """By tenant: seats released, what they held, how much of that is surely in the row, and
    whether the row surely has no other seat.
    """
    row = entry.row
    place = {name: index for index, name in enumerate(row.tenants)}
    known = [release for release in releases if release.tenant in place]
    tenant = np.array([place[release.tenant] for release in known], dtype=np.intp)
    holds = np.array([[r.holds.get(name, 0.0) for name in resources] for r in known])
    holds = holds.reshape(len(known), len(resources))
    dropped = set(row.dropped)
    in_row = np.array(
        [row.cleared < r.version <= row.version and r.seat not in dropped for r in known],
        dtype=bool,
    )
    seats, moved, certain = np.zeros((3, len(row.tenants), len(resources)))
    np.add.at(seats, tenant, 1.0)
    np.add.at(moved, tenant, holds)
    np.add.at(certain, tenant[in_row], holds[in_row])
    emptied = np.bincount(tenant[in_row], minlength=len(row.tenants)) >= row.totals[:, f.SEATS, 0]
    return seats, moved, certain, emptied
