"""/metrics, /healthz and /readyz, which have a port of their own and need no token."""

from http import HTTPStatus
from typing import Protocol

from aiohttp import web

# prometheus-client has no one name for this format in all the versions that we support.
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Answers(Protocol):
    """What the endpoints ask of the broker."""

    def unhealthy(self) -> str | None:
        """Why the process needs a restart, if it does."""

    def unready(self) -> str | None:
        """Why clients should go elsewhere, if they should."""

    async def metrics(self) -> bytes:
        """The metrics, in Prometheus's text format."""


async def answer_probe(answers: Answers, request: web.BaseRequest) -> web.Response:
    """Answers a request to the metrics port."""
    if request.method not in ("GET", "HEAD"):
        text = "this port takes only GET; the HTTP API is on that of --http\n"
        return web.Response(status=HTTPStatus.NOT_IMPLEMENTED, text=text)
    if request.path == "/metrics":
        return web.Response(body=await answers.metrics(), headers={"Content-Type": _METRICS_TYPE})
    if request.path not in ("/healthz", "/readyz"):
        text = "try /metrics, /healthz or /readyz\n"
        return web.Response(status=HTTPStatus.NOT_FOUND, text=text)
    if why := answers.unready() if request.path == "/readyz" else answers.unhealthy():
        return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text=f"{why}\n")
    return web.Response(text="ok\n")
