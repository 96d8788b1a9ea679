"""What a quota's count survives, and what a fault costs. Each rule is taken out once."""

from functools import partial

import pytest

from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec
from commonpool_broker.permits.quotas import accounts
from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.quotas.quota import Quota
from commonpool_broker.permits.quotas.spender import Spender
from tests.broker.permits.pools import drain, gets, longest_gap, taken
from tests.faults.limiter_world import LimiterWorld
from tests.faults.world import POOL

QUOTA, DAY = 1000, 86400.0


def start(*replicas, count=2, rate=1000.0, quota=QUOTA, period=DAY):
    resource = ResourceSpec("a", rate, rate=True, quotas=(QuotaSpec(quota, period),))
    spec = PoolSpec(POOL, "level", (resource,), lease=10.0, round=60.0)
    world = LimiterWorld(spec, replicas=count)
    limiters = [world.limiter(replica) for replica in replicas]
    world.run(0.3)
    return world, *limiters


def spend(limiter, amount):
    assert gets(limiter, amount)
    limiter.world.run(2.5)


@pytest.mark.parametrize("count", [1, 2])
def test_a_clean_restart_costs_nothing(count):
    world, limiter = start(0, count=count)
    spend(limiter, 400)
    for replica in range(count):
        world.shut_down(replica, down=4.0)
        world.run(15.0)
    assert drain(limiter, 50) == 600


@pytest.mark.parametrize("count", [1, 2])
def test_a_crash_costs_what_the_replica_held(count):
    world, limiter = start(0, count=count)
    spend(limiter, 400)
    world.run(40.0)
    world.crash(0, down=1.0)
    world.run(15.0)
    # An idle replica holds 1% of the quota, and keeps up to twice that.
    assert 580 <= drain(limiter, 10) <= 590


@pytest.mark.parametrize("age", [0.0, 200.0])
@pytest.mark.parametrize("loss", ["flush", "fail_over"])
def test_a_replica_puts_back_what_a_dead_one_spent(loss, age):
    world, doomed, survivor = start(0, 1)
    world.snapshot()
    spend(doomed, 300)
    doomed.client.leave()
    spend(survivor, 100)
    world.run(age)
    world.crash(0)
    getattr(world, loss)()
    world.run(15.0)
    world.shut_down(1, down=1.0)
    world.run(15.0)
    assert drain(survivor, 50) == 600


def test_two_histories_are_added_when_a_replica_comes_back_from_before_a_loss():
    world, limiter = start(0)
    spend(limiter, 300)
    world.run(200.0)
    world.brokers[0].pause(250.0)
    world.crash(1, down=0.5)
    world.flush()
    world.run(30.0)
    spend(limiter, 200)
    world.run(240.0)
    assert 450 <= drain(limiter, 50) <= 500


def test_many_restarts_leave_few_tallies():
    world, limiter = start(0, count=1)
    for _ in range(12):
        spend(limiter, 50)
        world.shut_down(0, down=1.0)
        world.run(40.0)
    assert len(world.books[POOL]._documents) <= 6
    assert drain(limiter, 50) == 400


@pytest.mark.parametrize("fault", ["crash", "failover"])
def test_limiters_are_served_through_a_fault_while_much_is_left(fault):
    world, *limiters = start(0, 1, rate=10.0, quota=100_000)
    for limiter in limiters:
        limiter.saturate({"a": 2.0})
    world.run(10.0)
    began = world.now
    if fault == "crash":
        world.crash(0)
    else:
        world.snapshot()
        world.books_away(3.0)
        world.run(3.0)
        world.fail_over()
    world.run_until(began + 16.0)
    assert taken(*limiters, since=began) >= 0.9 * 10 * 16
    assert longest_gap(*limiters, since=began) < 0.7


def race_for_the_last(world, limiters):
    """Neither replica hears of the other, and both are asked for all that is left."""
    spend(limiters[0], 700)
    # The first limiter's want fades, so that each part has permits for one request.
    world.run(10.0)
    for replica in (0, 1):
        world.lose(replica, "notices", 5.0)
    for limiter in limiters:
        limiter.acquire({"a": 200.0}, 3.0)
    world.run(4.0)


def kill_a_busy_limiter(world, limiters):
    """It goes on spending its allowance after its last report."""
    for call in range(300):
        world.at(world.now + call / 100, partial(limiters[0].try_acquire, {"a": 1.0}))
    world.run(2.5)
    assert limiters[0].permits.local
    limiters[0].client.link.up.hold(60.0)
    world.run(0.6)
    world.kill(limiters[0].client, lag=60.0)
    world.run(15.0)


def kill_a_replica_that_has_not_written(world, limiters):
    spend(limiters[0], 300)
    world.lose(0, "writes", 5.0)
    while gets(limiters[0], 10):
        pass
    world.crash(0)
    world.run(15.0)


def lose_the_books_and_restart_one_replica(world, limiters):
    spend(limiters[0], 700)
    world.run(200.0)
    world.crash(1, down=0.2)
    world.flush()
    world.run(15.0)


def rule_1_growth_is_not_fitted(patch):
    def read(self, standing, time):
        free = self.free + self.growth
        real(self, standing, time)
        self.free = free

    real = Quota.read
    patch.setattr(Quota, "read", read)


def rule_3_an_allowance_comes_back_at_the_end_of_its_seat(patch):
    patch.setattr(
        Spender, "end", lambda self, _, now: self.account(self._nothing, self.allowed, now)
    )


def rule_3_a_dead_replica_s_holding_is_forgotten(patch):
    def read(self, stored, now, recovery):
        real(self, stored, now, recovery)
        for name, tally in self._others.items():
            if now >= tally.until:
                self._others[name] = tally._replace(held={})

    real = accounts.Accounts.read
    patch.setattr(accounts.Accounts, "read", read)


def rule_4_nothing_is_put_back(patch):
    def read(self, reply, *arguments):
        if reply.now < reply.recovering_until:
            self.accounts = accounts.Accounts(0)
        real(self, reply, *arguments)

    real = Allotment.read
    patch.setattr(Allotment, "read", read)


EXAMPLES = {
    race_for_the_last: rule_1_growth_is_not_fitted,
    kill_a_busy_limiter: rule_3_an_allowance_comes_back_at_the_end_of_its_seat,
    kill_a_replica_that_has_not_written: rule_3_a_dead_replica_s_holding_is_forgotten,
    lose_the_books_and_restart_one_replica: rule_4_nothing_is_put_back,
}


def total_after(example):
    world, *limiters = start(0, 1)
    example(world, limiters)
    drain(limiters[1], 10)
    return taken(*limiters)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.__name__)
def test_the_quota_holds_and_would_not_without_its_rule(example, monkeypatch):
    assert QUOTA * 0.7 <= total_after(example) <= QUOTA
    EXAMPLES[example](monkeypatch)
    assert total_after(example) > QUOTA
