"""Turns whatever goes wrong in a call to Redis into one kind of error."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator

from redis.exceptions import (
    ClusterDownError,
    OutOfMemoryError,
    ReadOnlyError,
    ResponseError,
    TryAgainError,
)

# Refusals that come from the server's state of the moment, and not from what was sent. Inside a
# script's error the code may stand anywhere, and the library takes it off the front of its own.
_PASSING_KINDS = (ClusterDownError, OutOfMemoryError, ReadOnlyError, TryAgainError)
_PASSING_CODES = re.compile(
    r"\b(BUSY|CLUSTERDOWN|LOADING|MASTERDOWN|MISCONF|NOREPLICAS|OOM|READONLY|STALE|TRYAGAIN)\b"
)
# Lua's own errors, which come from data that no broker wrote.
_DAMAGED = re.compile(r"^WRONGTYPE|user_script:\d+: (attempt to|bad argument)")


class BooksError(Exception):
    """Redis failed or did not answer. A write may have been taken all the same.

    `refused` means that Redis answered, and would refuse the same call again. `summary` is in our
    own words, with no address or user name, so anyone may be shown it.
    """

    def __init__(self, message: str, *, refused: bool = False, summary: str = "") -> None:
        super().__init__(message)
        self.refused = refused
        self.summary = summary or ("Redis refuses a call" if refused else "Redis is unavailable")


def is_passing(refusal: str) -> bool:
    """Whether the text of a refusal blames the server's state of the moment."""
    return bool(_PASSING_CODES.search(refusal))


def damaged(key: str, cause: Exception) -> BooksError:
    """The error for a key that no broker can have written."""
    message = f"{key} is damaged ({cause}); delete it"
    return BooksError(message, refused=True, summary="a key in Redis is damaged")


@contextlib.asynccontextmanager
async def guarded(seconds: float | None, key: str = "") -> AsyncIterator[None]:
    """Limits a block's time, and raises BooksError for any fault. `key` is the key in use."""
    cancels = task.cancelling() if (task := asyncio.current_task()) else 0
    try:
        async with asyncio.timeout(seconds):
            yield
    except BooksError:
        raise
    except TimeoutError:
        raise BooksError("no answer in time", summary="Redis does not answer") from None
    except ResponseError as error:
        if key and _DAMAGED.search(str(error)):
            raise damaged(key, error) from None
        passing = isinstance(error, _PASSING_KINDS) or is_passing(str(error))
        summary = "Redis takes no writes for now" if passing else ""
        raise BooksError(str(error), refused=not passing, summary=summary) from None
    except Exception as error:
        # Besides its own errors, the library lets out built-in ones when a connection is closed
        # under a call or the peer is not Redis.
        raise BooksError(str(error) or type(error).__name__) from None
    finally:
        # The library can swallow a cancellation, and a task that outlives one holds up the exit.
        if task and task.cancelling() > cancels:
            raise asyncio.CancelledError
