"""Serves the page's files and its data, to callers that may read."""

import base64
import ipaddress
import re
from functools import cache
from http import HTTPStatus
from importlib.resources import files

from aiohttp import web

from commonpool._inputs import limits
from commonpool_broker.server.access.callers import Authenticator, Credentials, RefusedError
from commonpool_broker.server.http.problems import Problem
from commonpool_broker.server.page.state import PoolSearch, State

_STATE = "/page/state.json"
_FILES = {
    "/": ("index.html", "text/html"),
    "/page/page.js": ("page.js", "text/javascript"),
    "/page/page.css": ("page.css", "text/css"),
}
PATHS = frozenset({*_FILES, _STATE})
_HEADERS = {
    # Even if a name did become markup, it could run nothing and load nothing.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# A browser cannot be asked for a bearer token, so it is asked for a password.
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="Commonpool: a viewer token is the password"'}
# A prompt would hold up the page's refresh, and come again with the next. It offers a login itself.
_NO_PROMPT = {"WWW-Authenticate": 'Bearer realm="Commonpool"'}
_NEEDS_TOKEN = (
    "this page needs a viewer's or the admin's token; give it as the password, with any user "
    "name, or send `Authorization: Bearer TOKEN`"
)
_OTHER_HOST = (
    "a broker with no tokens shows this page only at localhost or at an IP address; use one of "
    "those, or give every caller a token, as docs/guides/security.md shows"
)


class Page:
    """`is_local` says that the broker listens on loopback alone."""

    def __init__(self, state: State, callers: Authenticator, *, is_local: bool) -> None:
        self._state, self._callers, self._is_local = state, callers, is_local

    async def answer(self, request: web.BaseRequest, shown: Credentials) -> web.Response:
        """For a request to one of PATHS. Raises Problem for any answer other than success."""
        self._admit(request, shown)
        if request.method not in ("GET", "HEAD"):
            detail = "the page can only be read"
            raise Problem(HTTPStatus.METHOD_NOT_ALLOWED, detail, {"Allow": "GET, HEAD"})
        if request.path == _STATE:
            text, kind = await self._state.text(_search(request)), "application/json"
        else:
            name, kind = _FILES[request.path]
            text = _read(name)
        return web.Response(text=text, content_type=kind, headers=_HEADERS)

    def _admit(self, request: web.BaseRequest, shown: Credentials) -> None:
        # Another site can point its own name at loopback, and its pages could then read this one.
        if self._callers.unchecked and self._is_local and not _is_own(request.host):
            raise Problem(HTTPStatus.FORBIDDEN, _OTHER_HOST)
        by_token = self._callers.naming is None
        if by_token and not (shown.authorization or self._callers.unchecked):
            # A browser always tries without a password first, so this is not counted as a refusal.
            raise Problem(HTTPStatus.UNAUTHORIZED, _NEEDS_TOKEN, _CHALLENGE)
        try:
            self._callers.admit(shown._replace(authorization=_bearer(shown.authorization)), "read")
        except RefusedError as refusal:
            if by_token:
                # After a 403 a browser would keep the wrong password, and not ask again.
                challenge = _NO_PROMPT if request.path == _STATE else _CHALLENGE
                raise Problem(HTTPStatus.UNAUTHORIZED, _NEEDS_TOKEN, challenge) from None
            raise Problem(HTTPStatus.FORBIDDEN, str(refusal)) from None


@cache
def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _search(request: web.BaseRequest) -> PoolSearch:
    query = request.query
    text, first = query.get("pool", query.get("search", "")), query.get("first", "0")
    if len(text) > limits.NAME_LENGTH or not re.fullmatch(r"[0-9]{1,9}", first):
        most = limits.NAME_LENGTH
        detail = f"`pool` and `search` have at most {most} characters, and `first` is a number"
        raise Problem(HTTPStatus.BAD_REQUEST, detail)
    return PoolSearch(text, "pool" in query, int(first))


def _bearer(authorization: str) -> str:
    """The header, with a password turned into the token that it is."""
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() != "basic":
        return authorization
    try:
        return "Bearer " + base64.b64decode(encoded).partition(b":")[2].decode()
    except ValueError:
        return ""


def _is_own(host: str) -> bool:
    """Whether a Host header has a name that no other site can have."""
    name = re.sub(r":[0-9]*$", "", host).lower()
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")
    return True
