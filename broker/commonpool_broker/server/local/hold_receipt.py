"""What Redis keeps of a hold, so that any replica can find its seat."""

import base64
import json
import secrets
from typing import NamedTuple

from commonpool._base.errors import UnavailableError
from commonpool._policy.saved import SavedAgent

_VERSION = 1


class HoldReceipt(NamedTuple):
    """It counts no capacity: only the hold's seat does. Times are by the books' clock."""

    tenant: str
    agent: str
    amounts: dict[str, int]
    token: int
    #: From the seat's latest grant, in base64.
    ticket: str
    #: When the hold ends. It is 0 once it has been released.
    until: float
    recalled: bool
    #: The agent's averages, and when they were read.
    averages: SavedAgent
    averaged_at: float
    #: Rises each time that a replica claims the hold, so the newest of two receipts can be told.
    moves: int = 0
    #: Until when the replica that has claimed it may take to move its seat.
    moving_until: float = 0.0
    #: The address of the caller that took it.
    host: str = ""
    key: str = ""
    #: When it has had the pool's `max_hold`, or 0 for never.
    ends: float = 0.0

    def encode(self) -> str:
        """The stored text. It is unique, so a writer can tell its own from an equal one."""
        return json.dumps([_VERSION, secrets.token_hex(4), *self], separators=(",", ":"))


def decode(text: str) -> HoldReceipt | None:
    """A stored text, which is empty if there is no receipt."""
    if not text:
        return None
    try:
        version, _, *fields = json.loads(text)
        if version == _VERSION:
            receipt = HoldReceipt(*fields[: len(HoldReceipt._fields)])
            return receipt._replace(averages=SavedAgent(*receipt.averages))
    except (ValueError, TypeError):
        raise UnavailableError("this hold's receipt in Redis is damaged") from None
    raise UnavailableError("a later release wrote this hold's receipt; upgrade this replica")


def new_id(pool: str) -> str:
    """A hold's id names its pool, and has 144 random bits."""
    name = base64.urlsafe_b64encode(pool.encode()).rstrip(b"=").decode()
    return f"{name}.{secrets.token_urlsafe(18)}"


def pool_of(hold_id: str) -> str:
    """The pool that an id names, or an empty text."""
    try:
        return base64.urlsafe_b64decode(hold_id.partition(".")[0] + "==").decode()
    except ValueError:
        return ""
