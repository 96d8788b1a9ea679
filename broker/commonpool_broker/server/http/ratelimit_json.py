"""POST /json: Envoy's call and its answer in protobuf's JSON, as envoyproxy/ratelimit has them."""

import json
from http import HTTPStatus
from typing import Any

from aiohttp import web
from google.protobuf.json_format import MessageToDict

from commonpool._base.errors import UsageError
from commonpool._inputs.text import quote, suggest
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from commonpool_broker.server.envoy.descriptors import (
    UNIT_NUMBERS,
    Descriptor,
    GatewayCall,
    check_count,
    limit_of,
)
from commonpool_broker.server.http.bodies import parse_json
from commonpool_broker.server.http.listener import read_body
from commonpool_broker.server.http.replies import HttpCall, json_reply

# Each field has two names, as in hitsAddend and hits_addend.
_LONG_NAMES = {
    "hitsAddend": "hits_addend",
    "isNegativeHits": "is_negative_hits",
    "requestsPerUnit": "requests_per_unit",
}


async def decide(call: HttpCall) -> web.Response:
    """Any content type will do, since `curl --data` names the wrong one."""
    body = await read_body(call.request)
    try:
        asked = _read_call(parse_json(body))
    except UsageError as error:
        call.decider.note_unreadable(error)
        raise
    response = await call.decider.decide(asked, call.caller)
    status = (
        HTTPStatus.OK if response.overall_code == envoy.CODE_OK else HTTPStatus.TOO_MANY_REQUESTS
    )
    headers = {header.key: header.value for header in response.response_headers_to_add}
    return json_reply(json.dumps(_in_json(response)), status, headers)


def _read_call(given: object) -> GatewayCall:
    fields = _fields(given, "the body", "domain", "descriptors", "hits_addend")
    domain, descriptors = _text(fields, "domain"), _list(fields, "descriptors")
    if not (domain and descriptors):
        raise UsageError(
            'the body needs a domain and descriptors, as in {"domain": "api", "descriptors": '
            '[{"entries": [{"key": "user", "value": "ann"}]}]}'
        )
    check_count(len(descriptors))
    hits = _number(fields, "hits_addend", 32) or 0
    return GatewayCall(domain, tuple(map(_read_descriptor, descriptors)), hits)


def _read_descriptor(given: object) -> Descriptor:
    fields = _fields(given, "a descriptor", "entries", "limit", "hits_addend", "is_negative_hits")
    each = (_fields(entry, "an entry", "key", "value") for entry in _list(fields, "entries"))
    entries = [(_text(entry, "key"), _text(entry, "value")) for entry in each]
    if not isinstance(is_refund := fields.get("is_negative_hits", False), bool):
        raise UsageError('"is_negative_hits" must be true or false')
    limit = None
    if "limit" in fields:
        own = _fields(fields["limit"], "a limit", "requests_per_unit", "unit")
        unit = own.get("unit")
        number = unit if type(unit) is int else UNIT_NUMBERS.get(str(unit).lower(), 0)
        limit = limit_of(_number(own, "requests_per_unit", 32) or 0, number)
    return Descriptor(entries, _number(fields, "hits_addend", 64), is_refund, limit)


def _fields(given: object, what: str, *names: str) -> dict[str, Any]:
    """Those that are not null, under their long names."""
    if not isinstance(given, dict):
        raise UsageError(f"{what} must be an object, with {', '.join(names)}")
    for name in map(str, given):
        if _LONG_NAMES.get(name, name) not in names:
            raise UsageError(f"{what} has an unknown field {quote(name)}; {suggest(name, names)}")
    return {_LONG_NAMES.get(n, str(n)): each for n, each in given.items() if each is not None}


def _list(fields: dict[str, Any], name: str) -> list[object]:
    if not isinstance(items := fields.get(name, []), list):
        raise UsageError(f"{quote(name)} must be a list")
    return items


def _text(fields: dict[str, Any], name: str) -> str:
    if not isinstance(text := fields.get(name, ""), str):
        raise UsageError(f"{quote(name)} must be a string")
    # Half of a surrogate pair then stands for three bytes that are not UTF-8.
    return text.encode("utf-8", "surrogatepass").decode("utf-8", "surrogateescape")


def _number(fields: dict[str, Any], name: str, bits: int) -> int | None:
    """Protobuf's JSON may write a number as a string."""
    number = fields.get(name)
    if isinstance(number, str) and number.isdecimal() and len(number) <= 20:
        number = int(number)
    if isinstance(number, float) and number.is_integer():
        number = int(number)
    if number is not None and not (type(number) is int and 0 <= number < 2**bits):
        raise UsageError(f"{quote(name)} must be a whole number from 0 to {2**bits - 1}")
    return number


def _in_json(response: envoy.Response) -> dict[str, Any]:
    """Our enums' names begin with their kind, and Envoy's do not."""
    fields = MessageToDict(response)
    fields["overallCode"] = fields["overallCode"].removeprefix("CODE_")
    for status in fields["statuses"]:
        status["code"] = status["code"].removeprefix("CODE_")
        if limit := status.get("currentLimit"):
            limit["unit"] = limit["unit"].removeprefix("UNIT_")
    return fields
