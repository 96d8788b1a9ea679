"""Errors as `application/problem+json`, the format of RFC 9457."""

import json
from collections.abc import Mapping
from functools import lru_cache
from http import HTTPStatus

from aiohttp import web

from commonpool._base.errors import CommonpoolError, DeniedError, UsageError
from commonpool._limiter.refusal import UNAVAILABLE
from commonpool._protocol.outcomes import Cause
from commonpool_broker.books.faults import BooksError
from commonpool_broker.server.local.errors import ConflictError, NotFoundError, ReusedKeyError

_TYPE = "application/problem+json"
# The first that matches counts. Any other error is the broker's, and passes.
_STATUSES = (
    (NotFoundError, HTTPStatus.NOT_FOUND),
    (ReusedKeyError, HTTPStatus.UNPROCESSABLE_ENTITY),
    (ConflictError, HTTPStatus.CONFLICT),
    (DeniedError, HTTPStatus.FORBIDDEN),
    (UsageError, HTTPStatus.BAD_REQUEST),
)


class Problem(Exception):
    """An answer other than success. `detail` names the cause and the way out.

    `more` is JSON text with further members for the body.
    """

    def __init__(
        self,
        status: HTTPStatus,
        detail: str,
        headers: Mapping[str, str] | None = None,
        more: str = "",
    ) -> None:
        self.status, self.detail = status, detail
        self._headers, self._more = headers or {}, more

    def response(self) -> web.Response:
        """For a handler to return."""
        body, status = self._body(), self.status
        return web.Response(body=body, status=status, headers=self._headers, content_type=_TYPE)

    def on_the_wire(self) -> bytes:
        """The whole reply, for a connection that has no request and is about to be closed."""
        body = self._body()
        headers = {"Content-Type": _TYPE, "Content-Length": len(body), "Connection": "close"}
        lines = [f"HTTP/1.1 {self.status.value} {self.status.phrase}"]
        lines += [f"{name}: {value}" for name, value in {**headers, **self._headers}.items()]
        return "\r\n".join([*lines, "", ""]).encode() + body

    def _body(self) -> bytes:
        status, more = self.status, self._more and f", {self._more}"
        start = f'"type": "about:blank", "title": "{status.phrase}", "status": {status:d}'
        return f'{{{start}, "detail": {json.dumps(self.detail)}{more}}}\n'.encode()


def problem_for(error: CommonpoolError | BooksError) -> Problem:
    """The answer to an error from the replica's own members."""
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return Problem(status, str(error))
    detail = error.summary if isinstance(error, BooksError) else str(error)
    status = HTTPStatus.SERVICE_UNAVAILABLE
    return Problem(status, detail, {"Retry-After": "1"}, cause_in_json(UNAVAILABLE))


@lru_cache(maxsize=1024)
def cause_in_json(cause: Cause) -> str:
    """The members of a body that say why."""
    fields = zip(("reason", "resource", "limit"), cause, strict=True)
    return json.dumps({name: text or None for name, text in fields})[1:-1]
