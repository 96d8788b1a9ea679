"""Runs a request once for its idempotency key, whichever replicas its retries reach."""

import asyncio
import contextlib
import hashlib
import logging
import secrets
from typing import Self

from commonpool._base.clock import monotonic
from commonpool._inputs import limits
from commonpool_broker.books.faults import BooksError
from commonpool_broker.books.store import Store
from commonpool_broker.server.local.errors import ConflictError, ReusedKeyError
from commonpool_broker.server.local.tasks import Tasks

_log = logging.getLogger(__name__)
_VERSION = "1"
_WORKING, _DONE = "working", "done"
# A request that is at work renews its claim this often. A claim lasts this many of those turns.
_TURN, _TURNS = 1.0, 3
# A retry can arrive before its first try's replica has noticed the hang-up, so it waits this long.
_PATIENCE, _POLL = 1.0, 0.05
_cleanups = Tasks()


class Once:
    """In `async with`, either `earlier` has a result, or this request has the key to itself.

    Call `finish` if it took something. Otherwise the key is forgotten, so a retry starts afresh.
    """

    def __init__(self, store: Store, pool: str, tenant: str, key: str, request: str) -> None:
        #: The result of an earlier request with this key.
        self.earlier: str | None = None
        self._store, self._pool = store, pool
        self._name = f"once {len(tenant)} {tenant} {key}"
        self._start = f"{_VERSION} {hashlib.sha256(request.encode()).hexdigest()[:32]}"
        self._claim = f"{self._start} {_WORKING} {secrets.token_hex(8)}"
        self._renewing: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        give_up_at = monotonic() + _PATIENCE
        while (text := await self._claim_key()) != self._claim:
            if not text.startswith(f"{self._start} "):
                raise ReusedKeyError(
                    "this Idempotency-Key was used for another request; give each its own"
                )
            if text.startswith(done := f"{self._start} {_DONE} "):
                self.earlier = text.removeprefix(done)
                return self
            if monotonic() >= give_up_at:
                raise ConflictError(
                    "a request with this Idempotency-Key is still waiting; try again shortly"
                )
            await asyncio.sleep(_POLL)
        self._renewing = asyncio.create_task(self._renew())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._renewing is not None:
            self._renewing.cancel()
            await _cleanups.run_to_its_end(self._forget())

    async def finish(self, result: str) -> None:
        """Stores the result for retries. If this raises, give back what the request took."""
        text, life = f"{self._start} {_DONE} {result}", limits.RECEIPT_LIFE
        stored = await self._swap(self._claim, text, life) or await self._swap("", text, life)
        if stored != text:
            raise ConflictError("a retry with this Idempotency-Key has overtaken this request")
        if self._renewing is not None:
            self._renewing.cancel()
            self._renewing = None

    async def _claim_key(self) -> str:
        try:
            return await self._swap("", self._claim, _TURN * _TURNS)
        except asyncio.CancelledError:
            _cleanups.start(self._forget())
            raise

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(_TURN)
            with contextlib.suppress(BooksError):
                await self._swap(self._claim, self._claim, _TURN * _TURNS)

    async def _forget(self) -> None:
        try:
            await self._swap(self._claim, "", 0.0)
        except BooksError as error:
            _log.debug("an idempotency key stays claimed for a few seconds: %s", error)

    async def _swap(self, old: str, new: str, life: float) -> str:
        return await self._store.swap_receipt(self._pool, self._name, old, new, life)
