"""A gateway's call, as it comes over gRPC or as JSON. There is no I/O here.

Bytes that are not UTF-8 are kept as surrogates, as in Python's file names.
"""

from functools import lru_cache
from typing import NamedTuple

from google.protobuf.message import DecodeError

from commonpool._base.errors import UsageError
from commonpool._inputs import limits
from commonpool._model.descriptors import UNITS, Entries, RuleLimit
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy

#: The protocol's number for each unit.
UNIT_NUMBERS = {unit: envoy.Unit.Value(f"UNIT_{unit.upper()}") for unit in UNITS}
_UNIT_NAMES: dict[int, str] = {number: unit for unit, number in UNIT_NUMBERS.items()}


class Descriptor(NamedTuple):
    """One thing to count."""

    entries: Entries
    #: Its own `hits_addend`, if it has one.
    hits: int | None = None
    is_refund: bool = False
    limit: RuleLimit | None = None


class GatewayCall(NamedTuple):
    """One request's descriptors."""

    domain: str
    descriptors: tuple[Descriptor, ...]
    #: For each descriptor that has none of its own. 0 means 1.
    hits: int

    @property
    def has_costs(self) -> bool:
        """Whether anything in it may be a charge or a refund."""
        return self.hits > 1 or any(each.hits or each.is_refund for each in self.descriptors)


def read_request(data: bytes) -> GatewayCall:
    """Raises UsageError."""
    return (_remembered if len(data) <= _SHORT_REQUEST else _request)(data)


def check_count(descriptors: int) -> None:
    """Raises UsageError for too many."""
    if descriptors > limits.DESCRIPTORS:
        raise UsageError(f"it has over {limits.DESCRIPTORS} descriptors")


def limit_of(requests: int, unit: int) -> RuleLimit:
    """A descriptor's own limit, from the protocol's numbers."""
    if unit not in _UNIT_NAMES:
        raise UsageError(f"a descriptor's limit needs a unit, one of {', '.join(UNITS).upper()}")
    return _limit(requests, _UNIT_NAMES[unit])


def _request(data: bytes) -> GatewayCall:
    try:
        request = envoy.RawRequest.FromString(data)
    except DecodeError:
        raise UsageError("it is not a RateLimitRequest of version 3") from None
    check_count(len(request.descriptors))
    descriptors = tuple(map(_descriptor, request.descriptors))
    return GatewayCall(_text(request.domain), descriptors, request.hits_addend)


def _descriptor(given: envoy.RawDescriptor) -> Descriptor:
    entries = tuple([(_text(entry.key), _text(entry.value)) for entry in given.entries])
    hits = given.hits_addend.value if given.HasField("hits_addend") else None
    limit = None
    if given.HasField("limit"):
        limit = limit_of(given.limit.requests_per_unit, given.limit.unit)
    return Descriptor(entries, hits, given.is_negative_hits, limit)


def _text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


# Envoy sends the same bytes for every request of a route and a key.
_SHORT_REQUEST, _remembered = 256, lru_cache(maxsize=4096)(_request)
_limit = lru_cache(maxsize=1024)(RuleLimit)
