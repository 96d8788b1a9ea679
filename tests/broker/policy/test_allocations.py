import numpy as np
import pytest

from benchmarks.experiments import pool
from commonpool._model.spec import TenantSpec
from commonpool_broker.ledger.seats import Seats
from commonpool_broker.model import columns as col
from commonpool_broker.policy.allocations import allocate
from commonpool_broker.policy.rules import Rules
from commonpool_broker.policy.totals import OtherRow, add_up


def seated(members):
    """Each member is a tenant, an ask and perhaps a bid for spare and a parked amount."""
    seats = Seats(1)
    for number, (tenant, *amounts) in enumerate(members):
        seats.add(number, tenant)
        seats.table[-1, [col.ASK, col.SPARE, col.PARKED][: len(amounts)], 0] = amounts
        seats.table[-1, col.SINCE] = number
    return seats


def allocations(spec, *replicas):
    """What each replica works out for its own members, joined in order."""
    rules, each = Rules(spec), [seated(members) for members in replicas]
    rows = [
        OtherRow(n, s.tenants, s.sums(), np.zeros((len(s.tenants), 1))) for n, s in enumerate(each)
    ]
    found = []
    for number, seats in enumerate(each):
        others = rows[:number] + rows[number + 1 :]
        totals = add_up(number, seats.tenants, seats.sums(), others)
        found += allocate(rules, totals, rules.capacity, seats.table, seats.tenant)[:, 0].tolist()
    return found


@pytest.mark.parametrize("policy", ["level", "aimd", "binary"])
@pytest.mark.parametrize(
    ("standing", "members", "expected"),
    [
        (TenantSpec(), [("a", 30), ("b", 40)], [30, 40]),
        (TenantSpec(), [("a", 150), ("a", 50)], [75, 25]),
        (TenantSpec(), [("a", 100), ("b", 100), ("b", 100)], [50, 25, 25]),
        (TenantSpec(3), [("a", 100), ("b", 100)], [75, 25]),
        (TenantSpec(3), [("a", 10), ("b", 100)], [10, 90]),
        (TenantSpec(min={"r1": 80}), [("a", 100), ("b", 100)], [80, 20]),
        (TenantSpec(min={"r1": 80}), [("a", 5), ("b", 100)], [5, 95]),
        (TenantSpec(max={"r1": 20}), [("a", 30), ("a", 10), ("b", 10)], [15, 5, 10]),
        (TenantSpec(max={"r1": 20}), [("a", 0, 0, 15), ("a", 50), ("b", 100)], [0, 5, 80]),
        (TenantSpec(), [("a", 20, 90), ("a", 40, 30)], [50, 50]),
    ],
    ids=[
        "asks that fit",
        "asks shrink in proportion",
        "more members win nothing",
        "weights",
        "an unwanted share is lent",
        "min",
        "an unwanted min is lent",
        "max",
        "what is parked counts",
        "spare goes by bids",
    ],
)
def test_worked_examples(policy, standing, members, expected):
    spec = pool(policy, 100, tenants={"a": standing})
    assert allocations(spec, members) == pytest.approx(expected)


def test_a_soft_pool_grants_every_ask_up_to_a_tenants_max():
    spec = pool("aimd", 100, enforce="soft", tenants={"a": TenantSpec(max={"r1": 20})})
    assert allocations(spec, [("a", 90), ("b", 150)]) == pytest.approx([20, 150])


@pytest.mark.parametrize("policy", ["level", "binary"])
@pytest.mark.parametrize(("ask", "expected"), [(10, 57), (70, 70)])
def test_spare_leaves_the_headroom_that_a_target_asks_for(policy, ask, expected):
    assert allocations(pool(policy, 100, target=0.57), [("a", ask, 90)]) == pytest.approx(
        [expected]
    )


def test_a_min_of_slots_holds_when_the_tenants_agents_lost_their_coins():
    spec = pool("binary", 10, tenants={"a": TenantSpec(min={"r1": 8})})
    assert allocations(spec, [("a", 1, 20), ("b", 10)]) == [8, 2]


@pytest.mark.parametrize("policy", ["level", "binary"])
@pytest.mark.parametrize("seed", range(30))
def test_replicas_together_fill_the_pool_within_every_bound(policy, seed):
    rng = np.random.default_rng(seed)
    capacity, least, most = rng.integers(8, 40), rng.integers(0, 9), rng.integers(0, 15)
    tenants = {
        "a": TenantSpec(rng.uniform(0.1, 5), {"r1": least}),
        "b": TenantSpec(max={"r1": most}),
    }
    spare = 5 if policy == "binary" else 1
    replicas = [
        [(str(rng.choice(list("abc"))), rng.integers(8), rng.integers(spare)) for _ in range(size)]
        for size in rng.integers(1, 6, 3)
    ]
    found = np.array(allocations(pool(policy, capacity, tenants=tenants), *replicas))
    owner, ask, bid = map(np.array, zip(*(m for own in replicas for m in own), strict=True))
    want = ask + bid
    usable = want[owner != "b"].sum() + min(want[owner == "b"].sum(), most)
    assert found.sum() <= capacity
    assert found.sum() == pytest.approx(min(capacity, usable))
    assert ((found >= 0) & (found <= want)).all()
    assert found[owner == "b"].sum() <= most
    assert found[owner == "a"].sum() >= min(least, want[owner == "a"].sum()) - 1e-9
    assert policy == "level" or (found % 1 == 0).all()
