import json
import os
import pty
import re
import subprocess
import sys

import psutil
import pytest

from tests.live import command, eventually

pytestmark = pytest.mark.integration

DEMO = [sys.executable, "-m", "commonpool_broker", "demo"]


def test_hard_pools_never_overshoot_and_piped_output_is_plain():
    done = command("demo", "--duration", "3s")
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"web page is at http://127.0.0.1:\d+/$", done.stdout, re.MULTILINE)
    assert "\x1b" not in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert re.search(r"^ +0 s  error: divisible +[\d.]+%", done.stdout, re.MULTILINE)
    for name in ("divisible", "binary"):
        assert re.search(rf"^{name} +[\d,]+ +[\d.]+% +0\.0% +[\d.]+%$", done.stdout, re.MULTILINE)


def test_json_has_each_pool_s_figures():
    pools = json.loads(command("demo", "--duration", "1", "--json").stdout)["pools"]
    assert list(pools) == ["divisible", "binary", "paper"]
    assert set(pools["paper"]) == {"round", "use", "error", "overshoot"}


def test_on_a_terminal_it_draws_and_even_sigkill_leaves_nothing_running():
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    with subprocess.Popen([*DEMO, "--duration", "100"], stdout=theirs, env=env) as demo:
        os.close(theirs)
        shown = b""
        while b"ERROR SO FAR" not in shown:
            shown += os.read(ours, 4096)
        started = psutil.Process(demo.pid).children(recursive=True)
        demo.kill()
    os.close(ours)
    assert len(started) >= 2
    eventually(lambda: not any(map(_alive, started)))


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
