"""Who a token belongs to. No token is ever put in a message or a log."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.files import read_again
from commonpool._inputs.text import decode, printable, quote

_SHORTEST = 16
_TOKEN = re.compile(r"[!-~]{1,1024}")
# Kubernetes's own entries in a mounted Secret, and an editor's copy with the withdrawn token in it.
_NO_TENANT = re.compile(r"^\.|~$|^#.*#$")
# Not every dot starts an extension: a tenant may well be called checkout.shop.svc.
_EXTENSION = re.compile(r"(?i)(.+?)(\.(txt|text|rtf|tokens?|key|secret|bak|old|orig|tmp))+")

#: To take from pools, to see their state, and to change them.
Right = Literal["use", "read", "administer"]
_ROLES = {"use": ("tenant", "gateway"), "read": ("admin", "viewer"), "administer": ("admin",)}


class Identity(NamedTuple):
    """A tenant, or with None the admin, a gateway or a viewer."""

    tenant: str | None
    #: The name of the certificate that showed it, if it was not a token.
    certificate: str | None = None
    #: A gateway may act as any tenant, and cannot administer.
    is_gateway: bool = False
    is_viewer: bool = False

    @property
    def role(self) -> str:
        """What it is, in a word."""
        if self.tenant is not None:
            return "tenant"
        return "gateway" if self.is_gateway else "viewer" if self.is_viewer else "admin"

    def may(self, right: Right) -> bool:
        """Whether its role has that right."""
        return self.role in _ROLES[right]


ADMIN, GATEWAY = Identity(None), Identity(None, is_gateway=True)
VIEWER = Identity(None, is_viewer=True)

#: Keyed by digest, so the time that a look-up takes says nothing about any token.
Keyring = Mapping[bytes, Identity]
#: Whose tokens a source has, what to call it, and its contents.
Source = tuple[Identity, str, bytes]


def digest(token: str) -> bytes:
    """A token's key in a keyring."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


@dataclass(frozen=True)
class TokenSources:
    """Where tokens come from. A file may hold several, one a line, so that they can overlap."""

    #: One file per tenant, named for the tenant.
    directory: Path | None = None
    admin_file: Path | None = None
    #: TENANT=TOKEN pairs, separated by commas or new lines.
    pairs: str = field(default="", repr=False)
    admin: str = field(default="", repr=False)
    gateway_file: Path | None = None
    gateway: str = field(default="", repr=False)
    viewer_file: Path | None = None
    viewer: str = field(default="", repr=False)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def read(self) -> list[Source]:
        """Each source as it stands."""
        found = [
            (Identity(path.name), str(path), read_again(path)) for path in self._tenant_files()
        ]
        for owner, file, name, token in (
            (ADMIN, self.admin_file, "COMMONPOOL_ADMIN_TOKEN", self.admin),
            (GATEWAY, self.gateway_file, "COMMONPOOL_GATEWAY_TOKEN", self.gateway),
            (VIEWER, self.viewer_file, "COMMONPOOL_VIEWER_TOKEN", self.viewer),
        ):
            if file is not None:
                found.append((owner, str(file), read_again(file)))
            if token:
                found.append(_from_variable(owner, name, token))
        for pair in filter(str.strip, re.split(r"[,\n]", self.pairs)):
            tenant, equals, token = pair.partition("=")
            # A lone token that ends in = would otherwise pass as a tenant with no token.
            if not (equals and token.strip("= \t\r")):
                raise InputError("COMMONPOOL_TOKENS: write TENANT=TOKEN,TENANT=TOKEN")
            found.append(_from_variable(Identity(tenant.strip()), "COMMONPOOL_TOKENS", token))
        return found

    def _tenant_files(self) -> list[Path]:
        if self.directory is None:
            return []
        try:
            paths = sorted(self.directory.iterdir())
            return [path for path in paths if not _NO_TENANT.search(path.name) and path.is_file()]
        except OSError as error:
            where = printable(str(self.directory))
            raise InputError(f"{where}: cannot list the token folder: {error.strerror}") from None


def _from_variable(owner: Identity, name: str, token: str) -> Source:
    if token.strip().startswith("#"):
        raise InputError(f"{name}: a token may not begin with #, which marks a comment in a file")
    return owner, name, token.encode(errors="replace")


def parse_tokens(sources: list[Source]) -> Keyring:
    """Checks what `TokenSources.read` found."""
    keyring: dict[bytes, Identity] = {}
    for owner, source, data in sources:
        where = printable(source)
        if owner.tenant is not None and (fault := limits.name_fault(owner.tenant)):
            raise InputError(f"{where}: the tenant's name {fault}")
        for number, line in enumerate(decode(data, source).split("\n"), 1):
            # A token that was commented out must not live on with a # in front.
            if not (token := line.strip()) or token.startswith("#"):
                continue
            if len(token) < _SHORTEST or not _TOKEN.fullmatch(token):
                raise InputError(
                    f"{where}:{number}: a token is one word of {_SHORTEST} to 1024 printable "
                    "ASCII characters; make one with `openssl rand -hex 24`"
                )
            if (first := keyring.setdefault(digest(token), owner)) != owner:
                whose = "the admin's" if first.role == "admin" else f"a {first.role}'s"
                whose = f"that of tenant {quote(first.tenant)}" if first.tenant else whose
                raise InputError(f"{where}:{number}: this token is also {whose}; give each its own")
    return keyring


def doubts(keyring: Keyring) -> list[str]:
    """A warning for each tenant that seems to have a file's extension in its name."""
    return [
        f"there are tokens for a tenant named {quote(name)}, since a token file's whole name is "
        f"its tenant; if they are for {quote(match[1])}, name the file that"
        for name in sorted({owner.tenant for owner in keyring.values() if owner.tenant})
        if (match := _EXTENSION.fullmatch(name))
    ]
