"""`commonpool run`, with real processes, terminals and brokers."""

import contextlib
import itertools
import json
import os
import select
import signal
import subprocess
import sys

import psutil
import pytest

from commonpool import Client, WaitTimeoutError
from commonpool_broker.cli import main
from tests.certificates import Authority
from tests.live import command, eventually
from tests.redis_servers import Server, free_port

slow = pytest.mark.integration
RUN = [sys.executable, "-m", "commonpool_broker", "run"]
# A worker that only KILL ends, under a shell that waits for it. Both note a TERM.
STUBBORN = """
trap 'echo shell >> termed' TERM
sh -c 'trap "echo worker >> termed" TERM; echo $$ > pid; while :; do sleep 0.05; done' &
while :; do wait; done 2> /dev/null
"""
UNTIL_TOLD = "echo $$ > pid; until [ -e finish ]; do sleep 0.02; done"
# Notes each signal as it is delivered, until there is a file named `finish`.
COUNTER = """
import os, select, signal, sys
queue, bell = os.pipe()
os.set_blocking(bell, False)
signal.set_wakeup_fd(bell)
for name in "HUP INT QUIT TERM USR1 USR2 ALRM WINCH".split():
    signal.signal(signal.Signals["SIG" + name], lambda *_: None)
with open("pid", "w") as file:
    print(os.getpid(), file=file)
while not os.path.exists("finish"):
    if select.select([queue], [], [], 0.02)[0]:
        with open("signals", "a") as file:
            print(signal.Signals(os.read(queue, 1)[0]).name[3:], file=file)
"""
_names = (f"pool{number}" for number in itertools.count())


def binary(lease="1h", **more):
    return {"policy": "binary", "round": "100ms", "lease": lease, "resources": {"gpu": 1}} | more


def config(**pools):
    return json.dumps({"pools": pools})


@pytest.fixture(scope="module")
def broker(serve_for_module):
    # With a lease of an hour, a slot that comes free in a test was released and did not lapse.
    return serve_for_module(
        config(
            **{f"pool{number}": binary() for number in range(40)},
            timed=binary(max_hold="10s"),
            killed=binary("4s"),
            stopped=binary("4s"),
            several=binary(resources={"gpu": 4, "licence": 1}),
            rate={"policy": "level", "resources": {"requests": "5/s"}},
        )
    )


@pytest.fixture
def pool():
    return next(_names)


@pytest.fixture
def client(broker):
    with Client(broker.address, timeout=30) as client:
        yield client


@pytest.fixture(autouse=True)
def _own_folder_and_patient_joins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COMMONPOOL_TIMEOUT", "30")


@pytest.fixture
def spawn():
    """Starts a process in a session of its own, all of which is killed after the test."""
    started = []

    def spawn(*words, **options):
        options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE} | options
        started.append(subprocess.Popen(words, start_new_session=True, text=True, **options))
        return started[-1]

    yield spawn
    for process in started:
        with process:
            for pid in psutil.pids():
                with contextlib.suppress(OSError):
                    if os.getsid(pid) == process.pid:
                        os.kill(pid, signal.SIGKILL)


@pytest.fixture
def start(spawn):
    return lambda broker, *words, **options: spawn(
        *RUN, "--broker", broker.address, *words, **options
    )


def run(broker, *words, env=None, **options):
    env = {"COMMONPOOL_BROKER": broker.address, "COMMONPOOL_TIMEOUT": "30"} | (env or {})
    return command("run", *words, env=env, **options)


def lines(name):
    try:
        with open(name) as file:
            return file.read().split()
    except FileNotFoundError:
        return []


def started(folder="."):
    """The process that wrote its number to `pid`."""
    return psutil.Process(int(eventually(lambda: lines(f"{folder}/pid"), seconds=60)[0]))


def finish(folder="."):
    open(f"{folder}/finish", "w").close()


