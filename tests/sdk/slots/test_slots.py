"""Slots on real threads, real processes and a real broker."""

import time
from itertools import pairwise

import pytest

from commonpool import CostError, UsageError, WaitTimeoutError
from tests.live import eventually
from tests.sdk.scripts import stopped

POOLS = """
pools:
  daily: {policy: binary, round: 1d, lease: 1h, resources: {charger: 1, bay: 2}}
  quick: {policy: binary, round: 20ms, window: all, resources: {charger: 1}}
  crowded: {policy: binary, resources: {charger: 1}}
  killed: {policy: binary, lease: 2s, resources: {charger: 1}}
  frozen: {policy: binary, lease: 2s, resources: {charger: 1}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


def test_free_slots_come_at_once_where_rounds_last_a_day(connect):
    slots, tokens = connect().slots("daily"), []
    for _ in range(5):
        with slots.hold("charger", timeout=30) as slot:
            assert (bool(slot.recalled), slot.lost.is_set()) == (False, False)
            tokens.append(slot.token)
    assert tokens == sorted(set(tokens))
    with slots.hold("bay", timeout=30) as one, slots.hold("bay", timeout=30) as other:
        assert one.token != other.token


def test_a_timeout_of_zero_takes_a_free_slot(connect):
    slots = connect().slots("daily")

    def attempt():
        try:
            return slots.hold("charger", timeout=0)
        except WaitTimeoutError:
            return None

    eventually(attempt)


def test_a_wait_that_times_out_leaks_nothing(connect):
    first, second, third = (connect().slots("daily") for _ in range(3))
    with first.hold("charger"), pytest.raises(WaitTimeoutError, match=r"'charger' .*wait longer"):
        second.hold("charger", timeout=0.2)
    third.hold("charger", timeout=30)


def test_an_exception_releases_the_slot_and_a_second_release_does_nothing(connect):
    slots = connect().slots("daily")
    with pytest.raises(ZeroDivisionError), slots.hold("charger") as old:
        _ = 1 / 0
    with slots.hold("charger", timeout=30) as new:
        old.release()
        with pytest.raises(WaitTimeoutError):
            connect().slots("daily").hold("charger", timeout=0.2)
        assert not new.lost
    assert not old.recalled.wait()


def test_a_slot_is_recalled_and_never_taken(connect, background):
    with connect().slots("quick").hold() as slot:
        assert not slot.recalled.wait(0.1)
        waiting = background(connect().slots("quick").hold)
        assert slot.recalled.wait(30)
        assert not slot.lost.wait(0.3)
        assert not waiting.done()
    assert waiting.result(30).token > slot.token


def test_time_held_counts_toward_the_agent_and_can_be_saved(connect):
    slots = connect().slots("quick")
    with slots.hold(agent=7):
        eventually(lambda: slots.average("7")["charger"] > 0.5)
        saved = slots.save_averages()
    assert slots.average("another") == {"charger": 0}
    assert connect().slots("quick", averages=saved).average(7)["charger"] > 0
    with pytest.raises(UsageError, match="of kind 'slots', not 'share'"):
        connect().join("quick", averages=saved)


def test_a_bad_cost_fails_its_own_hold_and_no_other(connect):
    client = connect()
    with client.slots("daily").hold("bay") as slot:
        with pytest.raises(CostError, match="decreasing"):
            client.slots("daily", cost=lambda x: -x["bay"]).hold("bay", agent="bad")
        client.slots("daily").hold("bay", timeout=30)
        assert not slot.lost


def test_thirty_clients_share_one_slot_and_none_starves(script):
    """Each holder comes straight back for more until all thirty have had two turns."""
    code = """
        import os, sys, threading, time
        from commonpool import Client

        done, turns = threading.Event(), []

        def contend(name):
            with Client() as client:
                slots, mine = client.slots("crowded"), 0
                while not done.is_set():
                    with slots.hold() as slot:
                        start = time.monotonic()
                        time.sleep(0.002)
                        turns.append(f"{start} {time.monotonic()} {slot.token} {os.getpid()}{name}")
                        if (mine := mine + 1) == 2:
                            served.release()

        served = threading.Semaphore(0)
        threads = [threading.Thread(target=contend, args=(f"-{n}",)) for n in range(10)]
        for thread in threads:
            thread.start()
        for _ in threads:
            served.acquire()
        print("served")
        sys.stdin.read()
        done.set()
        for thread in threads:
            thread.join()
        print(*turns, sep="\\n")
    """
    programs = [script(code) for _ in range(3)]
    assert [program.read() for program in programs] == ["served"] * 3
    for program in programs:
        program.process.stdin.close()
    lines = [line.split() for program in programs for line in program.finish()]
    turns = sorted((float(start), float(end), int(token)) for start, end, token, _ in lines)
    assert len({line[3] for line in lines}) == 30
    for (_, end, token), (start, _, next_token) in pairwise(turns):
        assert end < start
        assert token < next_token


def test_a_killed_holders_slot_is_back_within_a_lease(connect, script):
    holder = script("""
        from commonpool import Client

        print(Client().slots("killed").hold().token)
        input()
    """)
    slots, token = connect().slots("killed"), int(holder.read())
    holder.process.kill()
    killed = time.monotonic()
    assert slots.hold(timeout=30).token > token
    # Two leases, for a busy machine. test_holds.py has the exact time.
    assert time.monotonic() - killed < 4


def test_a_holder_that_wakes_from_a_pause_sees_at_once_that_its_slot_is_lost(connect, script):
    holder = script("""
        from commonpool import Client

        slots = Client().slots("frozen")
        with slots.hold() as slot:
            print(slot.token)
            input()
            print(slot.lost.is_set(), slot.recalled.is_set(), slot.lost.wait())
        print(slots.hold().token)
    """)
    first = int(holder.read())
    with stopped(holder.process):
        second = connect().slots("frozen").hold(timeout=30)
        holder.write()
    assert holder.read() == "True True True"
    second.release()
    assert first < second.token < int(holder.read())
