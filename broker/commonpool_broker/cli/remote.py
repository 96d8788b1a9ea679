"""How commands reach a running broker."""

import argparse
import getpass
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc

from commonpool._inputs import limits
from commonpool._inputs.errors import Failure, InputError
from commonpool._inputs.text import printable
from commonpool._transport.settings import DEFAULT_ADDRESS, TLS, Settings, variable
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1.admin_pb2_grpc import AdminServiceStub
from commonpool_broker.cli.flags import Flags, checked, parse_name

_TIMEOUT = 6.0
_BAD_INPUT = (grpc.StatusCode.NOT_FOUND, grpc.StatusCode.INVALID_ARGUMENT)
_UNREACHED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)


def add_tls(parser: Flags) -> None:
    """The flags for a broker that has TLS."""
    parser.add_argument("--tls", action="store_true", help="use TLS; --ca implies it")
    for flag, text in (
        ("--ca", "the CA that signed the broker's certificate"),
        ("--client-cert", "a certificate for mutual TLS"),
        ("--client-key", "its key"),
    ):
        parser.add_argument(flag, type=Path, metavar="FILE", help=text)


def tls_of(options: argparse.Namespace) -> TLS | bool:
    """What the TLS flags ask for."""
    tls = TLS(options.ca, options.client_cert, options.client_key)
    return tls if options.tls or tls != TLS() else False


def add_admin(parser: argparse.ArgumentParser, *, only_reads: bool = False) -> None:
    """The flags of a command that makes admin calls."""
    text = "the broker, or several, separated by commas (default: %(default)s)"
    parser.add_argument("--broker", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help=text)
    text = "the admin token; or set COMMONPOOL_ADMIN_TOKEN to the token itself"
    parser.add_argument("--admin-token-file", type=Path, metavar="FILE", help=text)
    if only_reads:
        text = "a viewer's token in its place; or set COMMONPOOL_VIEWER_TOKEN"
        parser.add_argument("--viewer-token-file", type=Path, metavar="FILE", help=text)
    add_tls(parser)


def add_by(parser: argparse.ArgumentParser) -> None:
    """The flag of a command whose change is logged."""
    text = "the name to log with the change (default: USER@HOST)"
    parser.add_argument("--by", type=checked(parse_name), metavar="NAME", help=text)


def who(options: argparse.Namespace) -> str:
    """The name to log with a change."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "unknown"
    return str(options.by or printable(f"{user}@{socket.gethostname()}")[: limits.NAME_LENGTH])


class Remote:
    """Admin calls, to the first of the addresses that answers."""

    def __init__(self, options: argparse.Namespace) -> None:
        file = options.admin_token_file or getattr(options, "viewer_token_file", None)
        token = file or variable("ADMIN_TOKEN") or variable("VIEWER_TOKEN")
        self._settings = Settings(options.broker, token, tls_of(options))

    def pools(self, name: str = "") -> list[admin.PoolStatus]:
        """Every pool, or the one named."""
        return list(self.call(lambda s: s.ListPools, admin.ListPoolsRequest(pool=name)).pools)

    def call(self, method: Callable[[AdminServiceStub], Any], request: object) -> Any:
        """Makes one call, and turns a refusal into the command's error."""
        settings, cause = self._settings, ""
        for address in settings.addresses:
            with settings.channel(address) as channel:
                try:
                    send = method(AdminServiceStub(channel))
                    return send(request, timeout=_TIMEOUT, metadata=settings.metadata())
                except grpc.RpcError as error:
                    cause = error.details() or error.code().name
                    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                        cause = (
                            f"the broker at {address} lacks this call ({cause}); upgrade it, or "
                            "check that this is the port of its --listen"
                        )
                    if error.code() not in _UNREACHED:
                        kind = InputError if error.code() in _BAD_INPUT else Failure
                        raise kind(cause) from None
        remedy = "Start one with `commonpool serve`, or check --broker and the TLS flags"
        if doubt := settings.tls_doubt(cause):
            remedy = f"{doubt}. Check --ca, --tls and --client-cert, and then --broker"
        raise Failure(f"no broker answered at {', '.join(settings.addresses)} ({cause}). {remedy}")
