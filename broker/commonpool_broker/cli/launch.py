"""Runs a broker in a process of its own, on free loopback ports, for demos and measurements."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from commonpool._inputs.errors import Failure
from commonpool_broker.cli import main

_PATIENCE = 60.0
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class LocalBroker:
    """Runs `commonpool serve` with this config, if any. It ends whenever this process ends.

    `flags` come last, so they can replace the ports. COMMONPOOL_* variables are not passed on.
    """

    address: str
    metrics: str
    #: The HTTP API's address, if `flags` has --http.
    http: str
    #: The same for --gateway-listen.
    gateway: str
    process: "subprocess.Popen[bytes]"

    def __init__(
        self, config: str, flags: Sequence[str] = (), env: Mapping[str, str] | None = None
    ) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="commonpool-")
        self.config = Path(self._folder.name, "pools.yaml")
        self.config.write_text(config, "utf-8")
        self._flags, self._has_config = flags, bool(config)
        self._env = {k: v for k, v in os.environ.items() if not k.startswith("COMMONPOOL_")}
        self._env.update(env or {})
        #: Everything that the broker has logged, a line each.
        self.log: list[str] = []
        self.address = self.metrics = "127.0.0.1:0"

    def __enter__(self) -> Self:
        try:
            self.start()
            self.wait_until_ready()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Starts the process and waits until it listens. A restart takes the same ports."""
        command = [sys.executable, "-P", "-m", __name__, "serve"]
        command += [str(self.config)] * self._has_config
        command += ["--listen", self.address, "--metrics", self.metrics, "--log-format", "json"]
        command += ["--data-dir", str(self.config.with_name("data")), *self._flags]
        # In its own process session the broker does not get the terminal's Ctrl-C, so our clients
        # can leave before it stops.
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env=self._env,
            start_new_session=True,
        )
        listening, settled = threading.Event(), threading.Event()
        threading.Thread(target=self._read_log, args=(listening, settled), daemon=True).start()
        settled.wait(_PATIENCE)
        if not listening.is_set():
            raise Failure("the broker did not start: " + "\n".join(self.log[-20:]))

    def wait_until_ready(self) -> None:
        """Waits for /readyz to pass."""
        deadline = time.monotonic() + _PATIENCE
        while self.get("/readyz")[0] != 200:
            if time.monotonic() > deadline or self.process.poll() is not None:
                raise Failure("the broker did not become ready: " + "\n".join(self.log[-20:]))
            time.sleep(0.02)

    def get(self, path: str) -> tuple[int, str]:
        """The status and body of one of the broker's web pages, or 0 and the cause of a failure."""
        try:
            with _opener.open(f"http://{self.metrics}{path}", timeout=15) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError as error:
            return 0, str(error)

    def stop(self) -> int:
        """Asks the process to end, waits for it, and gives its exit status."""
        self.process.terminate()
        try:
            self.process.wait(15)
        except subprocess.TimeoutExpired:
            self.process.kill()
        assert self.process.stdin is not None
        self.process.stdin.close()
        return self.process.wait()

    def close(self) -> None:
        """Stops the broker and removes its files."""
        if hasattr(self, "process"):
            self.stop()
        with contextlib.suppress(OSError):
            self._folder.cleanup()

    def _read_log(self, listening: threading.Event, settled: threading.Event) -> None:
        assert self.process.stderr is not None
        with self.process.stderr as lines:
            for line in lines:
                self.log.append(line.decode(errors="replace").rstrip())
                if not listening.is_set() and line.startswith(b"{"):
                    entry = json.loads(line)
                    if "listen" in entry:
                        self.address, self.metrics = entry["listen"], entry["metrics"]
                        self.http, self.gateway = entry.get("http", ""), entry.get("gateway", "")
                        listening.set()
                        settled.set()
        settled.set()


def _end_with_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.exit(main())
