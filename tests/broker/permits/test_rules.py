"""The five rules of the reserve. Unless a test says otherwise, the rate is 10 and the burst 1 s."""

from tests.broker.permits.pools import MOMENT, ask, drain, gets, start, taken
from tests.faults import reserve_mutants as mutants
from tests.faults.examples import breaks_with


@breaks_with(mutants.rule_1_new_room_comes_full)
def test_a_new_part_of_an_empty_reserve_is_empty():
    world, first = start(0, burst=10.0)
    assert gets(first, 100)
    second = world.limiter(1)
    world.run(0.2)
    assert drain(second, 10) == 0


@breaks_with(mutants.rule_1_lost_books_start_full)
def test_books_that_a_replica_remembers_start_empty():
    world, limiter = start(0, burst=100.0, count=1)
    assert gets(limiter, 1000)
    limiter.client.leave()
    world.run(1.0)
    world.flush()
    limiter = world.limiter(0)
    world.run(0.2)
    world.run(11.0)
    assert drain(limiter, 100) == 0


def test_permits_that_came_with_a_rate_can_be_refunded_once_it_is_recalled():
    (world,) = start(rate=0.01, burst=300.0, count=1)
    limiter = world.limiter(0, for_loop=True)
    world.run(0.3)
    ask(limiter, 3)
    ask(limiter, 1)
    world.run(1.0)
    assert (taken(limiter), limiter.permits.buckets["a"].rate) == (3, 0)
    limiter.adjust({"a": -3})
    world.run(0.3)
    assert taken(limiter) == 4


@breaks_with(mutants.rule_1_what_was_never_drawn_is_refunded)
def test_only_what_was_drawn_is_refunded():
    world, honest, liar = start(0, 0)
    world.brokers[0]._credit = lambda pool, amounts: None
    assert gets(honest, 10)
    world.run(MOMENT)
    liar.permits.draws.adjust([-10.0])
    liar.client.touch()
    world.run(MOMENT)
    assert not gets(honest, 8)


@breaks_with(mutants.rule_2_lent_room_refills)
def test_the_room_of_a_loan_does_not_refill():
    world, slow, quick = start(0, 0)
    slow.pause_at_next_answer(0.8)
    ask(slow, 10)
    world.run(0.75)
    gets(quick, 7)
    world.run(0.2)
    assert (taken(slow), taken(quick)) == (10, 0)


@breaks_with(mutants.rule_2_lent_room_is_given_up_with_its_rate)
def test_the_room_of_a_loan_does_not_go_to_a_new_part():
    world, slow = start(0)
    slow.pause_at_next_answer(0.9)
    ask(slow, 10)
    world.run(MOMENT)
    quick = world.limiter(1)
    world.run(0.8)
    gets(quick, 3)
    world.run(0.2)
    assert (taken(slow), taken(quick)) == (10, 0)


@breaks_with(mutants.rule_2_a_limiter_uses_a_loan_that_has_ended)
def test_a_limiter_that_wakes_after_its_loan_has_ended_draws_again():
    world, slow, quick = start(0, 0)
    slow.pause_at_next_answer(2.2)
    ask(slow, 10)
    world.run(2.1)
    assert gets(quick, 10)
    world.run(0.5)
    assert taken(slow) == 0
    world.run(1.0)
    assert taken(slow) == 10


@breaks_with(mutants.rule_2_a_replica_uses_a_loan_that_has_ended)
def test_a_replica_that_wakes_after_its_loan_has_ended_borrows_again():
    world, here, there = start(0, 1, burst=0.5)
    world.run(1.0)
    sleeper, hear = world.brokers[0], world.brokers[0].notice

    def notice(name, news):
        if any(any(lent.amounts) for lent in getattr(news, "loans", ())):
            del sleeper.notice
            sleeper.pause(1.7)
            # It reads the loan as it wakes, before it looks at any timer.
            world.at(world.now + 1.7 - 1e-6, lambda: hear(name, news))
        else:
            hear(name, news)

    sleeper.notice = notice
    ask(here, 5)
    world.run(1.0)
    # The lender finds out that the sleeper is silent, and then goes by its own part.
    ask(there, 5, timeout=0.4)
    world.run(0.68)
    assert gets(there, 2.4)
    world.run(2.0)
    assert taken(here) == 5


@breaks_with(mutants.rule_3_permits_stay_with_a_part_that_gives_up_their_rate)
def test_permits_go_with_their_rate_to_a_new_part():
    world, first = start(0, burst=10.0)
    second = world.limiter(1)
    world.run(0.3)
    assert drain(first, 25) + drain(second, 25) == 100


@breaks_with(mutants.rule_3_a_rate_that_is_given_up_leaves_its_room_full)
def test_a_part_leaves_the_books_only_the_permits_that_it_has():
    world, first = start(0, burst=10.0)
    for _ in range(2):
        second = world.limiter(1)
        world.run(0.2)
        drain(first, 10)
        second.client.leave()
        world.run(0.2)
    assert drain(first, 10) <= 10


