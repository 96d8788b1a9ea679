"""PUT /v1/pools/{pool}/capacity, for a meter that follows what else draws on the same supply."""

import json

from aiohttp import web

from commonpool._base.errors import UsageError
from commonpool._base.wants import unknown_resource
from commonpool._inputs.text import quote
from commonpool._inputs.units import format_in, parse_amount
from commonpool._model.spec import ResourceSpec
from commonpool_broker.server.admin import capacity
from commonpool_broker.server.http.replies import HttpCall, json_reply


async def override(call: HttpCall) -> web.Response:
    """Answers with the capacities that are then in force."""
    pool = call.pool()
    resources = {resource.name: resource for resource in pool.spec.resources}
    if not (given := dict(call.fields.capacities)):
        raise UsageError('name a resource and its capacity, as in {"capacities": {"feed": 120}}')
    for name in given.keys() - resources.keys():
        raise unknown_resource(name, list(resources))
    capacities = {name: _read(each, resources[name]) for name, each in given.items()}
    await capacity.override(call.keys.changes, pool, capacities, call.author)
    in_force = {r.name: None if r.is_unlimited else r.capacity for r in pool.rules.spec.resources}
    return json_reply(json.dumps({"capacities": in_force}))


def _read(given: float | str | None, resource: ResourceSpec) -> float | None:
    """A bare number for a rate is refused, since it could be off by a factor of 60."""
    if given is None:
        return None
    try:
        amount, is_rate = parse_amount(given) if isinstance(given, str) else (given, False)
    except ValueError as error:
        raise UsageError(f"the capacity of {quote(resource.name)}: {error}") from None
    if amount and is_rate != resource.rate:
        example = format_in(min(resource.capacity, 1000), resource.unit)
        kind = "a rate" if resource.rate else "not a rate"
        raise UsageError(f"{quote(resource.name)} is {kind}; write its capacity as in {example!r}")
    return amount
