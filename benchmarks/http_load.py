"""An HTTP client that does as little as it can, so that the server is what gets measured."""

import asyncio
import contextlib
import random
import time
from collections import Counter

_CONNECTIONS = 32


def request(path, body="", **headers):
    lines = [f"POST {path} HTTP/1.1", "Host: x", f"Content-Length: {len(body)}"]
    lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", body]).encode()


class _Connection(asyncio.Protocol):
    """Both servers write a small reply in one piece."""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        if data.startswith(b"HTTP/1.1 "):
            self.on_reply(int(data[9:12]))


@contextlib.asynccontextmanager
async def _connections(address):
    host, port = address.removeprefix("http://").split(":")
    connect = asyncio.get_running_loop().create_connection
    each = [(await connect(_Connection, host, port))[1] for _ in range(_CONNECTIONS)]
    try:
        yield each
    finally:
        for connection in each:
            connection.transport.abort()


async def flat_out(address, requests, seconds):
    """Each connection sends again as soon as it is answered. Counts the replies by status."""
    statuses = Counter()

    def keep_busy(connection):
        def on_reply(status):
            statuses[status] += 1
            connection.transport.write(next(requests))

        connection.on_reply = on_reply
        connection.transport.write(next(requests))

    async with _connections(address) as connections:
        for connection in connections:
            keep_busy(connection)
        await asyncio.sleep(seconds)
    return statuses


async def paced(address, requests, seconds, rate):
    """Sends at random instants. Gives each reply's status, and its time since it was due."""
    replies, idle, rng = [], asyncio.Queue(), random.Random(0)

    def send(connection, due):
        def on_reply(status):
            replies.append((status, time.monotonic() - due))
            idle.put_nowait(connection)

        connection.on_reply = on_reply
        connection.transport.write(next(requests))

    async with _connections(address) as connections:
        for connection in connections:
            idle.put_nowait(connection)
        due = began = time.monotonic()
        while (due := due + rng.expovariate(rate)) < began + seconds:
            if (early := due - time.monotonic()) > 0:
                await asyncio.sleep(early)
            connection = await idle.get()
            send(connection, min(due, time.monotonic()))
        for _ in connections:
            await asyncio.wait_for(idle.get(), 30)
    return replies
