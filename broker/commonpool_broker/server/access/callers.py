"""Who may make which call. It knows no protocol, so every front end asks it the same way."""

from typing import Literal, NamedTuple

from commonpool._inputs.text import quote
from commonpool_broker.server.access.naming import NamelessError, Naming
from commonpool_broker.server.access.tokens import Identity, Keyring, Right, digest
from commonpool_broker.server.telemetry.meters import BrokerMeters

BAD_TOKEN = (
    "the token is missing or not valid; pass token= or set COMMONPOOL_TOKEN, or without the SDK "
    "send the header `Authorization: Bearer TOKEN`"
)
_BAD_ADMIN_TOKEN = (
    "this call needs the admin token; pass --admin-token-file or set COMMONPOOL_ADMIN_TOKEN"
)
_BAD_TOKENS = {
    "use": BAD_TOKEN,
    "read": f"{_BAD_ADMIN_TOKEN}. A viewer's token will do too, in --viewer-token-file",
    "administer": _BAD_ADMIN_TOKEN,
}
_NO_CERTIFICATE = "this call needs a client certificate; connect with mutual TLS"

Reason = Literal["unauthenticated", "denied"]


class Credentials(NamedTuple):
    """What a caller showed."""

    #: The value of the `authorization` header.
    authorization: str = ""
    #: The client certificate as DER, only if a handshake has verified it.
    certificate: bytes | None = None


class RefusedError(Exception):
    """The caller is unknown, or may not make this call. The message is for the caller."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Authenticator:
    """Knows callers by their certificates if there is a `naming`, or else by their tokens."""

    def __init__(
        self, keyring: Keyring | None, naming: Naming | None, meters: BrokerMeters
    ) -> None:
        self.keyring = keyring
        self.naming = naming
        self._meters = meters

    @property
    def unchecked(self) -> bool:
        """Whether every caller may administer, and may act as any tenant."""
        return self.keyring is None and self.naming is None

    def identify(self, shown: Credentials) -> Identity | None:
        """Who the caller is, if anyone. It refuses nothing and counts nothing."""
        try:
            return self._identify(shown, "use")
        except RefusedError:
            return None

    def admit(self, shown: Credentials, right: Right) -> Identity | None:
        """Checks a call that needs that right, and gives the caller, or None if `unchecked`.

        Otherwise it counts the refusal and raises RefusedError.
        """
        if self.unchecked:
            return None
        try:
            identity = self._identify(shown, right)
            if not identity.may(right):
                raise RefusedError("denied", _denial(identity, right))
        except RefusedError as refusal:
            self._meters.refused.labels(refusal.reason).inc()
            raise
        return identity

    def _identify(self, shown: Credentials, right: Right) -> Identity:
        if self.naming is not None:
            return _by_certificate(self.naming, shown.certificate)
        scheme, _, token = shown.authorization.partition(" ")
        identity = (self.keyring or {}).get(digest(token.strip()))
        if identity is None or scheme.lower() != "bearer":
            raise RefusedError("unauthenticated", _BAD_TOKENS[right])
        return identity


def _by_certificate(naming: Naming, certificate: bytes | None) -> Identity:
    if certificate is None:
        raise RefusedError("unauthenticated", _NO_CERTIFICATE)
    try:
        name = naming.name(certificate)
    except NamelessError as error:
        raise RefusedError("unauthenticated", str(error)) from None
    is_tenant = not any(name in names for names in naming.roles.values())
    return Identity(
        name if is_tenant else None, name, name in naming.gateways, name in naming.viewers
    )


def _denial(identity: Identity, right: Right) -> str:
    """Why a caller that is known may not make this call."""
    role = identity.role
    if identity.certificate is None:
        if right == "use":
            return f"the {role} token cannot join pools; use a tenant's"
        return _BAD_TOKENS[right]
    name = quote(identity.certificate)
    if right == "use":
        return f"the {role} certificate {name} cannot join pools; use a tenant's"
    return (
        f"this call needs an admin certificate, and {name} is a {role}'s; pass --client-cert and "
        "--client-key for a name that the broker has in --admin-cert-name"
        + (" or --viewer-cert-name" if right == "read" else "")
    )
