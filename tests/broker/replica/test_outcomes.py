"""The counts of what callers were told, as a replica adds them up."""

import math

import pytest

from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from commonpool.v1 import broker_pb2 as wire
from commonpool_broker.replica.claims import ContractError
from commonpool_broker.replica.outcomes import PoolOutcomes
from tests.broker.server.fleet import Fleet


def add(outcomes, tenant, now=0.0, is_listed=False, **counts):
    tenants = {tenant: TenantSpec()} if is_listed else {}
    spec = PoolSpec("p", "level", (ResourceSpec("r", 1, True, period=60),), tenants=tenants)
    outcomes.add(tenant, wire.Outcomes(**counts), spec, now)


def recent(outcomes, now):
    return {each.tenant: (each.admitted, each.refused) for each in outcomes.recent(["r"], now)}


def test_status_has_five_minutes_and_a_series_stays_for_an_hour_after_its_tenant_has_gone():
    outcomes = PoolOutcomes(1)
    add(outcomes, "a", 0.0, admitted=107, refused=893)
    add(outcomes, "a", 200.0, admitted=5)
    add(outcomes, "silent")
    assert [recent(outcomes, now) for now in (299, 301, 501)] == [
        {"a": (112, 893)},
        {"a": (5, 0)},
        {},
    ]
    left = []
    for seated, now in ((["silent"], 1), ([], 3799), (["a"], 5000), ([], 5001)):
        outcomes.tidy(seated, now)
        left.append(list(outcomes.series))
    assert left == [["a", "silent"], ["a"], ["a"], []]


def test_a_crowd_of_tenants_shares_one_series_and_no_count_is_lost():
    outcomes = PoolOutcomes(1)
    for number in range(1500):
        add(outcomes, f"t{number}", refused=1)
    add(outcomes, "listed", is_listed=True, refused=1)
    counts = {label: series.refused for label, series in outcomes.series.items()}
    assert counts == {f"t{n}": 1 for n in range(50)} | {"(other)": 1450, "listed": 1}
    shown = recent(outcomes, 1.0)
    assert (len(shown), shown["t999"], shown["(other)"]) == (1002, (0, 1), (0, 500))
    outcomes.tidy([], 4000.0)
    assert {label: series.refused for label, series in outcomes.series.items()} == {"(other)": 1450}


@pytest.mark.parametrize(
    "counts",
    [
        {"amounts": [1, 2]},
        {"amounts": [-1]},
        {"amounts": [math.nan]},
        {"amounts": [1e308]},
        {"waited": math.inf},
        {"waits": [1]},
        {"waits": [1] * 11},
    ],
)
def test_counts_that_make_no_sense_change_nothing(counts):
    outcomes = PoolOutcomes(1)
    with pytest.raises(ContractError):
        add(outcomes, "a", admitted=1, **counts)
    assert outcomes.series == {}


def test_the_largest_counts_do_not_break_status():
    outcomes = PoolOutcomes(1)
    for _ in range(2):
        add(outcomes, "a", admitted=2**64 - 1)
    assert recent(outcomes, 0.0) == {"a": (2**64 - 1, 0)}


def test_history_keeps_a_level_that_has_held_since_before_its_span():
    fleet = Fleet()
    client = fleet.add(30)
    fleet.run(100)
    client.leave()
    fleet.add(70)
    fleet.run(250)
    points = fleet.brokers[0].replica.pools["p"].counters.history.points(fleet.now)
    steps = [(point.at > 100, round(point.use[0]), *point.capacity) for point in points]
    assert (steps[0], set(steps[1:])) == ((False, 30, 100), {(True, 70, 100)})


def test_only_a_cause_that_the_pool_could_give_becomes_a_label():
    outcomes = PoolOutcomes(1)
    causes = [("rate", "r", "60/min"), ("rate", "r", "<b>"), ("rate", "x", ""), ("mood", "r", "")]
    refusals = [wire.Refused(reason=a, resource=b, limit=c, count=2) for a, b, c in causes]
    add(outcomes, "a", refused=9, refusals=refusals)
    assert outcomes.series["a"].refusals == {("rate", "r", "60/min"): 4, ("unknown", "", ""): 5}
    with pytest.raises(ContractError, match="more than their refusals"):
        add(outcomes, "a", refused=7, refusals=refusals)