def is_dead(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def watchdogs(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [child] * any(word.endswith("watchdog.py") for word in child.cmdline())
    return found


def is_free(client, pool):
    with client.slots(pool).hold(timeout=30):
        return True


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("gpus", "no command to run"),
        ("gpus --", "no command to run"),
        ("gpus ls -l", "end the line with -- and the command"),
        ("-- true", "required: POOL"),
        ("gpus --nice -- true", "unrecognized arguments: --nice"),
        ("gpus --wait soon -- true", "length of time"),
        ("gpus --on-recall TERN -- true", '"TERN" is not a signal'),
        ("gpus --on-recall 0 -- true", '"0" is not a signal'),
        *((f"gpus {word} -- true", "whole number from 1") for word in ("a=0", "a=1.5", "a=", "=2")),
        ("gpus a=\x1b[2J -- true", r'"a=\x1b[2J" is not'),
        ("gpus a --wait 1 a=2 -- true", '"a" is named twice'),
    ],
)
def test_bad_usage_exits_with_2_and_names_the_cause(words, cause, capsys):
    try:
        status = main(["run", *words.split()])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "status"), [("no-such-\x1b", 127), ("./absent", 127), ("./plain", 126), ("/", 126)]
)
def test_a_command_that_cannot_run_is_refused_before_the_wait(name, status, capsys):
    open("plain", "w").close()
    assert main(["run", "gpus", "--broker", "not an address", "--", name]) == status
    said = capsys.readouterr().err
    assert "cannot run" in said
    assert "\x1b" not in said


def test_the_command_gets_its_words_streams_and_token_and_gives_its_status(broker, pool, client):
    with client.slots(pool).hold() as earlier:
        pass
    script = 'cat; echo "$COMMONPOOL_FENCING_TOKEN" "$@"; echo oops >&2; exit 7'
    words = ["--broker=x", "--help", "--", "--wait"]
    done = run(broker, pool, "--", "sh", "-c", script, "sh", *words, input="in\n")
    assert (done.returncode, done.stderr) == (7, "oops\n")
    read, token, *given = done.stdout.split()
    assert (read, given) == ("in", words)
    with client.slots(pool).hold(timeout=30) as later:
        assert earlier.token < int(token) < later.token


@slow
def test_it_loads_none_of_the_broker_s_libraries():
    done = command("run", "--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "grpc" in loaded
    assert not loaded & {"matplotlib", "redis", "rich", "yaml", "prometheus_client"}


@slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("nowhere", "nowhere"),
        ("rate", "policy: binary"),
        ("several gpus", "gpus"),
    ],
)
def test_what_the_pool_cannot_give_is_an_error_and_nothing_runs(broker, words, cause):
    done = run(broker, *words.split(), "--", "echo", "ran")
    assert (done.returncode, done.stdout) == (2, "")
    [said] = done.stderr.splitlines()
    assert cause in said


@slow
def test_it_holds_all_of_several_slots(broker, start, client):
    process = start(
        broker, "several", "gpu=3", "--wait=1m", "licence", "--", "sh", "-c", UNTIL_TOLD
    )
    started()
    slots = client.slots("several")
    with slots.hold("gpu", timeout=30):
        for name in ("gpu", "licence"):
            with pytest.raises(WaitTimeoutError):
                slots.hold(name, timeout=0)
    finish()
    assert process.wait(30) == 0


@slow
def test_tls_a_token_and_a_tenant(serve, tmp_path):
    authority, tokens = Authority(tmp_path / "tls"), tmp_path / "tokens"
    pair = authority.issue("broker")
    tokens.mkdir()
    (tokens / "batch").write_text("a-token-of-enough-length")
    flags = ["--token-dir", tokens, "--tls-cert", pair.cert, "--tls-key", pair.key]
    broker = serve(config(gpus=binary(allow=["batch"])), *flags)
    words = ["gpus", "--ca", authority.path]
    assert run(broker, *words, "--token-file", tokens / "batch", "--", "true").returncode == 0
    token = {"COMMONPOOL_TOKEN": "a-token-of-enough-length"}
    done = run(broker, *words, "--tenant", "other", "--", "true", env=token)
    assert done.returncode == 1
    [said] = done.stderr.splitlines()
    assert "other" in said


