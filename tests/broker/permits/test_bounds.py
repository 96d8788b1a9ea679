"""Stocks, spare permits and a tenant's max, each beside the bound that it must keep.

Unless a test says otherwise, the rate is 10 and the burst 1 s.
"""

import pytest

from commonpool._model.spec import TenantSpec
from commonpool._protocol.draws import Draw
from commonpool_broker.permits.part import Part
from tests.broker.permits.pools import MOMENT, ask, drain, gets, start, taken
from tests.faults import reserve_mutants as mutants
from tests.faults.examples import breaks_with

_CAPPED = {"rate": 100.0, "tenants": {"default": TenantSpec(max={"a": 20})}}


def with_stocks(world, *sizes, replica=0):
    """A limiter for each size, whose tenant has a full stock of one such request."""
    limiters = [world.limiter(replica, f"modest-{n}") for n in range(len(sizes))]
    world.run(0.3)
    for limiter, size in zip(limiters, sizes, strict=True):
        assert gets(limiter, size)
        world.run(1.0)
    world.run(3.5)
    return limiters


def overdraws(limiter, amount):
    """As `gets`, and leaves time for the replica to hear that the permits were spent."""
    is_admitted = gets(limiter, amount)
    limiter.world.run(MOMENT / 5)
    return is_admitted


def keep_calling(limiter, call, amount, gap):
    call({"a": amount})
    limiter.client.at(limiter.client.now + gap, lambda: keep_calling(limiter, call, amount, gap))


def make_busy(limiter):
    """Makes so many tiny calls that the limiter takes a small rate."""
    for _ in range(400):
        limiter.try_acquire({"a": 0.002})
        limiter.world.run(0.003)
    assert limiter.permits.local


def draw_spare(limiter, amount, spare):
    """Sends a draw that asks for that much spare, takes the answer, and gives what came."""
    permits, client = limiter.permits, limiter.client
    draw = Draw([amount], client.now, None, lambda: None)
    draw.spare = [spare]
    permits.draws.ask(draw)
    client.touch()
    assert limiter.world.wait_for(lambda: draw.answer, MOMENT, step=0.002)
    permits.draws.take(draw, client.now)
    client.touch()
    return sum(draw.answer.spare)


@breaks_with(mutants.rule_1_stocks_are_not_used_up)
def test_stocks_are_spent_during_a_debt_only_as_they_are_earned():
    world, large = start(0, written_over=6.0)
    first, second = with_stocks(world, 6, 6)
    assert overdraws(large, 40)
    assert gets(first, 6)
    assert not gets(second, 6)
    world.run(0.3)
    assert gets(second, 6)


@breaks_with(mutants.rule_1_stocks_are_not_used_up)
def test_a_part_in_debt_lends_its_stocks_once():
    world, large = start(0, written_over=6.0)
    modest = with_stocks(world, 3, 3, 3, 3, replica=1)
    assert overdraws(large, 40)
    for limiter in modest:
        ask(limiter, 3, timeout=0.3)
    world.run(0.4)
    assert 3 <= taken(*modest) - 12 <= 9


def test_tenants_that_spend_their_stocks_as_they_fill_do_not_keep_a_debt_from_being_paid():
    world, large = start(0, written_over=6.0, count=1)
    modest = with_stocks(world, 1, 1)
    assert overdraws(large, 40)
    large.client.leave()
    for limiter in modest:
        limiter.saturate({"a": 1.0})
    part = world.pools[0].limiters.reserve.part
    # A quarter of the rate pays the debt of 30, and the stocks that it left.
    assert world.wait_for(lambda: part.permits[0] >= 0, 15.0, step=0.05)


@pytest.mark.parametrize("replica", [0, 1])
def test_a_sibling_that_lives_on_the_stock_does_not_starve_a_larger_request(replica):
    world, emptier, _ = start(0, 1)
    larger, neighbour = with_stocks(world, 1, 1)
    sibling = world.limiter(replica, larger.client.tenant)
    world.run(0.3)
    assert gets(emptier, 10)
    emptier.client.leave()
    for limiter in (larger, sibling, neighbour):
        limiter.saturate({"a": 1.0})
    world.run(5.0)
    ask(larger, 8)
    assert world.wait_for(lambda: any(n == {"a": 8} for _, n in larger.admitted), 4.0, step=0.1)


