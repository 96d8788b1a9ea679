"""What each change by an operator needs: a replica in touch, the books' word, and a log line."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool._base.errors import UnavailableError
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.access.tokens import Identity
from commonpool_broker.server.admin.status import describe
from commonpool_broker.server.driver import Driver

_log = logging.getLogger(__name__)
_PATIENCE = 3.0
OUT_OF_TOUCH = "nothing was changed, because this replica cannot reach its books in Redis"


class UnconfirmedError(UnavailableError):
    """The change was made here, and the books may not have it."""

    def __init__(self) -> None:
        super().__init__(
            "Redis has not confirmed the change. It is in force on this replica, which "
            "will store it when Redis answers; check with `commonpool pool show`"
        )


class Author(NamedTuple):
    """Who makes a change: in their own words, their address, and as the broker knows them."""

    name: str
    peer: str
    identity: Identity | None

    @property
    def by(self) -> str:
        """The name to show."""
        return self.name or "an unnamed admin"

    def log(self, what: str, fields: Mapping[str, object]) -> None:
        """Logs a change of theirs."""
        caller, origin = {"by": self.by, "peer": self.peer}, self.peer
        if self.identity and (certificate := self.identity.certificate):
            caller["certificate"] = certificate
            origin += f" with certificate {certificate!r}"
        extra = {"fields": {**fields, **caller}}
        _log.warning("%s by %r from %s", what, self.by, origin, extra=extra)


class Changes:
    """Has a pool's books read and written for an operator."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver

    def check(self, pool: Pool) -> None:
        """Raises UnavailableError if a change could not be stored now."""
        if self._driver.heartbeat.fault is not None or describe(pool, monotonic()).stale:
            raise UnavailableError(OUT_OF_TOUCH)

    async def exchange(self, pool: Pool, seconds: float = _PATIENCE) -> bool:
        """Has the pool write to its books and read them. Says whether it did so in time."""
        version = pool.ledger.version
        self._hurry(pool)
        return await _until(lambda: pool.ledger.version > version, seconds)

    async def confirm(self, pool: Pool, is_stored: Callable[[], bool]) -> None:
        """Waits for the books to have a change, or raises UnconfirmedError."""
        self._hurry(pool)
        if not await _until(is_stored, _PATIENCE):
            raise UnconfirmedError

    def _hurry(self, pool: Pool) -> None:
        pool.write_soon(monotonic())
        self._driver.replica.on_change(pool)


async def _until(is_done: Callable[[], bool], seconds: float) -> bool:
    deadline = monotonic() + seconds
    while not is_done():
        if monotonic() > deadline:
            return False
        await asyncio.sleep(0.005)
    return True
