"""The books in Redis: the two scripts, the subscription, and starting afresh after any fault."""

import asyncio
import contextlib
import hashlib
import json
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from redis.asyncio import Redis
from redis.exceptions import AskError, MovedError, NoScriptError, ReadOnlyError

from commonpool_broker.books import codec
from commonpool_broker.books.location import Address, Location
from commonpool_broker.books.shards import Shards
from commonpool_broker.model.records import Notice, Reply, Write

_CONNECTIONS = 8
_TIMEOUT = 2.0
_NODE_TIMEOUT = 1.0
_MOST_REDIRECTIONS = 3
# A subscription that has been quiet for this long is pinged, and after twice this it is dropped.
_QUIET = 1.0
# Faults of one key, which other pools' calls should not suffer for: Lua's own errors, and ours.
_DAMAGED = re.compile(r"^WRONGTYPE|user_script:\d+: (attempt to|bad argument)")
_OF_ONE_KEY = re.compile(rf"{_DAMAGED.pattern}|^STALE|; upgrade the broker$")


class BooksError(Exception):
    """Redis failed or did not answer. A write may have been taken all the same."""


class Registration(NamedTuple):
    """The list of pools that have ever run on this Redis."""

    now: float
    #: Since when the list has lost nothing.
    since: float
    #: The pools that were not on it.
    added: frozenset[str]


class _Script:
    def __init__(self, name: str) -> None:
        self.text = files(__package__).joinpath(name).read_text("utf-8")
        self.sha = hashlib.sha1(self.text.encode(), usedforsecurity=False).hexdigest()


_EXCHANGE, _REGISTER = _Script("exchange.lua"), _Script("register.lua")


