"""The process that owns the embedded Redis server, so that the server ends when the broker does.

The broker runs this file as a script and holds the other end of its standard input. The pipe closes
however the broker ends; the keeper then has the server save and exit, and clears up. Until then it
restarts a server that stops. It reports on standard output, one JSON `[event, detail]` a line:

    up      the server answers; the detail is the path of its socket
    down    the server has stopped; the detail is why
    failed  the first server never answered, and the keeper is leaving; the detail is why

It imports only the standard library, to start fast and stay small.
"""

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

STOP_SECONDS = 15.0

_SEAL = "saved.json"
_LOG = "server.log"
_AOF = "aof"
# A socket's path may take 104 bytes on macOS and 108 on Linux.
_LONGEST_TEMP_DIR = 70
_PR_SET_PDEATHSIG = 1


def write_durably(path: Path, text: str) -> None:
    """Replace a file so that a crash or a power cut leaves either the old text or the new."""
    draft = path.with_name(f"temp-{path.name}")
    with draft.open("w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    _sync(path.parent)


def break_seal(store: Path) -> bool:
    """Whether the data is exactly as a server left it at a clean exit.

    This removes the record of that exit, so it returns True at most once for each exit.
    """
    seal = store / _SEAL
    try:
        sealed = seal.read_bytes() == _inventory(store).encode()
    except FileNotFoundError:
        return False
    seal.unlink()
    _sync(store)
    return sealed


def ask(address: str, command: bytes) -> bytes:
    """The start of the server's reply to `command`, or nothing if it does not answer."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(5)
        connection.connect(address)
        connection.sendall(command + b"\r\n")
        return connection.recv(1 << 16)
    return b""


def _inventory(store: Path) -> str:
    sizes = {file.name: file.stat().st_size for file in (store / _AOF).glob("*")}
    return json.dumps(sizes, sort_keys=True)


def _sync(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _socket_directory(store: Path) -> str:
    for parent in (os.environ.get("TMPDIR", ""), "/tmp", str(store)):
        if os.path.isabs(parent) and len(os.fsencode(parent)) <= _LONGEST_TEMP_DIR:
            with contextlib.suppress(OSError):
                return tempfile.mkdtemp(prefix="commonpool-", dir=parent)
    raise OSError("there is no place for its socket; set TMPDIR to a short, writable path")


def _report(event: str, detail: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), json.dumps([event, detail]).encode() + b"\n")


def _die_with_keeper() -> None:
    """Has the kernel stop the server if the keeper itself is killed. Only Linux offers this."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


class _Keeper:
    def __init__(self, binary: str, store: Path, address: str, lock: int, broker: int) -> None:
        self._binary = binary
        self._store = store
        self._address = address
        self._lock = lock
        self._broker = broker

    def run(self) -> None:
        served = crashed = False
        while True:
            server = self._start()
            answered = False
            while server.poll() is None:
                if not answered and ask(self._address, b"PING").startswith(b"+PONG"):
                    served = answered = True
                    _report("up", self._address)
                if self._broker_left(within=0.1 if answered else 0.005):
                    # An earlier crash may have lost writes, so do not mark the data as intact even
                    # if this server exits cleanly.
                    if self._stop(server) and not crashed and (self._store / _AOF).is_dir():
                        write_durably(self._store / _SEAL, _inventory(self._store))
                    return
            crashed = True
            _report("down" if served else "failed", self._cause(server.returncode))
            if not served or self._broker_left(within=0.05 if answered else 1.0):
                return

    def _start(self) -> "subprocess.Popen[bytes]":
        for leftover in self._store.glob("**/temp-*"):
            leftover.unlink(missing_ok=True)
        settings = {
            "port": "0",
            "unixsocket": self._address,
            "unixsocketperm": "600",
            "appendonly": "yes",
            "appenddirname": _AOF,
            "save": "",
            "loglevel": "warning",
        }
        arguments = [word for key, value in settings.items() for word in (f"--{key}", value)]
        with (self._store / _LOG).open("wb") as log:
            return subprocess.Popen(
                [self._binary, *arguments],
                cwd=self._store,
                # The server refuses to start under a locale that is not installed.
                env=os.environ | {"LC_ALL": "C"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[self._lock],
                preexec_fn=_die_with_keeper,
            )

    def _broker_left(self, within: float) -> bool:
        # A child forked from the broker keeps the pipe open, so the parent is checked as well.
        return bool(select.select([sys.stdin], [], [], within)[0]) or os.getppid() != self._broker

    def _stop(self, server: "subprocess.Popen[bytes]") -> bool:
        """End the server, and say whether all of its writes are on disk."""
        # It exits with status 0 even when a full disk has refused its writes.
        writing = b"aof_last_write_status:ok" in ask(self._address, b"INFO persistence")
        server.terminate()
        try:
            return server.wait(STOP_SECONDS) == 0 and writing
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()
            return False

    def _cause(self, status: int) -> str:
        if status < 0:
            return f"it was ended by signal {-status}"
        log = (self._store / _LOG).read_text(errors="replace")
        said = [line.split(" # ", 1)[-1] for line in log.splitlines() if "WARNING" not in line]
        return " ".join(said[-2:])[:500] or f"it exited with status {status}"


def _main(binary: str, store: str, lock: str, broker: str) -> None:
    # A service manager signals every process at once, and the broker still needs its server.
    # A handler, unlike SIG_IGN, is not passed on to the server.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    directory = None
    try:
        directory = _socket_directory(Path(store))
        _Keeper(binary, Path(store), f"{directory}/redis.sock", int(lock), int(broker)).run()
    except OSError as error:
        _report("failed", str(error))
    finally:
        if directory:
            shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
