"""Certificates for loopback, as PEM files."""

from pathlib import Path
from typing import NamedTuple

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


class Pair(NamedTuple):
    cert: Path
    key: Path


class Authority:
    """A new CA, whose certificate is at `path`."""

    def __init__(self, folder):
        self._ca = trustme.CA()
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / "ca.pem"
        self._ca.cert_pem.write_to_path(self.path)

    def issue(self, name, hosts=("localhost", "127.0.0.1"), common_name=None):
        """A certificate that is good for a server or a client."""
        issued = self._ca.issue_cert(*hosts, common_name=common_name)
        pair = Pair(self._folder / f"{name}.pem", self._folder / f"{name}.key")
        issued.cert_chain_pems[0].write_to_path(pair.cert)
        issued.private_key_pem.write_to_path(pair.key)
        return pair

    def issue_named(self, name, cn=(), dns=(), uri=()):
        """A client's certificate with exactly these names, even those that trustme would refuse."""
        pair = self.issue(name)
        model = x509.load_pem_x509_certificate(pair.cert.read_bytes())
        builder = x509.CertificateBuilder(
            issuer_name=model.issuer,
            subject_name=x509.Name(x509.NameAttribute(x509.NameOID.COMMON_NAME, n) for n in cn),
            public_key=model.public_key(),
            serial_number=model.serial_number,
            not_valid_before=model.not_valid_before_utc,
            not_valid_after=model.not_valid_after_utc,
        )
        if others := [*map(x509.DNSName, dns), *map(x509.UniformResourceIdentifier, uri)]:
            builder = builder.add_extension(x509.SubjectAlternativeName(others), critical=not cn)
        key = serialization.load_pem_private_key(self._ca.private_key_pem.bytes(), None)
        signed = builder.sign(key, hashes.SHA256())
        pair.cert.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
        return pair
