"""Exits, forks and Ctrl-C, in real processes. Leases last an hour, so only leaving frees."""

import signal

import pytest

from commonpool._policy.saved import SavedAgent, dump_slots
from tests.live import eventually

pytestmark = pytest.mark.integration

POOLS = """
pools:
  api: {policy: level, lease: 1h, resources: {requests: 100/s}}
  drained: {policy: level, lease: 1h, resources: {requests: 0/s}}
  cluster: {policy: level, lease: 1h, resources: {cpu: 12}}
  daily: {policy: level, round: 1d, lease: 1h, resources: {cpu: 12}}
  garage: {policy: binary, round: 1d, lease: 1h, resources: {charger: 1, closed: 0}}
"""
SAVED = dump_slots({"van": SavedAgent({"charger": 0.5}, {}, 100.0)})


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


def everything_is_free(client):
    share = client.join("cluster")
    eventually(lambda: share.granted == {"cpu": 12})
    client.slots("garage").hold("charger", timeout=30)


@pytest.mark.parametrize(
    ("ending", "status"), [("pass", 0), ("raise SystemExit(3)", 3), ("1 / 0", 1)]
)
def test_an_exit_without_close_releases_everything(connect, script, ending, status):
    program = script(f"""
        from commonpool import Client

        client = Client()
        client.join("cluster").on_change(lambda granted: None)
        client.slots("garage").hold("charger")
        {ending}
    """)
    assert program.process.wait(60) == status
    everything_is_free(connect())


def test_a_daemon_thread_that_is_waiting_at_exit_ends_quietly(script):
    program = script("""
        import atexit, threading

        atexit.register(lambda: (waiter.join(), print("ended")))
        from commonpool import Client

        waiter = threading.Thread(target=Client().limiter("drained").acquire, daemon=True)
        waiter.start()
    """)
    assert program.finish() == ["ended"]


def test_a_child_joins_anew_and_what_the_parent_holds_stays_the_parent_s(script):
    program = script("""
        import asyncio, os, sys, threading, warnings
        from commonpool import Client
        from commonpool import ClosedError
        from commonpool import aio

        warnings.simplefilter("ignore", DeprecationWarning)
        client = Client()
        share, limiter = client.join("cluster"), client.limiter("api")
        slots = client.slots("garage")
        slot = slots.hold("charger")
        async_limiter = aio.Client().limiter("api")

        def keep_the_locks_busy():
            while True:
                limiter.try_acquire(1e-6), share.granted

        threading.Thread(target=keep_the_locks_busy, daemon=True).start()
        for _ in range(3):
            if pid := os.fork():
                assert os.waitpid(pid, 0)[1] == 0
                continue
            assert threading.active_count() == 1
            limiter.acquire(), limiter.adjust(-1), asyncio.run(async_limiter.acquire())
            assert client.limiter("api") is limiter and client.connected
            for call in (lambda: share.granted, share.wait):
                try:
                    sys.exit(f"{call} gave {call()}")
                except ClosedError as error:
                    assert "belongs to the parent process; join again" in str(error)
            assert slot.lost
            slot.release(), share.leave()
            try:
                sys.exit(f"the parent's slot went to {slots.hold('charger', timeout=0.1)}")
            except TimeoutError as error:
                assert "already holds" not in str(error)
            assert client.join("cluster", want={"cpu": 0}).granted == {"cpu": 0}
            client.close()
            with Client() as own:
                own.limiter("api").acquire()
            print("child")
            sys.exit()
        limiter.acquire()
        print(share.granted, bool(slot.lost))
        try:
            Client().slots("garage").hold("charger", timeout=0.2)
        except TimeoutError:
            print("still the parent's")
    """)
    assert program.finish() == ["child"] * 3 + ["{'cpu': 12.0} False", "still the parent's"]


@pytest.mark.parametrize(
    "first",
    [
        "limiter.try_acquire() or limiter.acquire() is None",
        "limiter.check() is not None",
        "limiter.acquire() is None",
        "limiter.throttled(0) is None",
        "decorated() == 1",
        "slots.hold('charger').token",
        "slots.hold('charger') and slots.average('van')['charger'] > 0.4",
    ],
)
def test_any_call_may_be_the_first_of_a_child_or_grandchild(connect, script, first):
    program = script(f"""
        import os, sys, time, warnings
        from commonpool import Client

        warnings.simplefilter("ignore", DeprecationWarning)
        client = Client()
        saved = {SAVED!r}
        limiter, slots = client.limiter("api"), client.slots("garage", averages=saved)
        decorated = limiter(lambda: 1)
        for _ in range(2):
            if pid := os.fork():
                sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        assert {first}
        while not client.connected:
            time.sleep(0.01)
        print("served")
    """)
    assert program.finish() == ["served"]
    everything_is_free(connect())