def test_a_replica_that_starts_later_leaves_the_stocks_too():
    (world,) = start()
    world.shut_down(1, down=7.0)
    [modest] = with_stocks(world, 2)
    world.run(3.0)
    greedy = world.limiter(1)
    world.run(0.3)
    greedy.saturate({"a": 1.0})
    world.run(1.5)
    assert taken(greedy) > 15
    assert gets(modest, 2)


@breaks_with(mutants.rule_2_stocks_refill_lent_room)
def test_stocks_do_not_refill_the_room_of_a_loan():
    world, large = start(0, written_over=6.0)
    slow, quick = with_stocks(world, 8, 8)
    assert overdraws(large, 40)
    slow.pause_at_next_answer(0.9)
    ask(slow, 8)
    world.run(0.85)
    gets(quick, 8)
    world.run(0.1)
    assert (taken(slow), taken(quick)) == (16, 8)


@breaks_with(mutants.rule_3_stocks_stay_when_their_room_changes)
def test_stocks_shrink_with_their_room():
    world, large = start(0, written_over=6.0, count=1)
    first, second = with_stocks(world, 4, 4)
    assert overdraws(large, 40)
    world.override(0, 5)
    world.run(0.3)
    assert gets(first, 4)
    assert not gets(second, 4)


@breaks_with(mutants.rule_3_stocks_stay_when_their_room_changes)
def test_stocks_do_not_come_on_top_of_a_request_that_a_rise_makes_fit():
    world, large = start(0, written_over=6.0, count=1)
    (modest,) = with_stocks(world, 8)
    assert gets(large, 0.1)
    world.run(0.1)
    large.pause_at_next_answer(0.3)
    ask(large, 19)
    world.run(MOMENT)
    world.override(0, 20)
    world.run(0.2)
    gets(modest, 8)
    world.run(0.2)
    assert taken(large) == 19.1


@breaks_with(mutants.rule_4_an_overdraft_leaves_stocks_that_have_no_room)
def test_an_overdraft_leaves_no_more_stocks_than_fit():
    world, large = start(0, written_over=6.0)
    first, second = with_stocks(world, 8, 8)
    assert overdraws(large, 40)
    assert gets(first, 8)
    assert not gets(second, 8)


@breaks_with(mutants.rule_4_an_overdraft_always_leaves_the_stocks)
def test_a_request_that_fits_the_capacity_leaves_no_stocks():
    world, large = start(0, written_over=6.0, count=1)
    world.share(2)
    first, _ = with_stocks(world, 3, 1)
    assert overdraws(large, 10)
    assert not gets(first, 3)


@breaks_with(mutants.rule_4_an_overdraft_always_leaves_the_stocks)
def test_a_crash_loses_a_debt_for_stocks_only_with_savings():
    world, large = start(0, burst=3.0, written_over=6.0)
    assert gets(large, 1)
    (modest,) = with_stocks(world, 28)
    world.run(2.0)
    assert overdraws(large, 60)
    gets(modest, 28)
    world.crash(0)
    world.run(0.5)
    # This gives the tenant a stock on the other replica.
    assert not gets(modest, 28)
    ask(large, 60)
    assert world.wait_for(lambda: taken(large) == 121, 7.0)
    world.run(MOMENT)
    assert not gets(modest, 28)


def test_savings_are_not_lent_while_stocks_may_add_to_the_debt():
    part = Part(1)
    part.permits, part.kept, part.savings = [-30.0], [8.0], [50.0]
    assert part.free_savings == [12.0]


@breaks_with(mutants.rule_4_a_stock_pays_for_an_overdraft)
def test_a_stock_that_a_cut_leaves_larger_than_the_reserve_does_not_overdraw_during_a_debt():
    world, large = start(0, written_over=6.0, count=1)
    modest = with_stocks(world, 8, 8)
    world.override(0, 5)
    world.run(0.3)
    assert overdraws(large, 12)
    assert [overdraws(limiter, 8) for limiter in modest] == [False, False]


