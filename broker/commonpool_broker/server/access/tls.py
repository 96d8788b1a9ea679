"""The broker's certificate."""

import codecs
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import grpc

from commonpool._inputs.errors import InputError
from commonpool._inputs.files import read_again
from commonpool._inputs.text import printable


class Certificate(NamedTuple):
    """One certificate, as each of the two servers takes it."""

    for_grpc: grpc.ServerCertificateConfiguration
    for_http: ssl.SSLContext


class TLSFiles(NamedTuple):
    """PEM files. With `client_ca`, clients must show a certificate that it signed."""

    cert: Path
    key: Path
    client_ca: Path | None

    def read(self) -> tuple[bytes | None, ...]:
        """The files as they stand."""
        return tuple(None if path is None else read_again(path) for path in self)

    def parse(self, contents: tuple[bytes | None, ...]) -> Certificate:
        """Checks the files, since gRPC would say only that it failed to bind."""
        # The check below reads past a byte-order mark, but gRPC does not.
        cert, key, client_ca = (pem and pem.replace(codecs.BOM_UTF8, b"") for pem in contents)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.cert, self.key, password="")
        except OSError:
            raise InputError(
                f"{printable(str(self.cert))} and {printable(str(self.key))} are not a PEM "
                "certificate and its own key, as ASCII text with no passphrase"
            ) from None
        try:
            if self.client_ca is not None:
                context.load_verify_locations(self.client_ca)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError:
            raise InputError(f"{printable(str(self.client_ca))} has no PEM certificate") from None
        pairs = [(key or b"", cert or b"")]
        return Certificate(grpc.ssl_server_certificate_configuration(pairs, client_ca), context)

    def credentials(
        self, current: Callable[[], grpc.ServerCertificateConfiguration]
    ) -> grpc.ServerCredentials:
        """Credentials that give each new connection the certificate of the moment."""
        used = current()

        def fetch() -> grpc.ServerCertificateConfiguration | None:
            nonlocal used
            before, used = used, current()
            return None if used is before else used

        mutual = self.client_ca is not None
        return grpc.dynamic_ssl_server_credentials(used, fetch, mutual)  # type: ignore[arg-type]
