"""Runs a workload on the real limiters and on the reference, and compares what they admit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from commonpool_broker.simulation.limiter import WorldLimiter
from commonpool_broker.simulation.reference import Reference
from commonpool_broker.simulation.world import World, WorldClient
from tests.workloads.generator import HOPELESS, MODEST, NEAR, POOL, RESOURCE

#: Of what the reference admits: the least for any workload, and for nine in ten.
LEAST, USUAL = 0.97, 0.99
#: Of a modest tenant's calls.
MODEST_LEAST = 0.98
# The calls begin this long after the limiters join, and on the hour by the books' clock.
_JOINING, _AN_HOUR = 2.0, 3600.0


class Score(NamedTuple):
    """One workload's properties. One that does not apply to it is None."""

    seed: int
    #: Nothing idle: what the limiters admitted, of what the reference did.
    admitted: float
    #: Fair: the part of the modest tenant's calls that were admitted.
    modest: float | None
    #: A refusal is free: what the others got beside the hopeless caller, of what they got without.
    beside_refusals: float | None
    choices: dict

    @property
    def faults(self):
        each = {
            "idle": self.admitted < LEAST,
            "unfair": self.modest is not None and self.modest < MODEST_LEAST,
            "a refusal costs": self.beside_refusals is not None and self.beside_refusals < USUAL,
        }
        return [name for name, failed in each.items() if failed]


class _Network(World):
    """Replicas are near Redis, however far the limiters are."""

    round_trip = NEAR

    def carry(self, sender, receiver, message, deliver):
        is_client = isinstance(sender, WorldClient) or isinstance(receiver, WorldClient)
        self.at(self.now + (self.round_trip if is_client else NEAR) / 2, deliver)


def on_reference(workload):
    """Copies of the calls, each with when it was admitted."""
    calls = [replace(call) for _, call in workload.calls]
    Reference(workload.spec).decide(calls)
    return calls


def on_limiters(workload):
    """The same from the real code, on the simulated clock."""
    world = _Network([workload.spec], replicas=workload.replicas, seed=workload.seed)
    world.round_trip, world.epoch = workload.round_trip, _AN_HOUR - _JOINING
    limiters = [WorldLimiter(world, POOL, tenant) for tenant in workload.processes]
    calls = [replace(call) for _, call in workload.calls]

    def note(call, admitted):
        call.admitted_at = world.now - _JOINING if admitted else None

    for (process, _), call in zip(workload.calls, calls, strict=True):
        world.run_until(_JOINING + call.at)
        limiters[process].acquire(call.amounts, call.wait, partial(note, call), call.key)
    world.run(1 + max((call.wait for call in calls), default=0.0))
    return calls


def total(calls):
    return sum(call.amounts[RESOURCE] for call in calls if call.admitted_at is not None)


def judge(workload):
    ours, theirs = on_limiters(workload), on_reference(workload)
    beside = None
    if HOPELESS in workload.processes:
        beside = _part(total(ours), total(on_limiters(workload.without(HOPELESS))))
    modest = _modest(workload, ours) if _can_protect(workload) else None
    return Score(workload.seed, _part(total(ours), total(theirs)), modest, beside, workload.choices)


def _part(part, whole):
    return part / whole if whole else 1.0


def _modest(workload, calls):
    own = [call for call in calls if call.tenant == MODEST]
    return _part(sum(call.admitted_at is not None for call in own), len(own))


def _can_protect(workload):
    """Whether the bucket can hold a request of each tenant. A pool's quota is not shared out."""
    resource, largest = workload.spec.resources[0], {}
    bucket = resource.capacity * workload.spec.burst
    for _, call in workload.calls:
        if (amount := call.amounts[RESOURCE]) <= bucket:
            largest[call.tenant] = max(amount, largest.get(call.tenant, 0.0))
    return MODEST in largest and sum(largest.values()) <= bucket and not resource.quotas
