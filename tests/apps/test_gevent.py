"""Programs that gevent has patched. Leases last an hour, so only leaving frees."""

import textwrap

import pytest

pytestmark = pytest.mark.integration

PATCH = "from gevent import monkey; monkey.patch_all()\n"
STARTS = {
    "patched first": PATCH,
    "imported first": "import commonpool\n" + PATCH,
    "app adapts grpc": PATCH + "from grpc.experimental.gevent import init_gevent; init_gevent()\n",
}


def run(app, start, code, **variables):
    """Runs a program that must end well, and gives what it printed."""
    app.start("-W", "ignore", "-c", start + textwrap.dedent(code), **variables)
    assert app.process.wait(90) == 0, app.log
    return app.log


@pytest.mark.parametrize("start", STARTS)
def test_a_program_and_its_children_are_served_and_end_quietly(app, start):
    code = """
        import os, sys, work

        for _ in range(4):
            work.send()
            if not (pid := os.fork()):
                work.send(), work.keep()
                sys.exit()
            assert os.waitpid(pid, 0)[1] == 0
    """
    assert run(app, STARTS[start], code) == ""
    assert len({event["pid"] for event in app.events("keep")}) == 4


def test_grpc_s_own_greenlet_has_ended_at_each_fork(app):
    """If it has not, a child hangs now and then."""
    code = """
        import os
        from grpc._cython import cygrpc

        os.register_at_fork(before=lambda: print(len(cygrpc.g_gevent_pool)))
        import work
        from commonpool._transport import fork

        fork.PATIENCE = 10
        for _ in range(3):
            work.send()
            assert len(cygrpc.g_gevent_pool), "gRPC has miscounted its open channels"
            if not (pid := os.fork()):
                os._exit(7)
            assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7
    """
    assert run(app, PATCH, code).split() == ["0"] * 3


def test_waiting_greenlets_block_no_others_and_do_not_spoil_the_exit(app):
    code = """
        import gevent, work

        work.keep()
        waiting = [gevent.spawn(work.hold), gevent.spawn(work.limiter.acquire, 1e6)]
        gevent.sleep(0.1)
        gevent.spawn(work.send).get()
        assert not any(greenlet.ready() for greenlet in waiting)
    """
    assert run(app, PATCH, code) == ""
    app.assert_the_slot_is_free()


def test_clients_do_not_use_up_gevent_s_ten_threads(app):
    code = """
        import gevent, os
        from commonpool import Client

        limiters = [Client().limiter(os.environ["RATES"]) for _ in range(12)]
        print(gevent.get_hub().threadpool.apply(len, [limiters]))
    """
    assert run(app, PATCH, code) == "12\n"


@pytest.mark.parametrize("support", [{}, {"GRPC_ENABLE_FORK_SUPPORT": "1"}], ids=str)
def test_subprocesses_run(app, support):
    code = """
        import gevent, os, subprocess, work

        # No file that is open here may reach the programs.
        os.dup2(1, 200)
        line = ["sh", "-c", "test ! -e /dev/fd/200"]
        runs = [gevent.spawn(subprocess.call, line) for _ in range(30)]
        assert [run.get() for run in runs] == [0] * 30
        work.send()
    """
    assert "Traceback" not in run(app, PATCH, code, **support)


def test_a_client_from_before_the_patch_says_why_it_cannot_connect(app):
    code = """
        import os
        from commonpool import Client, UnavailableError

        client = Client(timeout=2)
        from gevent import monkey; monkey.patch_all()
        try:
            client.limiter(os.environ["RATES"])
        except UnavailableError as error:
            print(error)
    """
    assert "call patch_all() first" in run(app, "", code)


def test_a_fork_repairs_a_client_from_before_the_patch(app):
    code = """
        import os, sys, work
        from gevent import monkey; monkey.patch_all()

        if not (pid := os.fork()):
            work.send()
            sys.exit()
        assert os.waitpid(pid, 0)[1] == 0
        work.send()
    """
    run(app, "", code)
    assert len({event["pid"] for event in app.events("send")}) == 2