@breaks_with(mutants.rule_3_permits_are_left_though_others_have_used_their_room)
def test_a_part_that_was_taken_and_used_leaves_no_permits():
    world, moves = start(0)
    world.brokers[0].pause(1.6)
    world.hop(moves.client, 1)
    world.run(1.45)
    assert gets(moves, 10)
    moves.client.leave()
    newcomer = world.limiter(0)
    world.run(0.25)
    assert drain(newcomer, 5) == 0


@breaks_with(mutants.rule_3_permits_are_left_though_others_have_used_their_room)
def test_a_row_that_comes_back_after_it_ended_leaves_no_permits():
    world, killed = start(0, timeout=13.0)
    world.hold(0, "writes", 11.6)
    world.kill(killed.client)
    other = world.limiter(1)
    world.run(11.45)
    assert gets(other, 10)
    other.client.leave()
    world.run(0.4)
    newcomer = world.limiter(1)
    world.run(MOMENT)
    assert drain(newcomer, 4) <= 4


@breaks_with(mutants.rule_4_an_overdraft_leaves_no_debt)
def test_an_overdraft_goes_at_once_and_later_requests_wait_out_its_debt():
    world, first, _ = start(0, 1, written_over=6.0)
    ask(first, 60)
    ask(first, 60)
    world.run(5.5)
    assert [at < 0.5 for at, _ in first.admitted] == [True]
    world.run(1.0)
    assert taken(first) == 120


@breaks_with(mutants.rule_4_savings_are_not_used_up)
def test_each_oversized_request_is_saved_for():
    world, first, _ = start(0, 1)
    for _ in range(3):
        ask(first, 40)
    world.run(6.0)
    assert taken(first) == 40
    world.run(6.5)
    assert taken(first) == 120


@breaks_with(mutants.rule_4_a_debt_needs_no_savings)
def test_a_crash_loses_a_debt_only_with_its_savings():
    world, first = start(0, written_over=60.0)
    assert gets(first, 600)
    world.crash(0)
    ask(first, 600)
    world.run(50.0)
    assert taken(first) == 600
    world.run(15.0)
    assert taken(first) == 1200


@breaks_with(mutants.rule_4_savings_are_lent_without_their_debt)
def test_savings_stay_beside_their_debt_when_another_replica_s_ask_comes_late():
    world, second, first = start(0, 1, written_over=60.0)
    world.run(1.0)
    world.hold(0, "gossip", 0.02)
    world.brokers[0].late_gossip = [0.15]
    ask(first, 600)
    world.run(0.005)
    ask(second, 600)
    world.run(0.3)
    assert taken(first) == 600
    world.crash(1)
    world.run(20.0)
    assert taken(second) == 0


@breaks_with(mutants.rule_4_an_overlooked_part_keeps_its_savings)
def test_a_deserted_part_s_savings_do_not_pay_for_a_second_large_request():
    world, moves = start(0, written_over=6.0)
    world.lose(0, "notices", 6.0)
    world.lose(0, "writes", 6.0)
    world.hop(moves.client, 1, lag=6.0)
    for _ in range(2):
        ask(moves, 50)
    world.run(8.0)
    assert taken(moves) == 50
    world.run(6.0)
    assert taken(moves) == 100


@breaks_with(mutants.rule_5_a_part_is_taken_while_a_member_remains)
def test_a_part_stays_with_a_replica_that_has_one_member_left():
    world, stays, moves = start(0, 0)
    world.lose(0, "writes", 6.0)
    world.lose(0, "notices", 6.0)
    world.hop(moves.client, 1, lag=6.0)
    world.run(0.2)
    for limiter in (stays, moves):
        limiter.saturate({"a": 4.0})
    world.run(3.0)
    assert taken(stays) >= 30


@breaks_with(mutants.rule_5_a_part_is_taken_while_it_is_borrowed_from)
def test_a_dead_replica_s_part_is_not_taken_while_its_permits_are_on_their_way():
    world, moves, slow = start(0, 1)
    world.run(1.0)
    slow.pause_at_next_answer(0.9)
    ask(slow, 10)
    world.run(0.02)
    world.crash(0)
    world.hop(moves.client, 1)
    world.run(0.8)
    gets(moves, 2)
    world.run(0.2)
    assert (taken(slow), taken(moves)) == (10, 0)


@breaks_with(mutants.rule_5_a_deserted_replica_keeps_its_part)
def test_a_deserted_replica_gives_its_part_up_before_it_serves_a_newcomer():
    world, moves = start(0)
    world.lose(0, "notices", 5.0)
    world.hop(moves.client, 1, lag=5.0)
    world.run(1.4)
    assert gets(moves, 10)
    newcomer = world.limiter(0)
    world.wait_for(lambda: newcomer.client.member.served, 1.0, step=0.001)
    assert drain(newcomer, 4) == 0


def test_a_waiting_request_does_not_overdraw_a_reserve_that_a_share_has_emptied():
    world, limiter = start(0, count=1, written_over=6.0)
    assert gets(limiter, 10)
    ask(limiter, 10)
    world.share(10)
    world.run(0.5)
    assert taken(limiter) == 10