@slow
def test_the_command_inherits_what_it_would_from_a_shell(broker, pool, spawn, tmp_path):
    probe = tmp_path / "probe"
    probe.write_text('ls /dev/fd/; grep "^Sig[IB]" /proc/self/status; echo "${LC_CTYPE-unset}"')
    probe.chmod(0o755)
    script = 'trap "" HUP; unset LANG LC_ALL LC_CTYPE; exec 7< /dev/null; exec "$@"'
    plain, wrapped = (
        spawn("sh", "-c", script, "sh", *words, probe, stdout=subprocess.PIPE).communicate()[0]
        for words in ([], [*RUN, "--broker", broker.address, pool, "--"])
    )
    assert "7" in plain.split()
    assert wrapped == plain


@slow
def test_the_status_is_passed_on_with_every_stream_closed(broker, pool, spawn):
    words = [*RUN, "--broker", broker.address, pool, "--", "sh", "-c", "exit 5"]
    assert spawn("sh", "-c", '"$@" <&- >&- 2>&-', "sh", *words).wait(60) == 5


@slow
def test_a_missing_interpreter_gives_127_and_frees_the_slot(broker, pool, client, tmp_path):
    (tmp_path / "job").write_text("#!/no/such/shell\n")
    (tmp_path / "job").chmod(0o755)
    done = run(broker, pool, "--", "./job")
    assert done.returncode == 127
    assert "#! line" in done.stderr
    assert is_free(client, pool)


@slow
@pytest.mark.parametrize(("name", "status"), [("KILL", 137), ("INT", -signal.SIGINT)])
def test_death_by_a_signal_is_passed_on(broker, pool, client, name, status):
    die = f"import os, signal as s; s.signal(2, s.SIG_DFL); os.kill(os.getpid(), s.SIG{name})"
    assert run(broker, pool, "--", sys.executable, "-Sc", die).returncode == status
    assert is_free(client, pool)


@slow
def test_no_slots_in_time_gives_124(broker, pool, client):
    with client.slots(pool).hold():
        done = run(broker, pool, "--wait", "0", "--", "echo", "ran")
    assert (done.returncode, done.stdout) == (124, "")
    assert f"no 'gpu' from pool '{pool}'" in done.stderr


@slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_the_wait_and_leaves_nothing(broker, pool, client, start, number):
    with client.slots(pool).hold() as slot:
        process = start(broker, pool, "--", "touch", "ran")
        assert slot.recalled.wait(60)
        children = psutil.Process(process.pid).children()
        process.send_signal(number)
        assert process.communicate(timeout=30)[1] == ""
        assert process.returncode == -number
    assert children
    eventually(lambda: all(map(is_dead, children)))
    assert not os.path.exists("ran")
    assert number == signal.SIGKILL or is_free(client, pool)


