"""`commonpool serve`"""

import argparse
import contextlib
import logging
import socket
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from typing import Any

import uvloop

from commonpool import _config as config
from commonpool._inputs.errors import Failure, InputError
from commonpool._inputs.files import read_bytes
from commonpool._inputs.text import quote
from commonpool._model.spec import PoolSpec
from commonpool._transport.settings import DEFAULT_ADDRESS, variable
from commonpool_broker.books.embedded import EmbeddedRedis, default_data_dir
from commonpool_broker.books.location import locate
from commonpool_broker.cli.flags import checked
from commonpool_broker.server import rule_files
from commonpool_broker.server.access import x509
from commonpool_broker.server.access.naming import Naming, parse_names
from commonpool_broker.server.access.tls import Certificate, TLSFiles
from commonpool_broker.server.access.tokens import TokenSources, parse_tokens
from commonpool_broker.server.addresses import Address, parse_address
from commonpool_broker.server.broker import Broker, Setup
from commonpool_broker.server.process import prepare_for_many_connections
from commonpool_broker.server.rule_files import Loaded, RuleFolder
from commonpool_broker.server.telemetry.logs import start_logging
from commonpool_broker.server.watch import Watched

_log = logging.getLogger(__name__)
_HTTP = Address("127.0.0.1", 7472)
_ROLES = {"admin": "an admin", "gateway": "a gateway", "viewer": "a viewer"}
_GREETING = """\
No config was given, so these example pools are running: {pools}.
Join one from Python:

    from commonpool import Client

    with Client("{listen}") as client:
        share = client.join("cluster", want={{"cpu": 8, "memory": 4}})
        share.wait(timeout=1)
        print(share.granted)
{curl}
Watch with `commonpool status --broker {listen} --watch`, or at {page}
Stop with Ctrl-C."""
_CURL = """
Or take a permit from any language:

    curl -X POST {url}v1/pools/openai/permits
"""
_ANYONE_IS_A_GATEWAY = (
    "whoever can reach %s may spend any tenant's permits and any key's count; let only the gateway"
)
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
    rule_files.add_flags(parser)
    text = f"the address for gRPC, which Envoy uses too (default: {DEFAULT_ADDRESS})"
    add("--listen", help=text, **address)
    text = "an address with only Envoy's service, where any caller is a gateway and needs no token"
    add("--gateway-listen", help=text, **address)
    text = (
        f"the address for the HTTP API and the web page (default: {_HTTP}, or with --listen none)"
    )
    add("--http", help=text, **address)
    text = "the address for /metrics, /healthz and /readyz (default: %(default)s)"
    add("--metrics", default="127.0.0.1:7471", help=text, **address)
    add("--redis", metavar="URL", help="a server, Sentinel or a cluster (default: embedded)")
    add("--redis-password-file", help="Redis's password, to keep it out of the URL", **file)
    add("--data-dir", help="where the embedded Redis keeps its data", **folder)
    add("--token-dir", help="one file of tokens per tenant, named for the tenant", **folder)
    add("--admin-token-file", help="the tokens for `status`, `pool` and `evict`", **file)
    add("--viewer-token-file", help="tokens that can only read, as the web page does", **file)
    add("--gateway-token-file", help="tokens that may act as any tenant", **file)
    add("--tls-cert", help="the broker's certificate chain", **file)
    add("--tls-key", help="the private key for --tls-cert", **file)
    add("--tls-client-ca", help="require client certificates signed by this CA", **file)
    add(
        "--tenant-from-cert",
        choices=x509.KINDS,
        help="in place of tokens, a client's tenant is its certificate's common name, DNS name "
        "or URI",
    )
    names: dict[str, Any] = {"action": "extend", "type": checked(parse_names), "metavar": "NAME"}
    for role, words in _ROLES.items():
        text = f"a certificate with this name is {words}; repeat it for several"
        add(f"--{role}-cert-name", help=text, **names)
    add("--insecure", action="store_true", help="listen beyond loopback with no authentication")
    add("--log-format", choices=("text", "json"), default="text")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info")


