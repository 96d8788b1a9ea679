"""Reads what Envoy's descriptors ask for. There is no I/O here."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

from google.protobuf.message import DecodeError

from commonpool._inputs import limits
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy

_ESCAPES = str.maketrans({"\\": "\\\\", ",": "\\,", "=": "\\="})


class Use(NamedTuple):
    """What a request does to one resource. Each is an amount."""

    #: What must be there for the request to go.
    needs: float = 0.0
    #: What it takes if it goes, and if it is refused. Below zero is a refund.
    if_allowed: float = 0.0
    if_refused: float = 0.0


class Item(NamedTuple):
    """One descriptor. A text is empty where it has no such entry."""

    tenant: str
    resource: str
    key: str
    use: Use


# A charge after the response looks like any other call that states an amount, so such a call counts
# even when it is refused. A plain hit does not, or a flood of refusals would lock everyone out.
_PLAIN_HIT, _CHECK = Use(1.0, 1.0, 0.0), Use(1.0, 0.0, 0.0)


class EnvoyRequest(NamedTuple):
    """One call."""

    domain: str
    items: tuple[Item, ...]
    #: Whether anything in it counts even if it is refused.
    has_charge: bool


def read_request(data: bytes) -> EnvoyRequest:
    """Raises DecodeError."""
    return (_remembered if len(data) <= _SHORT_REQUEST else _request)(data)


def _request(data: bytes) -> EnvoyRequest:
    request = envoy.Request.FromString(data)
    if len(request.descriptors) > limits.DESCRIPTORS:
        raise DecodeError(f"it has over {limits.DESCRIPTORS} descriptors")
    items = tuple(read(each, request.hits_addend) for each in request.descriptors)
    return EnvoyRequest(request.domain, items, any(item.use.if_refused for item in items))


# Envoy sends the same bytes for every request of a route and a key.
_SHORT_REQUEST, _remembered = 256, lru_cache(maxsize=4096)(_request)


def read(descriptor: envoy.Descriptor, hits_addend: int) -> Item:
    """`hits_addend` is that of the whole request."""
    tenant = resource = ""
    others = []
    for entry in descriptor.entries:
        if (name := entry.key) == "tenant":
            tenant = entry.value
        elif name == "resource":
            resource = entry.value
        else:
            others.append((name, entry.value))
    is_stated = descriptor.HasField("hits_addend")
    amount = min(
        float(descriptor.hits_addend.value if is_stated else hits_addend or 1), limits.AMOUNT
    )
    if descriptor.is_negative_hits and amount:
        use = Use(0.0, -amount, -amount)
    elif is_stated or amount > 1:
        use = Use(amount, amount, amount) if amount else _CHECK
    else:
        use = _PLAIN_HIT
    return Item(tenant, resource, _key(others) if others else "", use)


def add(uses: dict[str, Use], resource: str, use: Use) -> None:
    """Descriptors are views of one request, so the largest counts, and not their sum."""
    if (other := uses.get(resource)) is not None:
        use = Use(*(max(*pair, 0.0) + min(*pair, 0.0) for pair in zip(use, other, strict=True)))
    uses[resource] = use


def _key(entries: list[tuple[str, str]]) -> str:
    if len(entries) == 1 and entries[0][0] == "key" and entries[0][1]:
        key = entries[0][1]
    else:
        pairs = (
            f"{name.translate(_ESCAPES)}={value.translate(_ESCAPES)}" for name, value in entries
        )
        key = ",".join(pairs)
    # Envoy's own callers choose these values, and an error would let their requests through.
    data = key.encode()
    return key if len(data) <= limits.KEY_BYTES else f"sha256:{hashlib.sha256(data).hexdigest()}"