class Store:
    """Every call has a time limit, and raises BooksError for any fault."""

    def __init__(self, location: Location) -> None:
        self.location = location
        # Channels are shared by all of a server's databases.
        self._channel = f"commonpool:notices:{codec.FORMAT}:{location.db}"
        self._sentinels = location.sentinels()
        self._primary: Address | None = None
        # How often the primary has been found to have moved.
        self._moves = 0
        self._shards = Shards(location.hosts, self._slots_of) if location.is_cluster else None
        # Keyed by a cluster's node, or else by None. Each has its own limit on calls in flight, so
        # calls to a silent shard cannot block calls to the others.
        self._clients: dict[Address | None, Redis] = {}
        self._turns: dict[Address | None, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_CONNECTIONS)
        )
        self._closing: set[asyncio.Task[None]] = set()

    async def exchange(self, pool: str, write: Write, seconds: float = _TIMEOUT) -> Reply:
        """Applies a write to a pool's books."""
        arguments = codec.encode_write(pool, write, self._channel)
        raw = await self._run(_EXCHANGE, codec.key_of(pool), arguments, seconds)
        try:
            return codec.decode_reply(raw)
        except codec.DAMAGE as error:
            raise _damaged(codec.key_of(pool), error) from None

    async def register(self, pools: Sequence[str], *, intact: bool = False) -> Registration:
        """Puts pools on the list, which also shows that the primary is there and takes writes."""
        if self._sentinels is not None:
            await self._follow_primary()
        arguments = (json.dumps(list(pools)), "1" if intact else "0")
        now, since, *added = await self._run(_REGISTER, codec.REGISTRY_KEY, arguments, _TIMEOUT)
        return Registration(int(now) / 1e6, int(since) / 1e6, frozenset(map(bytes.decode, added)))

    async def listen(
        self, on_start: Callable[[], object], on_notice: Callable[[str, Notice], object]
    ) -> None:
        """Passes on notices until the subscription fails or the primary moves."""
        moves = self._moves
        async with _guarded(None):
            self._need_primary()
            server = self.location.server(self._primary)
            subscription = server.pubsub()
            try:
                async with asyncio.timeout(_TIMEOUT):
                    await subscription.subscribe(self._channel)
                pinged = False
                while moves == self._moves:
                    async with asyncio.timeout(_QUIET + _TIMEOUT):
                        message = await subscription.get_message(timeout=_QUIET)
                        if message is None and pinged:
                            raise TimeoutError
                        if pinged := message is None:
                            await subscription.ping()
                        elif message["type"] == "subscribe":
                            on_start()
                        elif message["type"] == "message":
                            _deliver(message["data"], on_notice)
            finally:
                self._discard(subscription, server)

    async def close(self) -> None:
        """Closes every connection."""
        self._drop(*self._clients)
        if self._sentinels is not None:
            self._discard(*self._sentinels.sentinels)
        await asyncio.gather(*self._closing)

    async def _run(
        self, script: _Script, key: str, arguments: Sequence[str | bytes], seconds: float
    ) -> Any:
        try:
            async with _guarded(seconds):
                self._need_primary()
                address = await self._shards.owner(key) if self._shards else None
                asking = False
                for _ in range(_MOST_REDIRECTIONS):
                    try:
                        return await self._call(address, script, (1, key, *arguments), asking)
                    except AskError as error:
                        # A redirected write was not taken, so it is safe to send it again.
                        address, asking = self._redirect(address, error)
                raise BooksError("the cluster's nodes do not agree on which has the key")
        except BooksError as error:
            if _DAMAGED.search(str(error)):
                raise _damaged(key, error) from None
            raise

    async def _call(
        self, address: Address | None, script: _Script, words: Sequence[object], asking: bool
    ) -> Any:
        async with self._turns[address]:
            if address not in self._clients:
                self._clients[address] = self.location.server(address or self._primary)
            client = self._clients[address]
            try:
                return await _evaluate(client, script, words, asking)
            except BaseException as error:
                # The other connections may be just as dead, or lead to a primary that was demoted.
                harmless = isinstance(error, AskError) or _OF_ONE_KEY.search(str(error))
                if not harmless and self._clients.get(address) is client:
                    self._moves += isinstance(error, ReadOnlyError)
                    self._drop(address)
                raise

    def _redirect(self, address: Address | None, error: AskError) -> tuple[Address, bool]:
        if self._shards is None or address is None:
            raise BooksError("this server is in a cluster; begin the URL with redis+cluster")
        if moved := isinstance(error, MovedError):
            self._shards.doubt(address)
        return (error.host or address[0], error.port), not moved

    async def _slots_of(self, node: Address) -> Any:
        server: Any = self.location.server(node)
        try:
            async with _guarded(_NODE_TIMEOUT):
                return await server.execute_command("CLUSTER", "SLOTS")
        finally:
            self._discard(server)

    async def _follow_primary(self) -> None:
        # After a failover the old primary may take writes for a while, so we ask and do not wait
        # for an error. With no sentinel in reach, the primary that we know is the best guess.
        assert self._sentinels is not None
        try:
            async with _guarded(_TIMEOUT):
                primary = await self._sentinels.discover_master(self.location.name)
        except BooksError:
            if self._primary is None:
                raise BooksError(
                    f"no sentinel names a working primary {self.location.name!r}; check their "
                    "addresses, that name, and sentinel_password"
                ) from None
            return
        if primary != self._primary:
            self._primary, self._moves = primary, self._moves + 1
            self._drop(*self._clients)

    def _need_primary(self) -> None:
        if self._sentinels is not None and self._primary is None:
            raise BooksError("the primary is not known yet")

    def _drop(self, *addresses: Address | None) -> None:
        for address in addresses:
            self._discard(self._clients.pop(address))
            if self._shards is not None and address is not None:
                self._shards.doubt(address)

    def _discard(self, *clients: Any) -> None:
        async def close() -> None:
            for client in clients:
                with contextlib.suppress(BooksError):
                    async with _guarded(_QUIET):
                        await client.aclose()

        task = asyncio.create_task(close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)


async def _evaluate(client: Any, script: _Script, words: Sequence[object], asking: bool) -> Any:
    if not asking:
        try:
            return await client.execute_command("EVALSHA", script.sha, *words)
        except NoScriptError:
            return await client.execute_command("EVAL", script.text, *words)
    # ASKING lets the next command on its connection use a slot that is being moved to that node.
    pipeline = client.pipeline(transaction=False)
    pipeline.execute_command("ASKING").execute_command("EVAL", script.text, *words)
    # Left to raise, the library would put the whole command in the message.
    _, reply = await pipeline.execute(raise_on_error=False)
    if isinstance(reply, Exception):
        raise reply
    return reply


def _damaged(key: str, cause: Exception) -> BooksError:
    return BooksError(f"{key} is damaged ({cause}); delete it")


@contextlib.asynccontextmanager
async def _guarded(seconds: float | None) -> AsyncIterator[None]:
    cancels = task.cancelling() if (task := asyncio.current_task()) else 0
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise BooksError("no answer in time") from None
    except Exception as error:
        # Besides its own errors, the library lets out built-in ones when a connection is closed
        # under a call or the peer is not Redis.
        raise BooksError(str(error) or type(error).__name__) from None
    finally:
        # The library can swallow a cancellation, and a task that outlives one holds up the exit.
        if task and task.cancelling() > cancels:
            raise asyncio.CancelledError


def _deliver(message: bytes, on_notice: Callable[[str, Notice], object]) -> None:
    try:
        pool, notice = codec.decode_notice(message)
    except codec.DAMAGE:
        return
    on_notice(pool, notice)
