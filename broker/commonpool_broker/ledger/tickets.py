"""Seals tickets, so that a member cannot invent one or bring more than its seat counted."""

import hashlib
import struct
from collections.abc import Sequence

from commonpool.v1 import broker_pb2 as wire


def seal(secret: str, tenant: str, seat: int, version: int, most: Sequence[float]) -> int:
    """The seal for a ticket. Only replicas know `secret`, which stands in its issuer's row."""
    text = struct.pack(f"<QQI{len(most)}d", seat, version, len(most), *most) + tenant.encode()
    return int.from_bytes(hashlib.blake2b(text, key=secret.encode(), digest_size=8).digest())


def is_genuine(ticket: wire.Ticket, secret: str, tenant: str) -> bool:
    """Whether the replica with this secret made the ticket for this tenant."""
    return ticket.seal == seal(secret, tenant, ticket.seat, ticket.version, ticket.most)