def run(options: argparse.Namespace) -> int:
    """Runs a broker. All input is checked before any port is bound or anything is started."""
    path = options.config or (Path(name) if (name := variable("CONFIG")) else None)
    pools = _pools(path, folder := rule_files.folder_of(options))
    sources = TokenSources(
        options.token_dir,
        options.admin_token_file,
        variable("TOKENS") or "",
        variable("ADMIN_TOKEN") or "",
        options.gateway_token_file,
        variable("GATEWAY_TOKEN") or "",
        options.viewer_token_file,
        variable("VIEWER_TOKEN") or "",
    )
    tokens = Watched("tokens", sources.read, parse_tokens) if sources else None
    naming = _naming(options, has_tokens=bool(sources))
    certificate = credentials = None
    if tls := _tls_files(options):
        certificate = watched = Watched("certificate", tls.read, partial(_parse_tls, tls, naming))
        credentials = partial(tls.credentials, lambda: watched.value.for_grpc)
    listen = options.listen or parse_address(DEFAULT_ADDRESS)
    is_guarded = sources or options.tls_client_ca
    for flag, address in (("--listen", listen), ("--http", options.http)):
        if address and not (address.is_loopback() or is_guarded or options.insecure):
            raise InputError(
                f"{flag} {address} would let anyone who can reach it take any pool; add "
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
        with listen.bind("--listen"):
            metrics = stack.enter_context(options.metrics.bind("--metrics"))
            if http := _bind_http(options):
                stack.enter_context(http)
            if options.gateway_listen:
                options.gateway_listen.bind("--gateway-listen").close()
        embedded = None
        if redis is None:
            embedded = stack.enter_context(EmbeddedRedis(options.data_dir or default_data_dir()))
            redis = locate(embedded.url)
        setup = Setup(
            *(listen, options.gateway_listen, metrics, http, redis, embedded),
            *(pools, tokens, certificate, credentials, naming),
        )
        addresses = {"metrics": Address(options.metrics.host, metrics.getsockname()[1])}
        if http:
            addresses["http"] = Address((options.http or _HTTP).host, http.getsockname()[1])
        announce = partial(
            _announce, addresses, pools.value.pools, greet=not (path or folder), tls=bool(tls)
        )

        async def serve() -> None:
            await Broker(setup).run(announce)

        uvloop.run(serve())
    return 0


def _bind_http(options: argparse.Namespace) -> socket.socket | None:
    address: Address | None = options.http
    if address or options.listen:
        return address and address.bind("--http")
    try:
        return _HTTP.bind("--http")
    except Failure as error:
        # Nobody asked for this port, so it must not keep the broker from starting.
        _log.warning("the HTTP API is off: %s", error)
        return None


def _pools(path: Path | None, folder: RuleFolder | None) -> Watched[Any, Loaded]:
    read_pools: Callable[[], bytes] = bytes
    if path is not None:
        # A pipe can be read only once.
        read_pools = partial(read_bytes, path)
        read_pools = read_pools if path.is_file() else cache(read_pools)

    def read() -> tuple[bytes, rule_files.Contents]:
        return read_pools(), folder.read() if folder else ()

    def parse(contents: tuple[bytes, rule_files.Contents]) -> Loaded:
        pools = config.parse(contents[0], str(path)) if path else {}
        if folder is None:
            return Loaded(pools or config.example_pools())
        return folder.add_to(pools, contents[1])

    return Watched("config", read, parse)


def _tls_files(options: argparse.Namespace) -> TLSFiles | None:
    if options.tls_cert and options.tls_key:
        return TLSFiles(options.tls_cert, options.tls_key, options.tls_client_ca)
    if options.tls_cert or options.tls_key or options.tls_client_ca:
        raise InputError("TLS needs both --tls-cert and --tls-key")
    return None


def _parse_tls(
    tls: TLSFiles, naming: Naming | None, contents: tuple[bytes | None, ...]
) -> Certificate:
    certificate = tls.parse(contents)
    if naming is not None:
        naming.check_own(contents[0] or b"", tls.cert)
    return certificate


def _naming(options: argparse.Namespace, has_tokens: bool) -> Naming | None:
    names = {role: frozenset(getattr(options, f"{role}_cert_name") or ()) for role in _ROLES}
    if options.tenant_from_cert is None:
        for role in filter(names.get, _ROLES):
            raise InputError(f"--{role}-cert-name needs --tenant-from-cert, with cn, dns or uri")
        return None
    if not options.tls_client_ca:
        raise InputError("--tenant-from-cert needs client certificates; add --tls-client-ca")
    if has_tokens:
        raise InputError(
            "--tenant-from-cert and tokens would both say who a caller is; leave it out, or remove "
            "--token-dir, --admin-token-file, COMMONPOOL_TOKENS and COMMONPOOL_ADMIN_TOKEN, and "
            "any gateway or viewer token"
        )
    for one, other in combinations(_ROLES, 2):
        if both := names[one] & names[other]:
            roles = f"both {_ROLES[one]} and {_ROLES[other]}"
            raise InputError(f"{quote(min(both))} cannot be {roles}; use two names")
    return Naming(options.tenant_from_cert, names["admin"], names["gateway"], names["viewer"])


def _announce(
    others: Mapping[str, Address],
    pools: Mapping[str, PoolSpec],
    served: Mapping[str, Address],
    greet: bool,
    tls: bool,
) -> None:
    fields = {name: str(each) for name, each in {**served, **others}.items()}
    url = f"{'https' if tls else 'http'}://{fields['http']}/" if "http" in fields else ""
    http = url and f", and the HTTP API and the web page at {url}"
    message = "serving %d pool(s) on %s, with metrics on %s%s"
    words = len(pools), fields["listen"], fields["metrics"], http
    _log.info(message, *words, extra={"fields": fields})
    if (gateway := served.get("gateway")) and gateway.is_loopback():
        _log.info("gateways need no token on %s", gateway)
    elif gateway:
        _log.warning(_ANYONE_IS_A_GATEWAY, gateway)
    if greet:
        curl, page = url and _CURL.format(url=url), url or f"http://{fields['metrics']}/metrics"
        print(_GREETING.format(pools=", ".join(pools), curl=curl, page=page, **fields), flush=True)
