"""Runs what a container would as a local process, with only its paths, hosts and ports changed."""

import contextlib
import os
import re
import signal
import ssl
import subprocess
import sys

import httpx

from tests.live import eventually
from tests.redis_servers import _TETHER, HOST, free_port

_web = httpx.Client(timeout=30, trust_env=False, headers={"Connection": "close"})


def get(url):
    """The status and the body, or 0 and the cause."""
    try:
        response = _web.get(url)
    except httpx.TransportError as error:
        return 0, str(error)
    return response.status_code, response.text


def take_permit(address, pool, token=None, tls=None, **fields):
    """Calls the HTTP API, and gives the status. `tls` is a CA, and then any certificate and key."""
    context = ssl.create_default_context(cafile=tls[0]) if tls else True
    if tls and tls[1:]:
        context.load_cert_chain(*tls[1:])
    return httpx.post(
        f"{'https' if tls else 'http'}://{address}/v1/pools/{pool}/permits",
        json={"wait": 30} | fields,
        headers={"Authorization": f"Bearer {token}"} if token else {},
        verify=context,
        timeout=60,
        trust_env=False,
    ).status_code


def replace(text, changes):
    """Makes the changes in one pass, so that none is applied to another's result."""
    pattern = "|".join(map(re.escape, sorted(changes, key=len, reverse=True)))
    return re.sub(pattern, lambda match: str(changes[match[0]]), text)


class Container:
    """`paths` and `peers` map text to its local stand-in. Each of `ports` gets a free one."""

    def __init__(self, folder, command, env, paths, ports=(), peers=None):
        self.ports = {port: free_port() for port in ports}
        self._changes = {str(port): local for port, local in self.ports.items()}
        self._changes |= {"0.0.0.0": HOST} | paths | (peers or {})
        self._command = command
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        self._env = {"PATH": path} | {k: replace(v, self._changes) for k, v in env.items()}
        folder.mkdir(exist_ok=True)
        self._log = folder / "log"
        self._options = {"cwd": folder, "env": self._env}

    def address(self, port):
        return f"{HOST}:{self.ports[port]}"

    @property
    def log(self):
        return self._log.read_text()

    def run(self, command=None):
        """Runs its own command, or another inside it, to the end."""
        words = self._local(command or self._command)
        return subprocess.run(words, capture_output=True, text=True, timeout=90, **self._options)

    def __enter__(self):
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                ["sh", "-c", _TETHER, "sh", *self._local(self._command)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._options,
            )
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.process.stdin.close()

    def wait_for(self, check):
        """Like `eventually`, but gives up with the log if the process has ended."""

        def alive_and():
            assert self.process.poll() is None, self.log
            return check()

        return eventually(alive_and, 60, every=0.1)

    def wait_for_page(self, port, path):
        self.wait_for(lambda: get(f"http://{self.address(port)}{path}")[0] == 200)

    def _local(self, command):
        words = [replace(word, self._changes) for word in command]
        assert not [word for word in words if "::" in word], "that would bind beyond loopback"
        return words
