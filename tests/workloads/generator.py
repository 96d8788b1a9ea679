"""Makes a pool and its calls from a seed."""

import random
from dataclasses import dataclass, field, replace

from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec, TenantSpec
from commonpool_broker.simulation.reference import Arrival

POOL, RESOURCE = "p", "r"
#: Round trips between a limiter and its replica: in one rack, and from a nearby region.
NEAR, FAR = 0.001, 0.02
#: The tenant that asks for under half of its share, and the one whose calls can never go.
MODEST, HOPELESS = "modest", "hopeless"
#: The priority of the few calls that should go first, and how the keys of small customers begin.
URGENT, SMALL = 1, "small"
# The pool earns at least this many permits in a workload, so that 1% is more than a few calls.
_PERMITS, _SHORTEST = 1000, 20


@dataclass
class Workload:
    """`calls` is in order of time, and has each call's process and the call."""

    seed: int
    spec: PoolSpec
    replicas: int
    round_trip: float
    #: Each process's tenant.
    processes: list[str] = field(default_factory=list)
    calls: list[tuple[int, Arrival]] = field(default_factory=list)
    #: What was chosen, for a person.
    choices: dict = field(default_factory=dict)
    #: By key: a plan's name, or quotas by resource.
    overrides: dict = field(default_factory=dict)

    def without(self, tenant):
        return replace(self, calls=[each for each in self.calls if each[1].tenant != tenant])


def generate(seed, **fixed):
    """Any of the choices below can be fixed by name."""
    rng, choices = random.Random(seed), {}

    def choose(name, *options):
        choices[name] = fixed.get(name, rng.choice(options))
        return choices[name]

    rate, burst = choose("rate", 5, 20, 20, 100, 100, 500), choose("burst", 1.0, 1.0, 1.0, 2.0)
    names = [f"t{n}" for n in range(choose("tenants", 1, 1, 2, 3, 4))]
    if choose("modest", False, True, True) and len(names) > 1:
        names[-1] = MODEST
    tenants = dict.fromkeys(names, TenantSpec())
    if choose("weights", False, True):
        tenants = {name: TenantSpec(weight=rng.choice((1, 2, 3))) for name in names}
    if choose("min", False, False, True):
        tenants[names[-1]] = replace(tenants[names[-1]], min={RESOURCE: 0.4 * rate})
    if choose("max", False, False, False, True):
        tenants[names[0]] = replace(tenants[names[0]], max={RESOURCE: 0.5 * rate})
    limit = choose("limit", None, None, None, None, "quota", "tenant quota", "keys")
    quotas = (QuotaSpec(0.7 * rate * 10, 10.0),)
    if limit == "tenant quota":
        tenants[names[0]] = replace(tenants[names[0]], quotas={RESOURCE: quotas})
    resource = ResourceSpec(
        RESOURCE,
        rate,
        rate=True,
        period=60.0,
        quotas=quotas * (limit == "quota"),
        per_key=(QuotaSpec(10, 10.0),) * (limit == "keys"),
    )
    spec = PoolSpec(POOL, "level", (resource,), burst=burst, tenants=tenants)
    replicas, trip = choose("replicas", 1, 2, 3), choose("round_trip", NEAR, NEAR, NEAR, FAR)
    workload = Workload(seed, spec, replicas, trip, choices=choices)
    choose("shape", "steady", "on and off", "on and off", "hot process")
    choose("spell", 0.5, 2, 5)
    choose("load", 0.5, 0.9, 1.5, 3)
    choose("sizes", "one", "one", "one", "mixed", "mixed", "some overdraw")
    choose("waiting", "none", "none", "all", "some")
    choose("timeout", 0.5, 2.0)
    choose("processes", 2, 6, 20)
    seconds = max(_SHORTEST, _PERMITS / rate)
    _add_traffic(workload, rng, [name for name in names if name != MODEST], seconds)
    if MODEST in names:
        _add_modest(workload, rng, seconds)
    if choose("hopeless", False, False, False, True):
        _add_hopeless(workload, rng, seconds)
    workload.calls.sort(key=lambda each: each[1].at)
    # These have a generator of their own, so that a seed has the same calls with and without them.
    rng = random.Random(f"customers {seed}")
    kinds = choose("customers", None, *CUSTOMERS, *["all"] * 2, "plans", "priorities")
    calls = [call for _, call in workload.calls if call.tenant not in (MODEST, HOPELESS)]
    for kind, add in CUSTOMERS.items():
        if kinds in (kind, "all"):
            add(workload, rng, calls)
    return workload


