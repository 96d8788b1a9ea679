"""Whether refusals give the right reason, and the right time to retry."""

import math
import random
from dataclasses import replace

from commonpool._base.customers import Customer
from tests.workloads.generator import HOPELESS, RESOURCE
from tests.workloads.reasons import ReasonJudge

#: Limits whose waits are this many seconds apart refuse for about as long, so either may be named.
CLOSE = 0.1
_PROBES = 8


def truth_of_reasons(workload, calls, reasons):
    """How many refusals there were, how many have the reference's reason, and the same for shadows.

    Where the reference finds no limit short, the refusal was a miss that "nothing idle" counts. Its
    reason is still true if it is the rate, the tenant's max, or a quota that is nearly spent.
    """
    copies = {replace(call, shadowed=False): call for call in calls}
    judged = ReasonJudge(workload.spec, workload.overrides).judge_reasons(copies)
    true = sum(is_true(reasons.get(copies[call]), waits) for call, waits in judged.items())
    shadows = [(a.shadowed, b.shadowed) for a, b in copies.items() if a.shadowed or b.shadowed]
    return len(judged), true, len(shadows), sum(map(all, shadows))


def is_true(reason, waits):
    if reason not in waits or (reason in ("key", "quota") and not waits[reason]):
        return False
    return waits[reason] >= max(waits.values()) - CLOSE


def truth_of_retries(workload, world, limiters):
    """One caller takes, and sometimes charges, until it is refused. It retries early and on time.

    Gives how many refusals it tried, and for how many only the second try succeeded.
    """
    rng, resource = random.Random(workload.seed), workload.spec.resources[0]
    limiter = rng.choice(
        [x for x, t in zip(limiters, workload.processes, strict=True) if t != HOPELESS]
    )
    bucket, key = resource.capacity * workload.spec.burst, "k" * bool(resource.per_key)

    def check(amount):
        told = []
        limiter.check({RESOURCE: amount}, 0.0, told.append, Customer(key))
        while not told:
            world.run(0.001)
        return told[0]

    tried = right = 0
    for _ in range(_PROBES):
        amount = min(bucket * rng.choice((0.1, 0.3, 0.6, 1.0, 1.7)), 4 if key else math.inf)
        while decision := check(amount):
            if rng.random() < 0.2:
                limiter.callers.adjust(limiter.permits.needs(amount * 2), key)
        early, due = world.now + decision.retry_after * 0.8 - 0.1, world.now + decision.retry_after
        too_soon = False
        if early > world.now:
            world.run_until(early)
            too_soon = bool(check(amount))
        world.run_until(max(due, world.now))
        tried, right = tried + 1, right + (not too_soon and bool(check(amount)))
    return tried, right
