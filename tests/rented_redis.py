"""A proxy on loopback that behaves as rented Redis is documented to."""

import asyncio
import contextlib
import re

from tests.redis_servers import HOST

_REFUSAL = b"return redis.error_reply('ERR This Redis command is not allowed from script')"


class Proxy:
    """Refuses any script that calls one of `refused`, and gives INFO with no replication id.

    `fail_over` changes the server behind it and leaves clients' connections open, so only the
    books can show a client what has happened. It runs on a `tests.chaos.links.Network`.
    """

    def __init__(self, network, server, refused=("INFO", "TIME")):
        self._network, self._port = network, server.port
        self._refused = re.compile("call\\('({})'".format("|".join(refused)).encode())
        self._uplinks = set()
        listener = network.run(asyncio.start_server(self._serve, HOST, 0))
        self.url = f"redis://{HOST}:{listener.sockets[0].getsockname()[1]}"

    def fail_over(self, server):
        async def switch():
            self._port = server.port
            for uplink in self._uplinks:
                uplink.close()

        self._network.run(switch())

    async def _serve(self, reader, writer):
        uplink, replies, subscription = None, [], b""
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                while True:
                    words = self._filter(await _read_command(reader))
                    if uplink is None or uplink.is_closing():
                        self._uplinks.discard(uplink)
                        source, uplink = await asyncio.open_connection(HOST, self._port)
                        self._uplinks.add(uplink)
                        replies.append(asyncio.create_task(_copy(source, writer)))
                        uplink.write(subscription)
                    if words[0] == b"SUBSCRIBE":
                        subscription = _encode(words)
                    uplink.write(_encode(words))
        finally:
            for each in (writer, uplink):
                if each is not None:
                    each.close()
            self._uplinks.discard(uplink)

    def _filter(self, words):
        if words[0] == b"EVAL" and self._refused.search(words[1]):
            return [b"EVAL", _REFUSAL, b"0"]
        return [b"INFO", b"cpu"] if words[0] == b"INFO" else words


async def _read_command(reader):
    words = []
    for _ in range(int((await reader.readuntil(b"\r\n"))[1:])):
        size = int((await reader.readuntil(b"\r\n"))[1:])
        words.append((await reader.readexactly(size + 2))[:-2])
    return words


def _encode(words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


async def _copy(source, writer):
    with contextlib.suppress(OSError):
        while data := await source.read(1 << 16):
            writer.write(data)
