"""Commonpool's SDK: share a limited pool with other processes, and decide locally."""

import logging

from commonpool import costs
from commonpool._base.customers import scope
from commonpool._base.errors import (
    ClosedError,
    CommonpoolError,
    CostError,
    DeniedError,
    OutageTimeoutError,
    UnavailableError,
    UsageError,
    WaitTimeoutError,
)
from commonpool._client import Client
from commonpool._limiter.decision import Decision, Usage
from commonpool._limiter.limiter import Limiter
from commonpool._share.share import Share
from commonpool._slots.slots import Slot, Slots
from commonpool._transport.settings import TLS

__all__ = [
    "TLS",
    "Client",
    "ClosedError",
    "CommonpoolError",
    "CostError",
    "Decision",
    "DeniedError",
    "Limiter",
    "OutageTimeoutError",
    "Share",
    "Slot",
    "Slots",
    "UnavailableError",
    "Usage",
    "UsageError",
    "WaitTimeoutError",
    "costs",
    "scope",
]

# Tracebacks, reprs and pickles then name the path that users import, which never changes.
for _name in __all__:
    if isinstance(_public := globals()[_name], type):
        _public.__module__ = __name__

logging.getLogger("commonpool").addHandler(logging.NullHandler())
