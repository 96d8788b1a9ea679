"""Measurements of the policies. `benchmarks.policies` runs them all, and the tests a selection."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.rigs import Direct, Wired
from commonpool import costs
from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.optimum import optimum, total_cost
from commonpool_broker.simulation.scenario import Cohort, Scenario

_RESOURCE_KEYS = ("target", "alpha", "beta", "normalization", "omega", "tau")


class Outcome(NamedTuple):
    """Of time-averaged grants, as parts of the optimum and of capacity."""

    use: float
    error: float
    peak: float


def pool(policy, *capacities, **settings):
    """A pool of resources r1, r2 and so on. A resource's keys apply to each."""
    given = {key: settings.pop(key) for key in _RESOURCE_KEYS if key in settings}
    resources = [ResourceSpec(f"r{n}", float(c), **given) for n, c in enumerate(capacities, 1)]
    return PoolSpec("pool", policy, tuple(resources), **settings)


def _coupled(a, b):
    def gradient(x):
        shared = b * sum(x.values())
        return {name: a * x[name] + shared for name in x}

    return costs.exact(gradient)


_COSTS = {
    "equal": lambda a, b: None,
    "coupled": _coupled,
    "nearly linear": lambda a, b: costs.polynomial({1: 1 + a / 25, 2: b / 100}),
    "power 1.5": lambda a, b: costs.polynomial({1.5: 1 + a / 10}),
    "weights 1:10:100": lambda a, b: costs.weighted(10.0 ** (np.arange(a.size) % 3)),
}


def scenario(spec, kind, agents, members=1, seed=0):
    """Agents with the paper's "separable" or "sum-only" costs, or another kind, in this pool."""
    if kind == "separable":
        return replace(paper.divisible(seed, agents=agents, members=members), pool=spec)
    if kind == "sum-only":
        return replace(paper.binary(agents=agents, members=members), pool=spec)
    drawn = np.random.default_rng(seed).integers(1, [26, 11], (agents, 2))
    parts = np.array_split(drawn, members)
    return Scenario(spec, [Cohort(len(part), _COSTS[kind](*part.T)) for part in parts])


def converge(rig, rounds):
    """How near the averages from the first round come to the optimum."""
    average, best = rig.average(rounds), optimum(rig.scenario)
    return Outcome(average.sum() / best.sum(), rig.scenario.error(average, best), rig.peak)


def rounding_floor(start, rounds):
    """The error of the best schedule there is, where agents hold slots for whole rounds."""
    best = optimum(start) * rounds
    dues = best.sum(axis=0, keepdims=True) if start.cohorts[0].of_sum else best
    distance = 0.0
    for due in dues:
        parts = np.sort(due % 1)[::-1]
        raised = round(parts.sum())
        distance += (1 - parts[:raised]).sum() + parts[raised:].sum()
    return distance / best.sum()


def settle(rig, rounds=60, *, by_cost=False):
    """The last round in which grants are more than 1% from the optimum.

    With nearly linear costs, allocations far apart cost the same. So `by_cost` asks instead for 99%
    use, and for a cost per unit within 0.1% of the least.
    """
    best = optimum(rig.scenario)
    least = total_cost(rig.scenario, best) / best.sum()

    def settled(granted):
        if not by_cost:
            return rig.scenario.error(granted, best) <= 0.01
        used = granted.sum()
        return (
            used >= 0.99 * best.sum() and total_cost(rig.scenario, granted) <= 1.001 * least * used
        )

    return max((n for n, held in enumerate(rig.rounds(rounds), 1) if not settled(held)), default=0)


def rounds_until(rig, amount, rounds=200):
    """How many rounds pass before the last agent holds that much of the first resource."""
    held = enumerate((granted[0, -1] for granted in rig.rounds(rounds)), 1)
    return next((number for number, granted in held if granted >= amount), rounds)


def newcomer(start, warm_up=30):
    """Rounds until one more agent has 90% of its share."""
    rig = Wired(start)
    rig.average(warm_up)
    late = Cohort(1, costs.polynomial({2: 5, 4: 1}))
    share = optimum(replace(start, cohorts=[*start.cohorts, late]))[0, -1]
    rig.join(late)
    return rounds_until(rig, 0.9 * share)


