"""Checks a broker's updates, so that a faulty update ends the member and corrupts no state.

Each check raises ValueError. The range checks also reject NaN, for which every comparison is false.
"""

import math

from commonpool.v1 import broker_pb2 as wire


def check_terms(terms: wire.Terms, seated_under: wire.Terms | None) -> None:
    """Checks new terms. `seated_under` is the seat's current terms, or None for a welcome."""
    names = [resource.name for resource in terms.resources]
    if not names or len(set(names)) != len(names):
        raise ValueError("the terms must name each resource once")
    if seated_under is not None and (
        terms.policy != seated_under.policy or names != [r.name for r in seated_under.resources]
    ):
        raise ValueError("the policy or the resources changed under a seat")
    amounts = [terms.round, terms.lease, terms.burst, terms.shrink_time, terms.max_hold]
    amounts += [amount for r in terms.resources for amount in (r.capacity, r.burst)]
    if not (all(0 <= amount < math.inf for amount in amounts) and terms.round and terms.lease):
        raise ValueError("the terms have a capacity or a duration that is out of range")
    if any(math.isnan(value) for r in terms.resources for value in r.parameters.values()):
        raise ValueError("the terms have a parameter that is NaN")


def check_signal(signal: wire.Signal, resources: int) -> None:
    """Checks that either `events` or `levels` has one entry per resource, and the other none."""
    levels = signal.levels
    if (len(signal.events), len(levels)) not in ((resources, 0), (0, resources)):
        raise ValueError("the signal needs one entry per resource")
    if not all(level >= 0 for level in levels):
        raise ValueError("the signal has a level that is negative or NaN")


def check_grant(grant: wire.Grant, resources: int, reports: range) -> None:
    """Checks a grant. `reports` has the sequence numbers of the reports that it may answer."""
    amounts = grant.amounts
    if len(amounts) != resources or not all(0 <= amount < math.inf for amount in amounts):
        raise ValueError("the grant needs one finite amount, 0 or more, per resource")
    if grant.report not in reports or not math.isfinite(grant.lease):
        raise ValueError("the grant's lease is not timed from a report that was sent")
    if len(grant.permits) not in (0, resources) or not all(
        0 <= n < math.inf for n in grant.permits
    ):
        raise ValueError("the grant's permits must be finite and 0 or more, one per resource")
    if not grant.pause >= 0:
        raise ValueError("the grant's pause is negative or NaN")


def check_reserve(news: wire.Reserve) -> None:
    """Checks the reserve's answers."""
    numbers = [*news.remaining, news.allowance_after, *news.allowance, news.pause]
    for answer in news.answers:
        if answer.granted:
            numbers += (answer.queued, answer.retry_after, *answer.spare)
        else:
            numbers += (answer.queued, answer.retry_after, answer.cause.retry_after, *answer.spare)
    if not all(number >= 0 for number in numbers) or math.inf in (*news.allowance, news.pause):
        raise ValueError("the reserve has an amount or a delay that is out of range")
