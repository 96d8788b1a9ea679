"""Who a client certificate belongs to, under `--tenant-from-cert`."""

from pathlib import Path
from typing import NamedTuple

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import printable, quote
from commonpool_broker.server.access import x509

_NAMES_SHOWN = 3


class NamelessError(Exception):
    """A certificate does not have exactly one usable name. The message says why."""


class Naming(NamedTuple):
    """A certificate's name is its one name of this `kind`. Names of other kinds never count."""

    kind: str
    admins: frozenset[str]
    gateways: frozenset[str] = frozenset()
    viewers: frozenset[str] = frozenset()

    @property
    def roles(self) -> dict[str, frozenset[str]]:
        """The names that are not tenants, by their role."""
        return {"admin": self.admins, "gateway": self.gateways, "viewer": self.viewers}

    def name(self, certificate: bytes) -> str:
        """The name of a DER certificate that the handshake has verified."""
        what = x509.KINDS[self.kind]
        remedy = f"this broker takes the tenant from it, so use a certificate with one {what}"
        try:
            names = x509.names(certificate, self.kind)
        except ValueError:
            raise NamelessError(f"the client certificate's {what} is malformed; {remedy}") from None
        if not names:
            raise NamelessError(f"the client certificate has no {what}; {remedy}")
        if len(names) > 1:
            shown = ", ".join(map(quote, names[:_NAMES_SHOWN]))
            raise NamelessError(
                f"the client certificate has {len(names)} {what}s, such as {shown}; this broker "
                "takes the tenant from that name, so use a certificate with only one"
            )
        if fault := limits.name_fault(names[0]):
            raise NamelessError(
                f"the client certificate's {what} {quote(names[0])} {fault}; use a certificate "
                f"whose {what} is 1 to {limits.NAME_LENGTH} printable characters"
            )
        return names[0]

    def check_own(self, pem: bytes, path: Path) -> None:
        """Refuses a certificate for the broker itself whose name is given a role."""
        where = printable(str(path))
        try:
            names = x509.names(x509.from_pem(pem), self.kind)
        except ValueError:
            raise InputError(f"{where}: its names are malformed; issue it again") from None
        for role, own in self.roles.items():
            for name in sorted(own.intersection(names)):
                raise InputError(
                    f"{where}: --{role}-cert-name {quote(name)} is a name of the broker's own "
                    f"certificate; give the {role} a certificate with another name"
                )


def parse_names(text: str) -> list[str]:
    """One name a line. A name can hold a space or a comma, so neither separates two."""
    names = [line.strip() for line in text.strip().split("\n")]
    for name in names:
        if fault := limits.name_fault(name):
            raise ValueError(
                f"the name {quote(name)} {fault}; give 1 to {limits.NAME_LENGTH} printable "
                "characters"
            )
    return names