def share_of(spec, tenant):
    """The least that a tenant is owed, whatever the others ask for."""
    tenants, rate = spec.tenants, spec.resources[0].capacity
    others = sum(t.min.get(RESOURCE, 0.0) for name, t in tenants.items() if name != tenant)
    by_weight = (rate - others) * tenants[tenant].weight / sum(t.weight for t in tenants.values())
    return max(by_weight, tenants[tenant].min.get(RESOURCE, 0.0))


def _wait(workload, rng):
    waiting = workload.choices["waiting"]
    return workload.choices["timeout"] * (
        waiting == "all" or (waiting == "some" and rng.random() < 0.5)
    )


def _add_traffic(workload, rng, names, seconds):
    choices = workload.choices
    rate, shape, bucket = choices["rate"], choices["shape"], choices["rate"] * choices["burst"]
    count = max(choices["processes"], len(names))
    workload.processes += [names[n % len(names)] for n in range(count)]
    waits, at = [_wait(workload, rng) for _ in range(count)], 0.0
    pace = rate * choices["load"] * (2.5 if shape == "on and off" else 1)
    while at < seconds:
        is_on = shape != "on and off" or rng.random() < 0.4
        end, hot = min(at + rng.expovariate(1 / choices["spell"]), seconds), rng.randrange(count)
        while is_on and (at := at + rng.expovariate(pace)) < end:
            process = hot if shape == "hot process" and rng.random() < 0.8 else rng.randrange(count)
            size = 1.0 if choices["sizes"] == "one" else min(rng.lognormvariate(-0.5, 1), rate / 2)
            if choices["sizes"] == "some overdraw" and rng.random() < 0.05 / bucket:
                size = bucket * rng.uniform(1.1, 2)
            key = ""
            if choices["limit"] == "keys":
                # A few keys are spent, and most are not.
                key = f"k{int(rate * 2 * rng.random() ** 2)}"
            call = Arrival(at, workload.processes[process], {RESOURCE: size}, waits[process], key)
            workload.calls.append((process, call))
        at = end


def _add_modest(workload, rng, seconds):
    """It keeps to its pace from each call to the next, since no bucket could serve any clump."""
    first, share = len(workload.processes), share_of(workload.spec, MODEST)
    workload.processes += [MODEST] * rng.choice((1, 3))
    size = 1.0 if workload.choices["sizes"] == "one" else share * rng.choice((0.02, 0.1, 0.4))
    pace, wait, at = share * rng.choice((0.1, 0.3, 0.45)), _wait(workload, rng), 0.0
    while at < seconds:
        process = rng.randrange(first, len(workload.processes))
        workload.calls.append((process, Arrival(at, MODEST, {RESOURCE: size}, wait)))
        at += size / pace * rng.uniform(0.92, 1.5)


def _add_hopeless(workload, rng, seconds):
    process, at = len(workload.processes), 0.0
    workload.processes.append(HOPELESS)
    while (at := at + rng.expovariate(2)) < seconds:
        workload.calls.append((process, Arrival(at, HOPELESS, {RESOURCE: 1e6})))


def _add_plans(workload, rng, calls):
    """Keys have three plans and some change theirs. Two have overrides, and there are shadows."""
    spec, rate = workload.spec, workload.choices["rate"]
    free = (QuotaSpec(10, 10.0), QuotaSpec(4, 5.0, shadow=True))
    pro = (QuotaSpec(30, 10.0), QuotaSpec(45, 20.0), QuotaSpec(20, 10.0, shadow=True))
    resource = replace(spec.resources[0], per_key=free)
    plans = {"pro": {RESOURCE: pro}, "staff": {RESOURCE: ()}}
    workload.spec = replace(spec, resources=(resource,), plans=plans)
    workload.overrides = {"k0": "pro", "k1": {RESOURCE: (QuotaSpec(3, 10.0),)}}
    for call in calls:
        number = int(rate * 2 * rng.random() ** 2)
        changes = number % 2 and call.at > 12
        call.key, call.plan = f"k{number}", ("", "", "pro", "staff", "")[(number + changes) % 5]


def _add_priorities(workload, rng, calls):
    for call in calls:
        call.priority = rng.choices((URGENT, 0, -1), (1, 6, 3))[0] * bool(call.wait)


def _add_fair_keys(workload, rng, calls):
    """One key floods. Keys that have limits already stay as they are."""
    for call in calls:
        call.key = call.key or (f"{SMALL}{rng.randrange(50)}" if rng.random() < 0.15 else "large")


CUSTOMERS = {"plans": _add_plans, "priorities": _add_priorities, "fair keys": _add_fair_keys}
