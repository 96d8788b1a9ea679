"""The addresses that a broker listens on."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from commonpool._inputs.errors import Failure, InputError
from commonpool._inputs.text import quote

_ADDRESS = re.compile(r"(\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]*)):(?P<port>[0-9]{1,5})")


class Address(NamedTuple):
    """A host and a port. Port 0 lets the system pick one."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def is_loopback(self) -> bool:
        """Whether only this machine can reach it."""
        return all(ipaddress.ip_address(host).is_loopback for _, host in self._resolve())

    def bind(self, flag: str) -> socket.socket:
        """A listening socket, or an error that names the flag to change."""
        family, host = self._resolve()[0]
        try:
            both = host == "::" and socket.has_dualstack_ipv6()
            return socket.create_server((host, self.port), family=family, dualstack_ipv6=both)
        except OSError as error:
            taken = error.errno == errno.EADDRINUSE
            cause = "the port is in use, perhaps by another broker" if taken else error.strerror
            raise self.refusal(flag, str(cause)) from None

    def refusal(self, flag: str, cause: str) -> Failure:
        """The error for not being able to listen here."""
        return Failure(f"cannot listen on {self}: {cause}; choose another address with {flag}")

    def _resolve(self) -> list[tuple[socket.AddressFamily, str]]:
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"cannot listen on {self}: the host is not known") from None
        return sorted((family, str(address[0])) for family, _, _, _, address in found)


def parse_address(text: str) -> Address:
    """HOST:PORT, where an empty host is every IPv4 address."""
    match = _ADDRESS.fullmatch(text.strip())
    if match is None or int(match["port"]) > 65535:
        raise ValueError(f"{quote(text)} is not an address; write HOST:PORT, as 127.0.0.1:7470")
    return Address(match["v6"] or match["host"] or "0.0.0.0", int(match["port"]))