@breaks_with(
    mutants.rule_1_spare_permits_stay_in_the_reserve,
    mutants.rule_1_all_spare_permits_that_are_asked_for_are_given,
)
def test_spare_permits_come_out_of_the_reserve():
    world, busy, quiet = start(0, 0, count=1)
    make_busy(busy)
    spare = draw_spare(busy, 1.0, 100.0)
    # The bound is told of them as if callers had spent them at once.
    for _ in range(100):
        world.admit(busy, {"a": (1 + spare) / 100}, {})
    assert spare > 2
    assert drain(quiet, 2) <= 2


def test_a_draw_of_nothing_does_not_take_the_stocks_as_spare():
    world, hostile = start(0, count=1, rate=100.0)
    modest, _ = with_stocks(world, 5, 5)
    make_busy(hostile)
    draw_spare(hostile, 0.0, 1e9)
    assert gets(modest, 5)


@breaks_with(mutants.max_leaves_out_other_replicas_draws, mutants.max_is_full_after_each_write)
def test_replicas_share_one_max():
    world, first, second = start(0, 1, **_CAPPED)
    world.run(1.0)
    assert gets(first, 20)
    world.limiter(0, "other")
    world.limiter(1, "other")
    world.run(0.1)
    assert drain(second, 5) == 0


@breaks_with(mutants.max_forgives_an_overdraft)
def test_a_request_larger_than_the_max_s_bucket_is_paid_for():
    world, limiter = start(0, **_CAPPED)
    ask(limiter, 60)
    ask(limiter, 60)
    world.run(2.9)
    assert taken(limiter) == 60
    world.run(0.2)
    assert taken(limiter) == 120


@breaks_with(mutants.max_fills_at_the_rate_that_members_hold_too)
def test_a_rate_and_draws_that_do_not_wait_share_one_max():
    world, on_loop, quiet = start(0, 0, count=1, **_CAPPED)
    keep_calling(on_loop, on_loop.try_on_loop, 0.2, 0.02)
    world.run(1.0)
    keep_calling(quiet, quiet.try_acquire, 2.0, 0.1)
    world.run(5.0)
    assert min(taken(on_loop), taken(quiet)) > 30


@breaks_with(mutants.max_is_not_charged_for_spare_permits)
def test_spare_permits_come_out_of_the_max():
    world, busy = start(0, count=1, **_CAPPED)
    make_busy(busy)
    spare = draw_spare(busy, 1.0, 100.0)
    world.max_bounds[0].admit(1 + spare, {})
    assert 10 < spare < 20
    assert not gets(busy, 10)


@breaks_with(mutants.max_is_not_charged_for_permits_that_come_with_a_rate)
def test_permits_that_come_with_a_rate_come_out_of_the_max():
    world, quiet = start(0, count=1, **_CAPPED)
    assert gets(quiet, 20)
    on_loop = world.limiter(0, for_loop=True)
    world.run(0.2)
    assert not on_loop.try_on_loop({"a": 10.0})


def test_replicas_that_hear_nothing_of_each_other_each_allow_the_whole_max():
    world, first, second = start(0, 1, **_CAPPED)
    world.run(1.0)
    world.lose(1, "gossip", 1.0)
    assert gets(first, 20)
    assert gets(second, 20)


@pytest.mark.parametrize("size", [20, 50], ids=["whole", "overdraft"])
@pytest.mark.parametrize("replica", [0, 1], ids=["one replica", "two replicas"])
@pytest.mark.parametrize("sibling", ["busy", "waiting", "on a loop", "idle on a loop"])
def test_a_request_for_all_of_a_max_recalls_its_tenant_s_rates(sibling, replica, size):
    world, large = start(0, count=replica + 1, **_CAPPED)
    world._latency = 0.01
    other = world.limiter(replica, for_loop="loop" in sibling)
    world.run(0.3)
    if sibling == "waiting":
        other.saturate({"a": 0.2})
    elif sibling != "idle on a loop":
        keep_calling(
            other, other.try_acquire if sibling == "busy" else other.try_on_loop, 0.2, 0.02
        )
    bucket = other.permits.buckets["a"]
    assert world.wait_for(lambda: bucket.rate, 3.0)
    world.run(1.0)
    for total in (size, 2 * size):
        ask(large, size)
        # Once the rates are back the max fills in a second, or two if a copy of it is in debt.
        assert world.wait_for(lambda total=total: taken(large) == total, 1.3 + replica)
        world.run(size / 20 + 1.0)
    assert sibling == "idle on a loop" or taken(other, since=world.now - 0.5)