@pytest.mark.parametrize("support", [None, "1", "0"])
def test_forks_in_quick_succession_never_hang(script, monkeypatch, support):
    """gRPC can deadlock a fork in one way by default, and in others with this variable set."""
    monkeypatch.delenv("GRPC_ENABLE_FORK_SUPPORT", raising=False)
    if support is not None:
        monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", support)
    program = script("""
        import os, warnings
        from commonpool import Client
        from commonpool import UsageError

        warnings.simplefilter("ignore", DeprecationWarning)
        limiter = Client().limiter("api")
        for number in range(60):
            if os.fork():
                continue
            try:
                if number % 20 == 0:
                    with Client() as own:
                        own.limiter("api").acquire()
                    os.write(1, b"joined\\n")
            except UsageError as error:
                os.write(1, str(error).rpartition("; ")[2].encode() + b"\\n")
            os._exit(0)
        assert [os.wait()[1] for _ in range(60)] == [0] * 60
        limiter.acquire(10)
    """)
    remedy = "unset it, or start processes with spawn"
    assert program.finish() == [remedy if support == "0" else "joined"] * 3


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_child_of_multiprocessing_is_a_new_member_and_releases_at_its_end(
    connect, script, method
):
    program = script(f"""
        import multiprocessing, warnings
        from commonpool import Client

        def work():
            client = Client()
            share = client.join("cluster")
            while abs(share.granted["cpu"] - 6) > 0.012:
                share.wait(0.05)
            client.slots("garage").hold("charger")
            print("half")

        if __name__ == "__main__":
            warnings.simplefilter("ignore", DeprecationWarning)
            share = Client().join("cluster")
            child = multiprocessing.get_context({method!r}).Process(target=work)
            child.start()
            child.join()
            while abs(share.granted["cpu"] - 12) > 0.024:
                share.wait(0.05)
            print("whole")
    """)
    assert program.finish() == ["half", "whole"]
    everything_is_free(connect())


def test_ctrl_c_interrupts_every_wait_and_leaks_nothing(connect, script):
    program = script("""
        import asyncio, signal, socket, threading
        from commonpool import Client
        from commonpool import aio

        signal.signal(signal.SIGINT, signal.default_int_handler)
        client = Client()
        share, limiter = client.join("daily"), client.limiter("drained")
        slots = client.slots("garage")
        slot = slots.hold("charger")
        silent = socket.create_server(("127.0.0.1", 0))
        stranded = Client("127.0.0.1:%d" % silent.getsockname()[1], timeout=3600)

        def wait_for_news():
            while True:
                share.wait()

        async def on_a_loop():
            await aio.Client().slots("garage").hold("charger")

        for wait in (
            limiter.acquire,
            lambda: slots.hold("charger"),
            slot.lost.wait,
            wait_for_news,
            lambda: stranded.join("cluster"),
            lambda: asyncio.run(on_a_loop()),
        ):
            try:
                threading.Timer(0.2, print, ["waiting"]).start()
                wait()
            except KeyboardInterrupt:
                print("interrupted")
        slot.release()
        print(limiter._permits.waiting, "in the queue")
        input()
    """)
    for _ in range(6):
        assert program.read() == "waiting"
        program.process.send_signal(signal.SIGINT)
        assert program.read() == "interrupted"
    assert program.read() == "0 in the queue"
    everything_is_free(connect())
    program.write()
    assert program.finish() == []


def test_every_thread_s_first_try_in_a_child_waits_for_the_join(script):
    program = script("""
        import os, sys, threading, warnings
        from concurrent.futures import ThreadPoolExecutor
        from commonpool import Client
        from commonpool._limiter import callers

        warnings.simplefilter("ignore", DeprecationWarning)
        callers.ANSWER_TIME = 30
        limiter = Client().limiter("api")
        limiter.acquire()
        if pid := os.fork():
            sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        calls = [limiter.try_acquire, limiter.check, lambda: limiter.adjust(1) is None] * 3
        together = threading.Barrier(len(calls))
        with ThreadPoolExecutor(len(calls)) as threads:
            print(sum(threads.map(lambda call: bool((together.wait(), call())[1]), calls)))
    """)
    assert program.finish() == ["9"]


def test_a_child_with_no_broker_is_refused_without_waiting_out_its_timeout(serve, script):
    broker = serve(POOLS)
    program = script(f"""
        import os, sys, warnings
        from commonpool import Client

        warnings.simplefilter("ignore", DeprecationWarning)
        limiter = Client({broker.address!r}, timeout=3600).limiter("api")
        input("joined\\n")
        if pid := os.fork():
            sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        print(limiter.try_acquire(), limiter.check().allowed)
    """)
    assert program.read() == "joined"
    broker.stop()
    program.write()
    assert program.finish() == ["False False"]
