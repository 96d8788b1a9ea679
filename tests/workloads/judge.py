"""Runs a workload on the real limiters and on the reference, and compares what they admit."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from commonpool._base.customers import Customer
from commonpool._model.key_limits import Override
from commonpool_broker.simulation.limiter import WorldLimiter
from commonpool_broker.simulation.reference import Reference
from commonpool_broker.simulation.world import World, WorldClient
from tests.workloads.generator import HOPELESS, MODEST, NEAR, POOL, RESOURCE, SMALL, URGENT
from tests.workloads.truth import truth_of_reasons, truth_of_retries

#: Of what the reference admits: the least for any workload, and for nine in ten.
LEAST, USUAL = 0.97, 0.99
#: Of a modest tenant's calls.
MODEST_LEAST = 0.98
# The calls begin this long after the limiters join, and on the hour by the books' clock.
JOINING, _AN_HOUR = 2.0, 3600.0


class Score(NamedTuple):
    """One workload's properties. One that does not apply to it is None."""

    seed: int
    #: Nothing idle: what the limiters admitted, of what the reference did.
    admitted: float
    #: Fair: the part of the modest tenant's calls that were admitted.
    modest: float | None
    #: A refusal is free: what the others got beside the hopeless caller, of what they got without.
    beside_refusals: float | None
    #: In order: what urgent calls and small customers got, of what the reference gives them.
    favoured: float | None
    #: Truth: the refusals, and those whose reason is the reference's.
    refusals: int
    true_reasons: int
    #: The admitted calls that either side says a shadow would refuse, and those that both do.
    shadows: int
    true_shadows: int
    #: The times to retry that were tried with no other traffic, and those that proved right.
    retries: int
    true_retries: int
    choices: dict

    @property
    def reasons(self):
        return self.true_reasons / self.refusals if self.refusals else None

    @property
    def faults(self):
        each = {
            "idle": self.admitted < LEAST,
            "unfair": self.modest is not None and self.modest < MODEST_LEAST,
            "a refusal costs": self.beside_refusals is not None and self.beside_refusals < USUAL,
            "out of order": self.favoured is not None and self.favoured < LEAST,
            "false retry_after": self.true_retries < self.retries,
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
    Reference(workload.spec, workload.overrides).decide(calls)
    return calls


def world_of(workload):
    """A world and a limiter for each process, at the time when the calls begin."""
    world = _Network([workload.spec], replicas=workload.replicas, seed=workload.seed)
    world.round_trip, world.epoch = workload.round_trip, _AN_HOUR - JOINING
    limiters = [WorldLimiter(world, POOL, tenant) for tenant in workload.processes]
    # An override has a second to reach every replica.
    world.run_until(JOINING - 1)
    pool = world.brokers[0].replica.pools[POOL]
    for key, given in workload.overrides.items():
        override = Override(given, {}) if isinstance(given, str) else Override("", given)
        pool.overrides.set(key, override, math.inf, "", world.now)
        pool.write_soon(world.now)
        world.brokers[0].replica.on_change(pool)
    world.run_until(JOINING)
    return world, limiters


def on_limiters(workload, reasons=None):
    """The same from the real code, on the simulated clock. `reasons` gets each refusal's."""
    world, limiters = world_of(workload)
    calls = [replace(call) for _, call in workload.calls]

    def note(call, decision):
        if decision:
            call.admitted_at, call.shadowed = world.now - JOINING, decision.shadowed
        elif reasons is not None:
            call.refused_at, reasons[call] = world.now - JOINING, decision.reason

    for (process, _), call in zip(workload.calls, calls, strict=True):
        world.run_until(JOINING + call.at)
        limiters[process].check(
            call.amounts,
            call.wait,
            partial(note, call),
            Customer(call.key, call.plan, call.priority),
        )
    world.run(1.2 + max((call.wait for call in calls), default=0.0))
    return calls


def total(calls):
    return sum(call.amounts[RESOURCE] for call in calls if call.admitted_at is not None)


def judge(workload):
    reasons = {}
    ours, theirs = on_limiters(workload, reasons), on_reference(workload)
    beside = None
    if HOPELESS in workload.processes:
        beside = _part(total(ours), total(on_limiters(workload.without(HOPELESS))))
    modest = _modest(workload, ours) if _can_protect(workload) else None
    truth = (
        *truth_of_reasons(workload, ours, reasons),
        *truth_of_retries(workload, *world_of(workload)),
    )
    admitted = _part(total(ours), total(theirs))
    favoured = _favoured(ours, theirs)
    return Score(workload.seed, admitted, modest, beside, favoured, *truth, workload.choices)


def _favoured(ours, theirs):
    """These are counted in calls, and not if they are too few for 3% to be more than one."""

    def admitted(calls):
        first = (c for c in calls if c.priority == URGENT or c.key.startswith(SMALL))
        return sum(call.admitted_at is not None for call in first if call.wait)

    return admitted(ours) / admitted(theirs) if admitted(theirs) >= 2 / (1 - LEAST) else None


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
