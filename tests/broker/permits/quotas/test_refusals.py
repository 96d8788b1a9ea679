"""What `throttled()` does to a pool, with and without `learn`, on the simulator's clock."""

from dataclasses import replace

import pytest

from benchmarks.callers import SimulatedLimiter
from benchmarks.providers import PROVIDERS, keep_calling
from commonpool._model.spec import QuotaSpec
from commonpool_broker.books.memory import MemoryBooks
from commonpool_broker.simulation.world import Alarm, WorldBroker
from tests.broker.permits.quotas.pools import HOUR, POOL, gets, offer, redefine, spec, start, taken

LEARNS = spec(100, learn=True)
slow = pytest.mark.integration


def refuse(limiter, seconds):
    limiter.rates.throttled(seconds, limiter.world.now)
    limiter.world.run(0.05)


def capacities(world):
    return [broker.replica.pools[POOL].rules.capacity[0] for broker in world.brokers]


def rate(limiter, since, seconds):
    return taken(limiter, since=since, until=since + seconds) / seconds


@pytest.mark.parametrize(
    ("policy", "replicas"),
    [
        ("level", 1),
        pytest.param("level", 2, marks=slow),
        pytest.param("aimd", 1, marks=slow),
        pytest.param("aimd", 2, marks=slow),
    ],
)
@pytest.mark.parametrize("waits", [True, False], ids=["waiting", "trying"])
@pytest.mark.parametrize("size", [0.25, 20, 70], ids=["busy", "large", "most of the reserve"])
def test_a_throttled_process_s_part_goes_to_nobody(policy, replicas, waits, size):
    world, ours, neighbour = start(replace(spec(100), policy=policy), 2, replicas=replicas)
    for limiter in (ours, neighbour):
        limiter.saturate(size) if waits else offer(limiter, 130 / size, 40, size)
    world.run(5)
    began, pause = world.now + 1e-6, 5 if size < 1 else 10
    refuse(ours, pause)
    world.run(pause + 2)
    assert rate(ours, began, pause - 1e-3) == 0
    assert rate(neighbour, began, pause) == pytest.approx(50, abs=5 if size < 1 else 20)
    assert rate(ours, began + pause - 1e-3, 2) >= (45 if size < 1 else 30)


def test_a_pause_still_leaves_its_part_to_others():
    world, ours, neighbour = start(spec(100), 2)
    ours.saturate()
    neighbour.saturate()
    world.run(2)
    ours.permits.pause(world.now + 5, world.now)
    world.run(5)
    assert rate(neighbour, world.now - 2, 2) == pytest.approx(100, abs=5)


def test_what_a_throttled_process_leaves_unused_costs_no_quota():
    world, ours, neighbour = start(spec(100, QuotaSpec(400, HOUR)), 2)
    for _ in range(4):
        assert gets(ours, 20)
        world.run(0.3)
    refuse(ours, 10)
    world.run(10)
    neighbour.saturate(20)
    world.run(6)
    assert taken(ours, neighbour) == 400


@pytest.mark.parametrize("replicas", [1, 2])
def test_the_whole_pool_pauses_and_resumes_with_no_burst(replicas):
    world, refused, busy, quiet = start(LEARNS, 3, replicas=replicas)
    busy.saturate()
    world.run(2)
    ends = world.now + 3
    refuse(refused, 3)
    began = world.now
    world.run(1.5)
    newcomers = [SimulatedLimiter(world, POOL, for_loop=True) for _ in range(2)]
    world.run(0.1)
    assert not gets(quiet)
    for limiter in newcomers:
        assert not limiter.try_on_loop()
        limiter.saturate()
    world.run(2.5)
    assert taken(busy, *newcomers, since=began, until=ends) == 0
    assert 75 <= taken(busy, *newcomers, since=ends, until=ends + 1) <= 90


def test_busy_processes_do_not_resume_in_step():
    world, *limiters = start(LEARNS, 4)
    for limiter in limiters:
        offer(limiter, 100, 3, on_loop=True)
    world.run(2)
    refuse(limiters[0], 1)
    stamps = [limiter.permits.buckets["a"].stamp for limiter in limiters[1:]]
    assert 0.005 < max(stamps) - min(stamps) <= 1 / 20


