"""Runs the programs in `programs/` under real servers, and checks what their callers got."""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from commonpool import Client
from tests.live import eventually, metric

RATE, BURST = 20, 0.5
_PROGRAMS = Path(__file__).with_name("programs")
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def pools(count, lease):
    """A pools file with that many pairs of a rate and one slot."""
    return "pools:\n" + "".join(
        f"  rates{n}: {{policy: level, lease: {lease}, burst: {BURST}s, "
        f"resources: {{requests: {RATE}/s}}}}\n"
        f"  slots{n}: {{policy: binary, lease: {lease}, resources: {{seat: 1}}}}\n"
        for n in range(count)
    )


class App:
    """One server, with a pair of pools to itself. It and its workers end with the `with` block."""

    def __init__(self, broker, number, folder):
        self.broker, self.folder = broker, folder
        self.rates, self.slots = f"rates{number}", f"slots{number}"
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self, *arguments, pass_fds=(), **variables):
        """Runs Python with these arguments."""
        path = [str(_PROGRAMS), *filter(None, [os.environ.get("PYTHONPATH")])]
        variables |= {"RATES": self.rates, "SLOTS": self.slots, "PYTHONPATH": os.pathsep.join(path)}
        variables |= {"COMMONPOOL_BROKER": self.broker.address, "COMMONPOOL_TIMEOUT": "30"}
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-u", *map(str, arguments)],
                cwd=self.folder,
                # Gunicorn makes its control socket in one of these folders.
                env=os.environ | variables | {"HOME": self.folder, "XDG_RUNTIME_DIR": self.folder},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                text=True,
                pass_fds=pass_fds,
                start_new_session=True,
            )
        self._stack.enter_context(self.process)
        self._stack.callback(self._kill)

    def serve(self, *arguments):
        """Starts a web server, with a listening socket's number in place of `{fd}`."""
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        self._threads = ThreadPoolExecutor(8)
        self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
        fd = listener.fileno()
        self.start("-m", *(word.format(fd=fd) for word in arguments), pass_fds=[fd])
        self.submit = lambda job: self._threads.submit(self.get, job)

    def get(self, job):
        with _opener.open(self._url + job, timeout=90) as response:
            return response.status

    def submit(self, job):
        """Has a job done, and does not wait for it."""
        print(job, file=self.process.stdin, flush=True)

    def do(self, job, times=1):
        """Has a job done that many times at once, and gives those events."""
        before = len(self.events(job))
        for _ in range(times):
            self.submit(job)
        return self.wait_for(job, before + times)[before:]

    def wait_for(self, kind, count=1):
        def are_done():
            assert self.process.poll() is None, self.log
            assert "Traceback" not in self.log, self.log
            return len(self.events(kind)) >= count

        eventually(are_done, 90)
        return self.events(kind)

    def events(self, kind):
        path = self.folder / "events"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event for event in map(json.loads, lines) if event["kind"] == kind]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def members(self):
        """How many connected members each of its two pools has."""
        names = (self.rates, self.slots)
        return [metric(self.broker, "commonpool_members", pool=name) or 0 for name in names]

    def stop(self):
        """Ends it as an operator would, while a worker has the slot. That worker must leave."""
        self.do("keep")
        self.process.terminate()
        self.process.wait(60)
        assert "Traceback" not in self.log, self.log
        self.assert_the_slot_is_free()
        eventually(lambda: self.members() == [0, 0])

    def assert_the_slot_is_free(self):
        with Client(self.broker.address, timeout=30) as client:
            assert client.slots(self.slots).hold(timeout=30).token

    def _kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)


def share_the_pools(app):
    """Checks a first try, the bound and the slot. Gives the processes that did the work."""
    [first] = app.do("attempt")
    assert first["allowed"]
    admitted = [first, *app.do("send", 24)]
    assert_within_the_bound(admitted)
    holds = app.do("hold", 8)
    assert_one_at_a_time(holds)
    return {event["pid"] for event in admitted + holds}


def assert_within_the_bound(admitted):
    """Each call was admitted between its start and its end, so a slow machine cannot fail this."""
    for first, last in itertools.product(admitted, repeat=2):
        began, ended = first["began"], last["ended"]
        inside = sum(began <= each["began"] and each["ended"] <= ended for each in admitted)
        assert inside <= RATE * (max(ended - began, 0) + BURST) + 1e-6


def assert_one_at_a_time(holds):
    for earlier, later in itertools.pairwise(sorted(holds, key=lambda hold: hold["began"])):
        assert earlier["ended"] <= later["began"]
        assert earlier["token"] < later["token"]
