"""The broker's two servers with handlers that decide nothing. It ends when its input closes."""

import asyncio
import socket
import sys

import grpc
import uvloop
from aiohttp import web

from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.http.listener import read_body, serve

_OK = envoy.Response(overall_code=envoy.CODE_OK).SerializeToString()


async def _answer(request):
    await read_body(request)
    return web.Response(body=b"{}\n", content_type="application/json")


async def _should_rate_limit(data, context):
    return _OK


async def main():
    methods = {"ShouldRateLimit": grpc.unary_unary_rpc_method_handler(_should_rate_limit)}
    service = "envoy.service.ratelimit.v3.RateLimitService"
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(service, methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    bound = socket.create_server(("127.0.0.1", 0))
    async with serve(bound, _answer):
        print(port, bound.getsockname()[1], flush=True)
        await asyncio.to_thread(sys.stdin.read)
    await server.stop(0)


if __name__ == "__main__":
    uvloop.run(main())