def test_an_unused_reserve_is_empty_when_the_pause_ends():
    world, limiter = start(LEARNS)
    refuse(limiter, 2)
    limiter.saturate(10)
    world.run(2.9)
    assert taken(limiter) == 80


def test_refusals_on_two_replicas_count_once_and_the_longest_pause_holds():
    world, one, other = start(LEARNS, 2, replicas=2)
    one.rates.throttled(20, world.now)
    world.run(0.001)
    for _ in range(5):
        refuse(other, 1)
    assert capacities(world) == [90, 90]
    assert other.permits.paused_until == pytest.approx(one.permits.paused_until, abs=0.01)


def test_a_late_refusal_counts_only_if_the_limiter_has_called_since_the_pause():
    world, one, late = start(LEARNS, 2)
    assert gets(late)
    refuse(one, 1)
    world.run(1.3)
    refuse(late, 0.2)
    assert not gets(late)
    assert gets(one)
    assert capacities(world) == [90]
    world.run(0.2)
    assert gets(late)
    refuse(late, 0.2)
    assert capacities(world) == pytest.approx([90 * 0.65])


def test_the_capacity_grows_back_to_the_file_s_or_an_override_s_and_no_further():
    world, limiter, _ = start(LEARNS, 2, replicas=2)
    refuse(limiter, 1)
    world.run(10)
    assert capacities(world) == pytest.approx([90 + 9 * 0.4] * 2)
    world.run(30)
    assert capacities(world) == [100, 100]
    pool = world.brokers[0].replica.pools[POOL]
    pool.definition.override({"a": 40}, "operator", world.now)
    assert gets(limiter)
    refuse(limiter, 1)
    assert capacities(world) == [36, 36]
    world.run(60)
    assert capacities(world) == [40, 40]


def test_what_was_learned_outlasts_the_books_and_reaches_a_new_replica():
    world, limiter = start(LEARNS)
    refuse(limiter, 60)
    world.books[POOL] = MemoryBooks()
    world.run(15)
    world.brokers[:] = [WorldBroker(world)]
    newcomer = SimulatedLimiter(world, POOL)
    world.run(1)
    assert capacities(world) == [90]
    assert newcomer.permits.paused_until == pytest.approx(limiter.permits.paused_until, abs=0.01)


def test_a_pool_that_is_restarted_after_a_fault_stays_paused():
    world, limiter = start(LEARNS)
    refuse(limiter, 60)
    broker = world.brokers[0]
    successor = broker.replica.restart(broker.replica.pools[POOL], world.now)
    broker.alarms[successor] = Alarm(broker, lambda: broker.poll(successor))
    broker.poll(successor)
    newcomer = SimulatedLimiter(world, POOL)
    world.run(1)
    assert newcomer.permits.paused_until == pytest.approx(limiter.permits.paused_until, abs=0.01)


def test_turning_learn_off_restores_the_capacity():
    world, limiter, other = start(LEARNS, 2, replicas=2)
    refuse(limiter, 0.1)
    assert capacities(world) == [90, 90]
    redefine(world, spec(100))
    world.run(0.5)
    refuse(limiter, 5)
    assert capacities(world) == [100, 100]
    assert gets(other)


@pytest.mark.parametrize(
    ("kind", "allowed", "exact", "reply"),
    [
        ("sliding", 30, False, 0.005),
        pytest.param("fixed", 30, False, 0.3, marks=slow),
        pytest.param("bucket", 60, True, 0.3, marks=slow),
        pytest.param("sliding", 60, True, 0.005, marks=slow),
    ],
)
def test_five_processes_settle_at_what_the_provider_allows(kind, allowed, exact, reply):
    world, *limiters = start(LEARNS, 5)
    provider = PROVIDERS[kind](allowed)
    for limiter in limiters:
        keep_calling(limiter, provider, reply=reply, exact=exact)
    world.run(50)
    served, refused = provider.score(20.5, 50.5)
    assert served >= 0.85 * allowed
    assert refused <= 0.02
