"""The broker's addresses, the token and TLS settings, from arguments or COMMONPOOL_* variables."""

import codecs
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import grpc

from commonpool._base.errors import UsageError

_File = str | os.PathLike[str]

DEFAULT_ADDRESS = "127.0.0.1:7470"
_ADDRESS = re.compile(r"(dns:///)?(\[[0-9A-Fa-f:.%\w]+\]|[\w.-]+):(?P<port>\d{1,5})|unix:.+")
_LOOPBACK = re.compile(r"(dns:///)?(localhost|127(\.\d+){3}|\[::1\]):\d+")
_OPTIONS = (
    # A connection of our own, so that one client's reconnect really is a new connection.
    ("grpc.use_local_subchannel_pool", 1),
    # Spread clients over the addresses that one DNS name has.
    (
        "grpc.service_config",
        '{"loadBalancingConfig": [{"pick_first": {"shuffleAddressList": true}}]}',
    ),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.enable_retries", 0),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.bdp_probe", 0),
)


class TLS(NamedTuple):
    """Paths of PEM files, read again for each connection so that they can be rotated.

    Without `ca`, gRPC's usual roots verify the broker. Give `cert` and `key` for mutual TLS.
    """

    ca: str | os.PathLike[str] | None = None
    cert: str | os.PathLike[str] | None = None
    key: str | os.PathLike[str] | None = None


class Settings:
    """Checked settings. An argument of None is taken from the environment."""

    def __init__(
        self,
        broker: str | Sequence[str] | None,
        token: str | os.PathLike[str] | None,
        tls: bool | TLS | None,
    ) -> None:
        self.addresses = _addresses(
            variable("BROKER") or DEFAULT_ADDRESS if broker is None else broker
        )
        self._token_file: _File | None = token if isinstance(token, os.PathLike) else None
        self._token = variable("TOKEN") if token is None else token
        if self._token is None:
            self._token_file = variable("TOKEN_FILE")
        self._tls = _tls_from_environment() if tls is None else TLS() if tls is True else tls
        if not isinstance(self._tls, TLS | bool):
            raise UsageError("tls must be True, False or a commonpool.TLS")
        self.metadata()
        self._credentials()

    def channel(self, address: str) -> grpc.Channel:
        """A new connection to one of the addresses."""
        credentials = self._credentials()
        if credentials is None:
            return grpc.insecure_channel(address, _options(address))
        return grpc.secure_channel(address, credentials, _options(address))

    def aio_channel(self, address: str) -> grpc.aio.Channel:
        """Like `channel`, but for asyncio. The load generator uses it."""
        credentials = self._credentials()
        if credentials is None:
            return grpc.aio.insecure_channel(address, _options(address))
        return grpc.aio.secure_channel(address, credentials, _options(address))

    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The gRPC metadata for a call. A token file is read every time, so it can be rotated."""
        token = self._token if self._token_file is None else _first_token(self._token_file)
        if token is None:
            return ()
        if not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token.strip()):
            raise UsageError("the token must be one word of printable ASCII; check for stray text")
        return (("authorization", f"Bearer {token.strip()}"),)

    def tls_doubt(self, fault: str) -> str | None:
        """What gRPC's words for a failure to connect suggest about TLS, if anything."""
        if "handshake failed" in fault.lower():
            if "WRONG_VERSION_NUMBER" in fault:
                return "It does not use TLS"
            return "The TLS handshake failed"
        if re.search("failed to connect.*(Socket closed|reset by peer|Broken pipe)", fault):
            needs = "a client certificate for TLS" if self._tls else "TLS"
            return f"It hung up at once, as a broker that needs {needs} does"
        return None

    def _credentials(self) -> grpc.ChannelCredentials | None:
        tls = self._tls
        if not isinstance(tls, TLS):
            return None
        if (tls.cert is None) != (tls.key is None):
            raise UsageError("mutual TLS needs both the client's certificate and its key")
        files = {"CA": tls.ca, "key": tls.key, "certificate": tls.cert}
        return grpc.ssl_channel_credentials(*(_pem(path, what) for what, path in files.items()))


def variable(name: str) -> str | None:
    """The value of COMMONPOOL_<name>, where an empty one counts as unset."""
    return os.environ.get(f"COMMONPOOL_{name}", "").strip() or None


def _addresses(given: str | Sequence[str]) -> list[str]:
    listed = given.split(",") if isinstance(given, str) else given
    if not isinstance(listed, Sequence) or not listed:
        raise UsageError(
            f"give the broker's address, such as {DEFAULT_ADDRESS!r}, or a list of them"
        )
    addresses = [str(address).strip() for address in listed]
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match["port"] or 1) < 65536:
            raise UsageError(
                f"{address!r} is not an address; write HOST:PORT, as {DEFAULT_ADDRESS}"
            )
    return addresses


def _tls_from_environment() -> TLS | bool:
    tls = TLS(variable("CA"), variable("CLIENT_CERT"), variable("CLIENT_KEY"))
    switch = (variable("TLS") or "").lower()
    if switch in ("0", "false", "no", "off"):
        return False
    if switch not in ("", "1", "true", "yes", "on"):
        raise UsageError(f"COMMONPOOL_TLS is {switch!r}; set it to true or false")
    return tls if switch or tls != TLS() else False


def _options(address: str) -> tuple[tuple[str, object], ...]:
    """The channel options. They keep gRPC from using http_proxy for a loopback address."""
    return (*_OPTIONS, ("grpc.enable_http_proxy", int(not _LOOPBACK.fullmatch(address))))


def _first_token(path: _File) -> str:
    """Reads a token file the way the broker does, so that both can use the same file."""
    data = _read(path, "token")
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for line in data.decode("utf-16" if marked else "utf-8-sig", "replace").splitlines():
        if line.strip() and not line.lstrip().startswith("#"):
            return line
    raise UsageError(f"the token file {str(path)!r} is empty; put the token on its first line")


def _pem(path: _File | None, what: str) -> bytes | None:
    if path is None:
        return None
    data = _read(path, what).replace(codecs.BOM_UTF8, b"")
    if b"-----BEGIN " not in data:
        raise UsageError(f"the {what} file {str(path)!r} is not PEM; it has no BEGIN line")
    return data


def _read(path: _File, what: str) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"the {what} is a {type(path).__name__}; give the path of its file")
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise UsageError(f"cannot read the {what} file {str(path)!r}: {error.strerror}") from None