def exodus(spec, warm_up):
    """Rounds until the last of 10 members has 90% of the pool, once the others have left."""
    rig = Wired(scenario(spec, "separable", 10, members=10))
    rig.average(warm_up)
    for group in rig.groups[:9]:
        rig.leave(group)
    return rounds_until(rig, 0.9 * rig.capacity[0])


def churn(start, spells=20):
    """30% of wants change every 20 rounds. Each spell's average meets its own optimum."""
    rng = np.random.default_rng(0)
    agents = start.columns()[-1].stop
    top = np.array([[4 * resource.capacity / agents] for resource in start.pool.resources])

    def wanting(want):
        rows = [dict(zip(start.pool.names, want[:, c], strict=True)) for c in start.columns()]
        cohorts = [replace(c, want=row) for c, row in zip(start.cohorts, rows, strict=True)]
        return replace(start, cohorts=cohorts)

    def draw(count):
        drawn = rng.random((top.size, count))
        return np.round(drawn + 0.2) if start.pool.policy == "binary" else top * drawn

    want = draw(agents)
    rig = Direct(wanting(want))
    served = possible = distance = 0.0
    for _ in range(spells):
        changed = rng.choice(agents, round(0.3 * agents), replace=False)
        want[:, changed] = draw(changed.size)
        now = wanting(want)
        for group, cohort in zip(rig.groups, now.cohorts, strict=True):
            rig.set_want(group, cohort.want)
        average, best = rig.average(20), optimum(now)
        served, possible = served + average.sum(), possible + best.sum()
        distance += now.error(average, best) * best.sum()
    return Outcome(served / possible, distance / possible, rig.peak)


def rivals(policy, capacity=20, *, uneven=False, tenants=None):
    """Tenant "one" has one process and "many" has 20. Each tenant could use the whole pool."""
    spec = pool(policy, capacity, tenants=tenants or {})
    if policy == "binary":
        sizes = [1] * 17 + [5, 20, 100] if uneven else [2] * 20
        many = [Cohort(size, tenant="many") for size in sizes]
        return Scenario(spec, [Cohort(capacity, tenant="one"), *many])
    wants = np.geomspace(capacity * 1e-4, capacity, 20) if uneven else [None] * 20
    many = [Cohort(1, want={"r1": want}, tenant="many") for want in wants]
    return Scenario(spec, [Cohort(1, tenant="one"), *many])


def first_members_part(rig, rounds):
    """The part of the pool that the first member holds, on average."""
    return rig.average(rounds)[0, : rig.groups[0].agents].sum() / rig.capacity[0]


def lend_and_reclaim(policy, replicas=1):
    """A tenant with a min of 80% wants nothing, and then all it can get.

    Gives the other tenant's part of the pool before, and rounds until 95% of the min is back.
    """
    spec = pool(policy, 20, tenants={"owner": TenantSpec(min={"r1": 16})})
    cohorts = [Cohort(20, tenant="guest"), Cohort(20, want={"r1": 0}, tenant="owner")]
    rig = Wired(Scenario(spec, cohorts), replicas=replicas)
    lent = first_members_part(rig, 100)
    rig.set_want(rig.groups[1], {"r1": None})
    held = (granted[0, 20:].sum() for granted in rig.rounds(100))
    return lent, next((n for n, amount in enumerate(held, 1) if amount >= 0.95 * 16), 100)


def comeback(spec, cost=None, idle=1000, after=100):
    """Half of 10 equal agents are idle, and return. Gives their part of the pool after that."""
    rig = Direct(Scenario(spec, [Cohort(5, cost, {"r1": 0}), Cohort(5, cost)]))
    rig.average(idle)
    rig.set_want(rig.groups[0], {"r1": None})
    return first_members_part(rig, after)


def chatter(start, warm_up=1000, rounds=400):
    """Messages a round for each member, up and down together, while no want changes."""
    rig = Wired(start)
    rig.average(warm_up)
    before = rig.world.requests + rig.world.responses
    rig.average(rounds)
    return (rig.world.requests + rig.world.responses - before) / rounds / len(rig.groups)
