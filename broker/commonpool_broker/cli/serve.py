"""`commonpool serve`"""

import argparse
import contextlib
import logging
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import grpc
import uvloop

from commonpool._transport.settings import DEFAULT_ADDRESS, variable
from commonpool_broker import config
from commonpool_broker.books.embedded import EmbeddedRedis, default_data_dir
from commonpool_broker.books.location import locate
from commonpool_broker.cli.flags import checked
from commonpool_broker.inputs.errors import InputError
from commonpool_broker.inputs.files import read_bytes
from commonpool_broker.model.spec import PoolSpec
from commonpool_broker.server.access import x509
from commonpool_broker.server.access.naming import Naming, parse_admin_names
from commonpool_broker.server.access.tls import TLSFiles
from commonpool_broker.server.access.tokens import TokenSources, parse_tokens
from commonpool_broker.server.addresses import Address, parse_address
from commonpool_broker.server.broker import Broker, Setup
from commonpool_broker.server.logs import start_logging
from commonpool_broker.server.process import prepare_for_many_connections
from commonpool_broker.server.watch import Watched

_log = logging.getLogger(__name__)
_GREETING = """\
No config was given, so these example pools are running: {pools}.
Join one from Python:

    from commonpool import Client

    with Client("{address}") as client:
        share = client.join("cluster", want={{"cpu": 8, "memory": 4}})
        share.wait(timeout=1)
        print(share.granted)

Watch with `commonpool status --broker {address} --watch`, or at http://{web}/metrics.
Stop with Ctrl-C."""
_EVERY_CLIENT_IS_ADMIN = (
    "with mutual TLS alone, every client certificate may change capacities and act as any tenant; "
    "add --tenant-from-cert and --admin-cert-name, or tokens with --token-dir"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    add = parser.add_argument
    address: dict[str, Any] = {"type": checked(parse_address), "metavar": "HOST:PORT"}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    folder: dict[str, Any] = {"type": Path, "metavar": "DIR"}
    add("config", nargs="?", type=Path, metavar="CONFIG", help="the pools (default: examples)")
    for flag, default, text in (
        ("--listen", DEFAULT_ADDRESS, "the address for gRPC"),
        ("--metrics", "127.0.0.1:7471", "the address for /metrics, /healthz and /readyz"),
    ):
        add(flag, default=default, help=f"{text} (default: %(default)s)", **address)
    add("--redis", metavar="URL", help="a server, Sentinel or a cluster (default: embedded)")
    add("--redis-password-file", help="Redis's password, to keep it out of the URL", **file)
    add("--data-dir", help="where the embedded Redis keeps its data", **folder)
    add("--token-dir", help="one file of tokens per tenant, named for the tenant", **folder)
    add("--admin-token-file", help="the tokens for `status` and `pool`", **file)
    add("--tls-cert", help="the broker's certificate chain", **file)
    add("--tls-key", help="the private key for --tls-cert", **file)
    add("--tls-client-ca", help="require client certificates signed by this CA", **file)
    add(
        "--tenant-from-cert",
        choices=x509.KINDS,
        help="in place of tokens, a client's tenant is its certificate's common name, DNS name "
        "or URI",
    )
    add(
        "--admin-cert-name",
        action="extend",
        type=checked(parse_admin_names),
        metavar="NAME",
        help="a certificate with this name is an admin; repeat it for several",
    )
    add("--insecure", action="store_true", help="listen beyond loopback with no authentication")
    add("--log-format", choices=("text", "json"), default="text")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info")


def run(options: argparse.Namespace) -> int:
    """Runs a broker. All input is checked before any port is bound or anything is started."""
    path = options.config or (Path(name) if (name := variable("CONFIG")) else None)
    pools = _pools(path)
    sources = TokenSources(
        options.token_dir,
        options.admin_token_file,
        variable("TOKENS") or "",
        variable("ADMIN_TOKEN") or "",
    )
    tokens = Watched("tokens", sources.read, parse_tokens) if sources else None
    naming = _naming(options, has_tokens=bool(sources))
    certificate = credentials = None
    if tls := _tls_files(options):
        certificate = watched = Watched("certificate", tls.read, partial(_parse_tls, tls, naming))
        credentials = tls.credentials(lambda: watched.value)
    if not (options.listen.is_loopback() or sources or options.tls_client_ca or options.insecure):
        raise InputError(
            f"--listen {options.listen} would let anyone who can reach it take any pool; add "
            "--token-dir or --tls-client-ca, or accept that with --insecure"
        )
    redis = locate(options.redis, options.redis_password_file) if options.redis else None
    start_logging(options.log_format, options.log_level)
    if naming is not None:
        admins = ", ".join(map(repr, sorted(naming.admins))) or "none"
        _log.info("a tenant is its certificate's %s; admins: %s", x509.KINDS[naming.kind], admins)
    elif options.tls_client_ca and not sources:
        _log.warning(_EVERY_CLIENT_IS_ADMIN)
    prepare_for_many_connections()
    with contextlib.ExitStack() as stack:
        # gRPC binds its port itself, but does not say why a bind fails. So try the port here first.
        with options.listen.bind("--listen"):
            web = stack.enter_context(options.metrics.bind("--metrics"))
        embedded = None
        if redis is None:
            embedded = stack.enter_context(EmbeddedRedis(options.data_dir or default_data_dir()))
            redis = locate(embedded.url)
        setup = Setup(
            options.listen, web, redis, embedded, pools, tokens, certificate, credentials, naming
        )
        web_address = Address(options.metrics.host, web.getsockname()[1])
        announce = partial(_announce, web_address, pools.value, greet=path is None)

        async def serve() -> None:
            await Broker(setup).run(announce)

        uvloop.run(serve())
    return 0


def _pools(path: Path | None) -> Watched[Any, Mapping[str, PoolSpec]]:
    if path is None:
        return Watched("config", bytes, lambda _: config.example_pools())
    # A pipe can be read only once.
    read = partial(read_bytes, path) if path.is_file() else cache(partial(read_bytes, path))
    return Watched("config", read, lambda data: config.parse(data, str(path)))


def _tls_files(options: argparse.Namespace) -> TLSFiles | None:
    if options.tls_cert and options.tls_key:
        return TLSFiles(options.tls_cert, options.tls_key, options.tls_client_ca)
    if options.tls_cert or options.tls_key or options.tls_client_ca:
        raise InputError("TLS needs both --tls-cert and --tls-key")
    return None


def _parse_tls(
    tls: TLSFiles, naming: Naming | None, contents: tuple[bytes | None, ...]
) -> grpc.ServerCertificateConfiguration:
    configuration = tls.parse(contents)
    if naming is not None:
        naming.check_own(contents[0] or b"", tls.cert)
    return configuration


def _naming(options: argparse.Namespace, has_tokens: bool) -> Naming | None:
    if options.tenant_from_cert is None:
        if options.admin_cert_name:
            raise InputError("--admin-cert-name needs --tenant-from-cert, with cn, dns or uri")
        return None
    if not options.tls_client_ca:
        raise InputError("--tenant-from-cert needs client certificates; add --tls-client-ca")
    if has_tokens:
        raise InputError(
            "--tenant-from-cert and tokens would both say who a caller is; leave it out, or remove "
            "--token-dir, --admin-token-file, COMMONPOOL_TOKENS and COMMONPOOL_ADMIN_TOKEN"
        )
    return Naming(options.tenant_from_cert, frozenset(options.admin_cert_name or ()))


def _announce(web: Address, pools: Mapping[str, PoolSpec], address: Address, greet: bool) -> None:
    fields = {"listen": str(address), "metrics": str(web)}
    message = "serving %d pool(s) on %s, with metrics on %s"
    _log.info(message, len(pools), address, web, extra={"fields": fields})
    if greet:
        print(_GREETING.format(pools=", ".join(pools), address=address, web=web), flush=True)