@slow
def test_each_signal_arrives_once_and_the_slot_stays_held(broker, pool, client, start):
    process = start(broker, pool, "--", sys.executable, "-Sc", COUNTER)
    started()
    names = ["HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "ALRM", "WINCH"]
    for name, send in zip(names, itertools.cycle([os.kill, os.killpg])):
        send(process.pid, signal.Signals[f"SIG{name}"])
        eventually(lambda name=name: name in lines("signals"))
    with pytest.raises(WaitTimeoutError):
        client.slots(pool).hold(timeout=0.3)
    finish()
    assert process.wait(30) == 0
    assert lines("signals") == names


@slow
def test_a_command_is_stopped_at_max_hold(broker, client):
    done = run(broker, "timed", "--", "sleep", "600")
    assert done.returncode != 0
    assert "has had its slots for the max_hold of pool 'timed'" in done.stderr
    assert is_free(client, "timed")


@slow
def test_a_recall_sends_the_chosen_signal_once(broker, pool, client, start):
    process = start(broker, pool, "--on-recall", "usr1", "--", sys.executable, "-Sc", COUNTER)
    started()
    waiter = start(broker, pool, "--", "true")
    eventually(lambda: lines("signals"), seconds=60)
    with pytest.raises(WaitTimeoutError):
        client.slots(pool).hold(timeout=0.3)
    assert waiter.poll() is None
    finish()
    assert (process.wait(30), waiter.wait(30)) == (0, 0)
    assert lines("signals") == ["USR1"]


@slow
def test_what_the_command_leaves_behind_ends_before_the_release(broker, pool, client, start):
    worker = f"trap 'echo worker >> termed' TERM; {UNTIL_TOLD}"
    script = 'sh -c "$0" & until [ -s pid ]; do sleep 0.02; done; exit 3'
    process = start(broker, pool, "--", "sh", "-c", script, worker)
    left = started()
    eventually(lambda: lines("termed"))
    with pytest.raises(WaitTimeoutError):
        client.slots(pool).hold(timeout=0.2)
    finish()
    assert is_free(client, pool)
    assert is_dead(left)
    assert process.wait(30) == 3


@slow
def test_a_killed_run_s_command_gets_term_even_from_a_replaced_watchdog(broker, pool, start):
    process = start(broker, pool, "--", sys.executable, "-Sc", COUNTER)
    started()
    [first] = watchdogs(process)
    first.kill()
    [second] = eventually(lambda: [dog for dog in watchdogs(process) if dog != first])
    # The new one has its deadline by the time that a signal is passed on.
    process.send_signal(signal.SIGUSR1)
    eventually(lambda: lines("signals"))
    process.kill()
    eventually(lambda: lines("signals") == ["USR1", "TERM"])
    finish()
    eventually(lambda: is_dead(second))


@slow
def test_a_killed_or_stopped_run_s_command_is_dead_before_the_next_holder(broker, client, start):
    jobs = {}
    for name in ("killed", "stopped"):
        os.mkdir(name)
        jobs[name] = start(broker, name, "--", "sh", "-c", STUBBORN, cwd=name)
    workers = {name: started(name) for name in jobs}
    os.killpg(jobs["killed"].pid, signal.SIGKILL)
    os.killpg(jobs["stopped"].pid, signal.SIGSTOP)
    for name in ("stopped", "killed"):
        with client.slots(name).hold(timeout=60):
            assert is_dead(workers[name]), name
    jobs["stopped"].send_signal(signal.SIGCONT)
    assert jobs["stopped"].wait(30) == 125


@slow
def test_a_lost_replica_stops_the_command_unless_it_can_move_or_keep(serve, spawn):
    pools = config(cut=binary("6s"), moved=binary("6s"), kept=binary("3s", fallback="keep"))
    with Server() as redis:
        # The other replica starts only when all three have joined the first.
        doomed, other = serve(pools, "--redis", redis.url), f"127.0.0.1:{free_port()}"
        both, jobs = f"{doomed.address},{other}", {}
        for name, address in ("kept", doomed.address), ("moved", both), ("cut", doomed.address):
            os.mkdir(name)
            script = STUBBORN if name == "cut" else UNTIL_TOLD
            jobs[name] = spawn(*RUN, "--broker", address, name, "--", "sh", "-c", script, cwd=name)
        workers = {name: started(name) for name in jobs}
        survivor = serve(pools, "--redis", redis.url, "--listen", other)
        assert not is_dead(workers["cut"])
        doomed.process.kill()
        with Client(other, timeout=30) as rival, rival.slots("cut").hold(timeout=60):
            assert is_dead(workers["cut"])
        assert "stopping the command" in jobs["cut"].communicate(timeout=30)[1]
        assert jobs["cut"].returncode == 125
        assert sorted(lines("cut/termed")) == ["shell", "worker"]
        for name in ("moved", "kept"):
            finish(name)
        assert (jobs["moved"].wait(30), jobs["kept"].wait(30)) == (0, 0)
        survivor.stop()


@slow
def test_a_pool_that_is_removed_kills_the_command(serve, start):
    broker = serve(config(gpus=binary(), other=binary()))
    process = start(broker, "gpus", "--", "sh", "-c", STUBBORN)
    worker = started()
    broker.config.write_text(config(other=binary()))
    broker.process.send_signal(signal.SIGHUP)
    assert "are lost" in process.communicate(timeout=30)[1]
    assert process.returncode == 125
    assert is_dead(worker)


class Shell:
    """An interactive shell on a terminal of its own."""

    def __init__(self, spawn, broker, pool):
        self.keyboard, terminal = os.openpty()
        login = "import os; os.login_tty(0); os.execvp('sh', ['sh', '-i'])"
        env = os.environ | {"PS1": "prompt> ", "ENV": "", "COUNTER": COUNTER, "PY": sys.executable}
        env["RUN"] = " ".join([*RUN, "--broker", broker.address, pool, "--"])
        spawn(sys.executable, "-Sc", login, stdin=terminal, env=env)
        os.close(terminal)
        self._screen = ""
        self.expect("prompt> ")

    def type(self, text):
        os.write(self.keyboard, text.encode())

    def expect(self, text):
        def shown():
            while text not in self._screen and select.select([self.keyboard], [], [], 0)[0]:
                self._screen += os.read(self.keyboard, 4096).decode()
            return text in self._screen

        try:
            eventually(shown)
        except AssertionError:
            pytest.fail(f"{text!r} is not in {self._screen!r}")
        self._screen = self._screen.partition(text)[2]


@pytest.fixture
def shell(spawn, broker, pool):
    shell = Shell(spawn, broker, pool)
    yield shell
    os.close(shell.keyboard)


@slow
@pytest.mark.parametrize("pipe", ["", "| (trap '' INT QUIT; cat)"], ids=["alone", "piped"])
def test_ctrl_c_arrives_once_and_ctrl_z_stops_the_job(shell, pipe):
    shell.type(f'$RUN $PY -Sc "$COUNTER" {pipe}\n')
    counter = started()
    assert (os.tcgetpgrp(shell.keyboard) == counter.pid) == (not pipe)
    shell.type("\x03")
    eventually(lambda: lines("signals"))
    shell.type("\x1a")
    shell.expect("prompt> ")
    assert counter.status() == psutil.STATUS_STOPPED
    shell.type("fg; echo status=$?\n")
    eventually(lambda: counter.status() != psutil.STATUS_STOPPED)
    shell.type("\x1c")
    eventually(lambda: "QUIT" in lines("signals"))
    finish()
    shell.expect("status=0")
    assert lines("signals") == ["INT", "QUIT"]


@slow
def test_the_command_of_a_script_reads_the_terminal_and_gives_it_back(shell):
    shell.type("""sh -c '$RUN sed "s/^/got-/;q"; read line; echo after-$line'\n""")
    shell.type("one\n")
    shell.expect("got-one")
    shell.type("two\n")
    shell.expect("after-two")


@slow
def test_a_pager_gets_the_terminal_after_the_command_has_read_it(shell):
    reader = "read line; echo $line; until [ -e finish ]; do sleep 0.02; done"
    pager = "read first; read second < /dev/tty; echo $first-$second"
    shell.type(f"$RUN sh -c '{reader}' | sh -c '{pager}'\n")
    shell.type("one\ntwo\n")
    shell.expect("one-two")


@slow
def test_a_background_job_that_reads_stops_until_it_is_brought_forward(shell):
    shell.type("$RUN sh -c 'echo $$ > pid; sed \"s/^/got-/;q\"' &\n")
    front = started().parent()
    eventually(lambda: front.status() == psutil.STATUS_STOPPED)
    shell.type("fg\n")
    eventually(lambda: front.status() != psutil.STATUS_STOPPED)
    shell.type("one\n")
    shell.expect("got-one")
