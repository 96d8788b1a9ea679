"""Follows files that change under a running broker."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Generic, TypeVar

from commonpool._inputs.errors import InputError
from commonpool_broker.server.telemetry.meters import BrokerMeters

_log = logging.getLogger(__name__)
_POLL, _STILL = 0.4, 0.1
_Raw = TypeVar("_Raw")
_Value = TypeVar("_Value")


class Watched(Generic[_Raw, _Value]):
    """The last good value of some files. Making one raises InputError if they are bad now.

    Contents are compared rather than times or inodes, so editors, renames and the symlink swap of
    a Kubernetes volume all look alike.
    """

    def __init__(self, source: str, read: Callable[[], _Raw], parse: Callable[[_Raw], _Value]):
        self.source = source
        self._read = read
        self._parse = parse
        raw = read()
        self._seen: _Raw | str = raw
        self._forced = asyncio.Event()
        self.value = parse(raw)
        #: Whether the files as they stand are the source of `value`.
        self.valid = True

    def force(self) -> None:
        """Reloads now, changed or not."""
        self._forced.set()

    async def follow(self, meters: BrokerMeters, apply: Callable[[_Value], object]) -> None:
        """Applies each good change until cancelled."""
        meters.file_valid.labels(self.source).set_function(lambda: self.valid)
        reloads = meters.reloads.labels(self.source)
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL):
                    await self._forced.wait()
            raw = await asyncio.to_thread(self._look)
            if raw == self._seen and not self._forced.is_set():
                continue
            # A file that is half written can be valid, so it must first hold still.
            await asyncio.sleep(_STILL)
            if raw != await asyncio.to_thread(self._look):
                continue
            self._seen = raw
            self._forced.clear()
            try:
                if isinstance(raw, str):
                    raise InputError(raw)
                self.value = await asyncio.to_thread(self._parse, raw)
            except InputError as error:
                _log.error("keeping the last good %s: %s", self.source, error)
                self.valid = False
                continue
            apply(self.value)
            _log.info("reloaded the %s", self.source)
            self.valid = True
            reloads.inc()

    def _look(self) -> _Raw | str:
        try:
            return self._read()
        except InputError as error:
            return str(error)
